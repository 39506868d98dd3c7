"""The cure-rate survival model: its likelihood and laws, its simulation, and the curve of a fit."""

from ._arguments import CureArguments
from ._background import BACKGROUND, Background
from ._curve import FitCurve, FixedTimes, curve_arrays, quick_laws
from ._definition import CureDefinition
from ._event_times import EventLaw, after_entry, outside_gaps
from ._grid import grid_laws, suited, unused
from ._laws import CureLaws
from ._likelihood import CureLikelihood, likelihood_of
from ._notes import healthier_notes, rounding_notes
from ._observed import (
    background_log_survival,
    context_of,
    followed_times,
    gaps_of,
    has_competing,
    last_time,
    observed_spells,
    observed_times,
)
from ._outside import as_counted, external_ratios, other_deaths
from ._sampling import CureSampling
from ._units import SET_THE_UNIT, YEARS_IN, agreed_unit, discount_rate
