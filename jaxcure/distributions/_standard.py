"""The standard laws of a log time that have no shape parameter."""

import jax.numpy as jnp
from jax import Array

from ..numerics import HALF_LOG_2PI, log1mexp, normal_tail, softplus
from ._tails import TINY, LogLaw


def smallest_extreme_law(w: Array) -> LogLaw:
    """S = exp(-e^w): the logarithm of a Weibull time."""
    log_sf = -jnp.exp(w)
    return LogLaw(log_sf, jnp.where(w < TINY, w, log1mexp(log_sf)), w + log_sf, w)


def logistic_law(w: Array) -> LogLaw:
    """S = 1 / (1 + e^w)."""
    shared = softplus(-jnp.where(w > 0, w, -w))
    log_sf, log_cdf = jnp.where(w > 0, -w, 0) - shared, jnp.where(w > 0, 0, w) - shared
    return LogLaw(log_sf, log_cdf, log_sf + log_cdf, log_cdf)


def normal_law(w: Array) -> LogLaw:
    log_tail, log_pdf_over_tail = normal_tail(jnp.where(w > 0, w, -w))
    return LogLaw.from_smaller_tail(w > 0, log_tail, -(w**2) / 2 - HALF_LOG_2PI, log_pdf_over_tail)
