"""A fit as plain records, and what is computed from them: criteria, tables, saved files."""

from ._adjustments import Adjustments, HazardRatio, OtherCauses
from ._averaging import WeightedFits, cautious_weights, mixed_prediction, stacking_weights
from ._criteria import NO_MAXIMUM, deviance_criterion, dic, has_small_table, log_likelihood_of, loo, lpml, waic
from ._diagram import Diagram, Part, State, Transition, name_of
from ._effect import effect_table, predictor_of, smooth_covariates
from ._mixture import Mixture, evenly_spaced
from ._note_kinds import CONFLICT_NOTE, LIFE_TABLE_NOTE, PRIOR_NOTE, ROUNDING_NOTE, TAIL_NOTE, UNUSED_NOTE, named_within
from ._pairing import Patients, paired
from ._pooling import pooled
from ._presentation import Presentation, TitledTable, printed_summary, summary_of
from ._prior_notes import prior_notes
from ._ratios import Ratio
from ._record import Description, Maximum, Record, Stored
from ._sensitivity import sensitivity_table
from ._storage import (
    Outline,
    SavedAverage,
    SavedCurve,
    SavedFit,
    SavedStates,
    Written,
    netcdf_file,
    of_format_1,
    read_netcdf,
    read_saved,
    rules_of_format_2,
    written_average,
    written_curve,
    written_fit,
    written_states,
)
from ._tables import INTERVAL_COLUMNS, Chart, Group, Prediction, beside, intervals, rank_residuals
