"""The cure-rate survival model."""

from ._background import YEARS_IN
from ._checks import replicated_curves
from ._latencies import LATENCIES
from ._laws import CureLaws
from ._likelihood import context_of, likelihood_of, observed_times
from ._model import CureModel
from ._nonparametric import at_risk, kaplan_meier, smoothed_hazard, turnbull
from ._populations import covariate_column, discrete_covariates, groups_by, levels_of, member_places, members
from ._prediction import PREDICTIONS, cure_fraction
