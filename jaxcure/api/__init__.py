"""The classes that users hold, and the functions that make them."""

from ._average import Average, average, stack_of
from ._comparison import compare
from ._coverage import coverage
from ._cure_model import CureModel
from ._experiment import experiment
from ._fit import Fit, presentation_of, record_of
from ._fit_many import fit_many
from ._glm import GLM
from ._load import load
from ._model import BaseModel
from ._own import Model
from ._sample_many import sample_many
