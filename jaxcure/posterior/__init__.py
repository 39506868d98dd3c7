"""A likelihood and priors to one log-density, its coordinates, and the samplers that serve any such."""

from ._defaults import Coefficients, Correlation, Declared, Effects, NamedAxes, Scalar, Shaped
from ._exchange import exchange_moves
from ._job import Job
from ._likelihood import Likelihood, linear, pointwise, weighted
from ._log_density import LogDensity
from ._mode import Mode, find_mode
from ._posterior import Posterior
from ._prior_text import UnsavedPrior, decode_prior, describe_prior, encode_prior, holds_own_class
from ._priors import GivenPriors, Prior, checked_priors, in_floats, parameter_of, precision_name, prior_moments
from ._problem import Problem
from ._programs import BySites, WholeVector, from_peaks
from ._sampling import LATENT, MOST_FOR_POPULATION, Sampling, better_run, serves
from ._setup import Setup, drawn_from, filled_up, priors_in_use, set_up
from ._site import Site
from ._supports import between, bounds, prior_bounds

__all__ = [
    "LATENT",
    "MOST_FOR_POPULATION",
    "BySites",
    "Coefficients",
    "Correlation",
    "Declared",
    "Effects",
    "GivenPriors",
    "Job",
    "Likelihood",
    "LogDensity",
    "Mode",
    "NamedAxes",
    "Posterior",
    "Prior",
    "Problem",
    "Sampling",
    "Scalar",
    "Setup",
    "Shaped",
    "Site",
    "UnsavedPrior",
    "WholeVector",
    "better_run",
    "between",
    "bounds",
    "checked_priors",
    "decode_prior",
    "describe_prior",
    "drawn_from",
    "encode_prior",
    "exchange_moves",
    "filled_up",
    "find_mode",
    "from_peaks",
    "holds_own_class",
    "in_floats",
    "linear",
    "parameter_of",
    "pointwise",
    "precision_name",
    "prior_bounds",
    "prior_moments",
    "priors_in_use",
    "serves",
    "set_up",
    "weighted",
]
