"""Laws of the standardised log latency W."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from ...distributions._elementary import HALF_LOG_2PI, log_normal_tail, softplus
from ...distributions._gengamma import gengamma_log_sf_pdf
from ...distributions._loggev import gev_log_sf_pdf


class Latency(NamedTuple):
    """`log_sf_pdf(w, xi)` gives log P(W > w) and the log-density. `inverse(log P(W > w), xi)` works in NumPy."""

    log_sf_pdf: Callable[[Array, Any], tuple[Array, Array]]
    inverse: Callable[[np.ndarray, Any], np.ndarray]
    parameters: tuple[str, ...] = ("sigma",)


def _weibull(w: Array, _: Any) -> tuple[Array, Array]:
    return -jnp.exp(w), w - jnp.exp(w)


def _logistic(w: Array, _: Any) -> tuple[Array, Array]:
    return -softplus(w), w - 2 * softplus(w)


def _gev_inverse(log_s: np.ndarray, xi: Any) -> np.ndarray:
    y = -np.log(-np.log(-np.expm1(log_s)))
    return y * special.exprel(xi * y)


def _gengamma_inverse(log_s: np.ndarray, xi: Any) -> np.ndarray:
    shape, normal = np.where(np.abs(xi) < 1e-4, 1, xi) ** -2.0, -special.ndtri_exp(log_s)
    v = special.gammaincinv(shape, np.where(xi > 0, -np.expm1(log_s), np.exp(log_s)))
    return np.where(np.abs(xi) < 1e-4, normal - xi * (normal**2 + 2) / 6, np.log(v / shape) * np.sign(xi) * shape**0.5)


LATENCIES = {
    "loggev": Latency(gev_log_sf_pdf, _gev_inverse, ("sigma", "xi")),
    "weibull": Latency(_weibull, lambda log_s, _: np.log(-log_s)),
    "exponential": Latency(_weibull, lambda log_s, _: np.log(-log_s), ()),
    "lognormal": Latency(
        lambda w, _: (log_normal_tail(w), -(w**2) / 2 - HALF_LOG_2PI), lambda log_s, _: -special.ndtri_exp(log_s)
    ),
    "loglogistic": Latency(_logistic, lambda log_s, _: np.log(np.expm1(-log_s))),
    "gengamma": Latency(gengamma_log_sf_pdf, _gengamma_inverse, ("sigma", "xi")),
}
