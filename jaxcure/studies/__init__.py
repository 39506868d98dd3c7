"""Many fits at once: batches, the replicates of studies, and clusters."""

from ._coverage_run import FIELDS, RANKED_DRAWS, CoverageRun
from ._execution import Resources, execute, fit_each, outcomes_of, together_or_alone
from ._experiment_run import CRITERIA, MEASURED, ExperimentRun, Rule
from ._measures import MEASURES, measures, printed_measures, share
from ._replicates import FOR_TRUTH, Covariates, Simulate, covariates_of, replicate_count, truths_of, warn_if_identical
from ._results import Results
from ._scenario import Estimand, Sample, Scenario
