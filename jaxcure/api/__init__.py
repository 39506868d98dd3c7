"""The classes that users hold, and the functions that make them."""

from . import _old_pickles
from ._comparison import Average, average, checked_weights, compare, weighted_fits_of
from ._cost_effectiveness import CostEffectiveness
from ._coverage import coverage
from ._cure import CureModel
from ._curve import Adjustable, AdjustedCurve
from ._experiment import experiment
from ._fit import Fit, presentation_of, record_of, sensitivity_of
from ._fit_many import fit_many
from ._glm import GLM
from ._grid import fit_each_model, fit_grid, names_by_item, unshared_notes
from ._load import load
from ._model import BaseModel
from ._own import Model
from ._pool import pool
from ._sample_many import sample_many
from ._states import AnyCurve, States, members_of, multistate, partitioned
from ._strategy import Strategy, cost_effectiveness
