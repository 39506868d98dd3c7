"""The cure-rate survival model."""

from ._arguments import CureArguments
from ._background import BACKGROUND
from ._candidates import Candidates
from ._checks import replicated_curves, survival_residuals
from ._conflict import CONFLICT
from ._definition import CureDefinition
from ._grid import grid_laws, suited, unused
from ._joining import checked_clock, refuse_other_units, refuse_shared_events, refuse_swapped
from ._laws import CureLaws
from ._likelihood import likelihood_of
from ._multistate import Multistate, in_pairs, partitioned_model
from ._observed import background_log_survival, context_of, last_time
from ._outside_chart import AT_THEIR_RATIO, outside_caption, outside_chart, outside_survival
from ._populations import By, discrete_covariates, over_covariate, over_time, time_label
from ._prediction import PREDICTIONS, CommonOptions, Options, time_grid
from ._presentation import CurePresentation
from ._same_patients import OTHER_PATIENTS
from ._state_chart import crossing_in_follow_up, state_chart
from ._state_prediction import Crossing, occupancy, time_in
from ._trust import CAUTIOUS_AVERAGE, some_cure_fractions, tail_scores, tail_start
from ._waning import Waning
