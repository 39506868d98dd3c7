"""Laws of a count N with predictors eta and delta: the cure model's latent counts, and the GLM's count families."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from ..distributions import _rejection, _series
from ..distributions._elementary import log1p_ratio, softplus
from ..sampling._engine import Call, Engine

_DRAWN_AT_ONCE = 1024


class Count(NamedTuple):
    """`log_pgf(eta, delta, log s, order)` is log G(s) for order 0 and log G'(s) for 1. `draw` works in NumPy."""

    log_pgf: Callable[..., Array]
    draw: Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]
    parameters: tuple[str, ...] = ("beta",)
    log_mu: Callable[[Any, Any], Any] | None = None  # for a COM-Poisson, log mu from eta and nu


def _draw_chunk(_: Any, lane: tuple[Array, Array, Array]) -> Array:
    return _rejection.sample(jax.random.wrap_key_data(lane[2], impl="threefry2x32"), *lane[:2], lane[0].shape)


def _compoisson(log_mu: Callable[[Any, Any], Any]) -> Count:
    def log_pgf(eta: Array, delta: Array, log_s: Array, order: Array, often_steep: bool = False) -> Array:
        return _series.log_pgf(log_mu(eta, nu := jnp.exp(-delta)), nu, log_s, order, often_steep)

    def draw(rng: np.random.Generator, eta: np.ndarray, delta: np.ndarray) -> np.ndarray:
        eta, nu = np.broadcast_arrays(eta, np.exp(-delta))
        shape = (-(-eta.size // _DRAWN_AT_ONCE), _DRAWN_AT_ONCE)
        lanes = (
            np.resize(log_mu(eta, nu), shape),
            np.resize(nu, shape),
            rng.integers(2**32, size=(shape[0], 2), dtype=np.uint32),
        )
        counts = Engine().call(Call(_draw_chunk, (), lanes)).ravel()[: eta.size].reshape(eta.shape)
        if (counts < 0).any():
            raise ValueError("beta and gamma give counts too large to simulate")
        return counts

    return Count(log_pgf, draw, ("beta", "gamma"), log_mu)


def _poisson(eta: Array, _: Array, log_s: Array, order: Array) -> Array:
    return order * eta + jnp.exp(eta) * jnp.expm1(log_s)


def _draw_poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    if not (mean < 1e15).all():
        raise ValueError("beta gives counts too large to simulate")
    return rng.poisson(mean)


def _negbin(eta: Array, delta: Array, log_s: Array, order: Array) -> Array:
    # log1p(phi x) / phi is written so that it tends to x, the Poisson's, as phi -> 0.
    x, phi = -jnp.exp(eta) * jnp.expm1(log_s), jnp.exp(delta)
    return order * eta - x * log1p_ratio(phi * x) * (1 + order * phi)


def _draw_negbin(rng: np.random.Generator, eta: np.ndarray, delta: np.ndarray) -> np.ndarray:
    return _draw_poisson(rng, rng.gamma(np.exp(-delta), np.exp(eta + delta)))


def _bernoulli(eta: Array, _: Array, log_s: Array, order: Array) -> Array:
    return jnp.where(order > 0, eta, softplus(eta + log_s)) - softplus(eta)


COUNTS = {
    "compoisson": _compoisson(lambda eta, nu: eta),
    "compoisson_rate": _compoisson(lambda eta, nu: eta / nu),
    "poisson": Count(_poisson, lambda rng, eta, _: _draw_poisson(rng, np.exp(eta))),
    "negbin": Count(_negbin, _draw_negbin, ("beta", "gamma")),
    "bernoulli": Count(_bernoulli, lambda rng, eta, _: rng.binomial(1, special.expit(eta))),
    "none": Count(lambda _, __, log_s, order: jnp.where(order > 0, 0, log_s), lambda _, eta, __: np.ones_like(eta), ()),
}
