"""A cure fit against its data and outside counts: residuals, validation, notes on its tail, and all that is shown."""

from ._conflict import CONFLICT, outside_counts_table
from ._presentation import CurePresentation
from ._proportional import proportional_hazards
from ._residuals import replicated_curves, survival_residuals
from ._trust import some_cure_fractions, tail_scores, tail_start
from ._validation import validation_of
