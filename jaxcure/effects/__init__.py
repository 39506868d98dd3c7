"""Group effects, as a part that any linear predictor can hold, and the moves that sample them."""

from ._grouping import Grouping, groupings_of, plus_effects
from ._prediction import EFFECTS, chosen_effects, fitted_effects, group_rows, with_drawn_effects
from ._predictor import Working, eta_of, working_by_derivatives
from ._sampling import EffectsSampling, PredictorSampling, Sweep

__all__ = [
    "EFFECTS",
    "EffectsSampling",
    "Grouping",
    "PredictorSampling",
    "Sweep",
    "Working",
    "chosen_effects",
    "eta_of",
    "fitted_effects",
    "group_rows",
    "groupings_of",
    "plus_effects",
    "with_drawn_effects",
    "working_by_derivatives",
]
