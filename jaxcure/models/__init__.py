"""What a model must provide, and the models that come with the package."""

from ._counts import COUNTS, Count, LogMu
from ._definition import (
    Censoring,
    Defined,
    Definition,
    Params,
    Points,
    Scheme,
    Simulator,
    at_values,
    definition_of,
    fit_of,
    simulation_stream,
    simulator_of,
)
from ._predictors import Outcome, Predictors, true_values, with_columns
from ._restoring import NO_CODE, bare_problem, restored, unpickled, warn_if_meaning_changed
