"""What a model must provide, and the models that come with the package."""

from ._batch_coding import batch_levels, coding_error, in_order_of
from ._completion import completed_tables, with_differences_marked
from ._counts import COUNTS, Count
from ._definition import (
    NO_CODE,
    NO_SIMULATOR,
    Censoring,
    Defined,
    Definition,
    FloatsLike,
    Params,
    Scheme,
    at_values,
    definition_of,
    fit_of,
    simulated,
)
from ._predictors import Outcome, Predictors, predictor_draws, true_values, with_columns
from ._questions import (
    Contrast,
    PredictionGrid,
    Question,
    Source,
    WeightedRows,
    joined_columns,
    row_weights,
    weighted_mean,
)
from ._restoring import bare_problem, restored, warn_if_meaning_changed, with_code
from ._weights import Weights, check_weight_kind, refuse_mixed_kinds
