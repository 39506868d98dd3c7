"""Laws of the standardised log latency W."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy import special

from ...distributions import LogLaw, gengamma_law, gev_law, logistic_law, normal_law, smallest_extreme_law
from ...numerics import expm1_excess, log
from ...posterior import Scalar

_LOG_FOR_EVER = 600.0  # it stands for an infinite time, so that xi = 0 gives no 0 * inf


class Latency(NamedTuple):
    """`law(w, xi)` is the law at a finite w. `inverse(log P(W > w), xi)` gives w, in NumPy."""

    law: Callable[[Array, Array], LogLaw]
    inverse: Callable[[np.ndarray, np.ndarray], np.ndarray]
    has_sigma: bool = True
    xi: Scalar | None = None  # the shape with its default prior, if it has one
    has_loop: bool = False  # whether its law costs a series or a quadrature
    is_gev: bool = False  # then its support ends at w = -1 / xi
    # How a time gives w: as (log t - location) / sigma, or as the log of a cumulative hazard, less the location.
    clock: Literal["log", "gompertz", "spline"] = "log"
    xi_is_sigma: bool = False

    @property
    def parameters(self) -> list[str]:
        has = {"sigma": self.has_sigma, "xi": self.xi is not None, "steps": self.clock == "spline"}
        return [name for name in has if has[name]]


def gompertz_logs(log_time: Array, xi: Array) -> tuple[Array, Array]:
    """The logs of the cumulative hazard (e^(xi t) - 1) / xi, and of the hazard e^(xi t)."""
    rise = xi * jnp.exp(jnp.minimum(log_time, _LOG_FOR_EVER))
    is_small = jnp.abs(rise) < 1
    near, far = jnp.where(is_small, rise, 0), jnp.where(is_small, 1, rise)
    by_series = log_time + log(1 + near * expm1_excess(near))
    directly = log((1 - jnp.exp(-jnp.abs(far))) / jnp.abs(jnp.where(is_small, 1, xi))) + jnp.maximum(far, 0)
    return jnp.where(is_small, by_series, directly), rise


def _gev_inverse(log_s: np.ndarray, xi: np.ndarray) -> np.ndarray:
    log_cdf = np.where(log_s < -1, np.log1p(-np.exp(log_s)), np.log(-np.expm1(log_s)))
    y = -np.log(-log_cdf)
    return y * special.exprel(xi * y)


def _gengamma_inverse(log_s: np.ndarray, xi: np.ndarray) -> np.ndarray:
    shape, normal = np.where(np.abs(xi) < 1e-4, 1, xi) ** -2.0, -special.ndtri_exp(log_s)
    v = special.gammaincinv(shape, np.where(xi > 0, -np.expm1(log_s), np.exp(log_s)))
    return np.where(np.abs(xi) < 1e-4, normal - xi * (normal**2 + 2) / 6, np.log(v / shape) * np.sign(xi) * shape**0.5)


# Below -1 the GEV's likelihood has no bound.
_GEV_SHAPE = Scalar(dist.Uniform(-1.0, 1.0, validate_args=False), typical=0.0, lowest=-1.0)
_GENGAMMA_SHAPE = Scalar(dist.Normal(0.0, 1.0, validate_args=False), typical=0.0)
_GOMPERTZ_SHAPE = _GENGAMMA_SHAPE  # until the unit of time is known
_WEIBULL = Latency(lambda w, _: smallest_extreme_law(w), lambda log_s, _: np.log(-log_s))
LATENCIES = {
    "loggev": Latency(gev_law, _gev_inverse, xi=_GEV_SHAPE, is_gev=True),
    "weibull": _WEIBULL,
    "exponential": _WEIBULL._replace(has_sigma=False),
    "lognormal": Latency(lambda w, _: normal_law(w), lambda log_s, _: -special.ndtri_exp(log_s)),
    "loglogistic": Latency(lambda w, _: logistic_law(w), lambda log_s, _: np.log(np.expm1(-log_s))),
    "gengamma": Latency(gengamma_law, _gengamma_inverse, xi=_GENGAMMA_SHAPE, has_loop=True),
    "gamma": Latency(gengamma_law, _gengamma_inverse, has_loop=True, xi_is_sigma=True),
    "gompertz": _WEIBULL._replace(has_sigma=False, xi=_GOMPERTZ_SHAPE, clock="gompertz"),
    "spline": _WEIBULL._replace(has_sigma=False, clock="spline"),
}
