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

__all__ = [
    "LATENCIES",
    "PREDICTIONS",
    "YEARS_IN",
    "CureLaws",
    "CureModel",
    "at_risk",
    "context_of",
    "covariate_column",
    "cure_fraction",
    "discrete_covariates",
    "groups_by",
    "kaplan_meier",
    "levels_of",
    "likelihood_of",
    "member_places",
    "members",
    "observed_times",
    "replicated_curves",
    "smoothed_hazard",
    "turnbull",
]
