"""What a model must provide, and the models that come with the package."""

from ._counts import COUNTS, Count, LogMu
from ._definition import Censoring, Definition, Params, Points, Scheme, Simulator
from ._model import (
    BaseModel,
    FitOfModel,
    FormulaModel,
    at_values,
    definition_of,
    fit_of,
    rebuilt,
    simulation_stream,
    simulator_of,
)
from ._predictors import Outcome, Predictors, true_values, with_columns
from ._restoring import NO_CODE, bare_problem, restored, unpickled, warn_if_meaning_changed
