"""Many fits at once: batches, coverage studies and clusters."""

from ._coverage import coverage
from ._experiment import experiment
from ._experiment_result import Experiment, printed_measures
from ._fit_many import fit_many
from ._load import load
from ._sample_many import sample_many
from ._study import Study
