"""Survival curves, their wrappers, and all that is read off them. The folders within build on these."""

from ._adjusting import draws_as_ratio, draws_of_law, fixed_at, hazard_ratio, other_causes, settable_columns
from ._fitted import log_survivals, sample_survivals, spaced_draws, spread_by_weight, start_sample_survivals
from ._groups import (
    MOST_LEVELS,
    By,
    chosen_rows,
    covariate_column,
    cure_label,
    discrete_covariates,
    fitted_column,
    groups_by,
    lead_of,
    members,
)
from ._populations import Population, distinct_subjects, parts_of
from ._prediction import (
    PREDICTIONS,
    CommonOptions,
    Options,
    counts_all_causes,
    one_time,
    rough_cure_fraction,
    row_sets_of,
    source_of,
    sources_of,
    time_grid,
    waning_times,
    with_basis,
)
from ._programs import CurveBlock, CurveForm, DrawArrays, SharedArrays, over_rows
from ._row_sets import CurveOptions, background_of, has_other_deaths, unit_of, unit_of_all
from ._running import PredictionRunner
from ._waning import Waning
