"""The GLM's response families, and their likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from ...distributions import _series
from ...distributions._elementary import HALF_LOG_2PI, log1mexp, log1p, log_normal_tail, softplus
from ...distributions._long_series import log_term_ratio
from .._counts import COUNTS
from .._elementwise import elementwise
from .._posterior import Values, linear


class Family(NamedTuple):
    """`extra` is delta, sigma, or 0. `mean(eta, extra)` and `draw(rng, eta, extra, trials)` work in NumPy."""

    log_prob: Callable[[Array, Any, Values], Array]
    mean: Callable[[np.ndarray, Any], np.ndarray]
    draw: Callable[[np.random.Generator, np.ndarray, Any, Any], np.ndarray]
    link: Callable[[Any], Any] = np.log
    extra: str | None = None


def _poisson(eta: Array, _: Any, rows: Values) -> Array:
    return rows["y"] * eta - jnp.exp(eta) + rows["constant"]


def _negbin(eta: Array, delta: Array, rows: Values) -> Array:
    # lgamma(y + r) - lgamma(r) - y log r, in a form that stays exact as r grows without bound.
    y, size = rows["y"], jnp.exp(-delta)
    rising = -log_term_ratio(-delta, size, y) - log1p(y / size)
    return rising + y * eta - (y + size) * softplus(eta + delta) + rows["constant"]


def _compoisson(eta: Array, delta: Array, rows: Values) -> Array:
    return _series.log_pmf(eta, jnp.exp(-delta), rows["y"], -rows["constant"])


def _gaussian(eta: Array, sigma: Array, rows: Values) -> Array:
    return -(((rows["y"] - eta) / sigma) ** 2) / 2 - jnp.log(sigma) - HALF_LOG_2PI


def _logit(eta: Array, _: Any, rows: Values) -> Array:
    return rows["y"] * eta - rows["trials"] * softplus(eta) + rows["constant"]


def _probit(eta: Array, _: Any, rows: Values) -> Array:
    return rows["y"] * log_normal_tail(-eta) + (rows["trials"] - rows["y"]) * log_normal_tail(eta) + rows["constant"]


def _cloglog(eta: Array, _: Any, rows: Values) -> Array:
    failures, rare, certain = rows["trials"] - rows["y"], eta < -35, eta > 4
    log_p = jnp.where(rare, eta, jnp.where(certain, 0, log1mexp(-jnp.exp(jnp.where(rare | certain, 0, eta)))))
    return rows["y"] * log_p - failures * jnp.exp(jnp.where(failures > 0, eta, 0)) + rows["constant"]


def _count(
    name: str, log_prob: Callable[..., Array], mean: Callable[..., np.ndarray] = lambda eta, _: np.exp(eta)
) -> Family:
    extra = "gamma" if "gamma" in COUNTS[name].parameters else None
    return Family(
        log_prob, mean, lambda rng, eta, delta, _: COUNTS[name].draw(rng, eta, delta).astype(int), np.log, extra
    )


def _compoisson_mean(eta: np.ndarray, delta: np.ndarray) -> np.ndarray:
    return np.exp(elementwise(COUNTS["compoisson"].log_pgf, eta, delta, 0, 1))


def _binomial(log_prob: Callable[..., Array], chance: Callable[..., Any], link: Callable[..., Any]) -> Family:
    return Family(
        log_prob, lambda eta, _: chance(eta), lambda rng, eta, _, n: rng.binomial(np.int64(n), chance(eta)), link
    )


# For each family, its links; the first is the default.
FAMILIES = {
    "poisson": {"log": _count("poisson", _poisson)},
    "negbin": {"log": _count("negbin", _negbin)},
    "compoisson": {"log": _count("compoisson", _compoisson, _compoisson_mean)},
    "binomial": {
        "logit": _binomial(_logit, special.expit, special.logit),
        "probit": _binomial(_probit, special.ndtr, special.ndtri),
        "cloglog": _binomial(_cloglog, lambda eta: -np.expm1(-np.exp(eta)), lambda p: np.log(-np.log1p(-p))),
    },
    "gaussian": {
        "identity": Family(
            _gaussian, lambda eta, _: eta, lambda rng, eta, sd, _: rng.normal(eta, sd), lambda y: y, "sigma"
        )
    },
}


@dataclass(frozen=True)
class GlmLikelihood:
    """Rows hold each grouping factor's codes under the name of its effects."""

    name: str
    link: str
    shared_dispersion: bool

    @property
    def family(self) -> Family:
        """The law of a response."""
        return FAMILIES[self.name][self.link]

    @property
    def has_loop(self) -> bool:
        return self.name == "compoisson"

    def fixed_part(self, values: Values, rows: Values) -> Array:
        """eta without the random intercepts."""
        return rows.get("offset", 0.0) + linear(values["beta"], rows["beta"])

    def predictor(self, values: Values, rows: Values, without: str = "") -> Array:
        """eta, leaving out one site's part if named."""
        eta = rows.get("offset", 0.0) if without == "beta" else self.fixed_part(values, rows)
        effects = [name for name in rows if name.startswith("u_") and name != without]
        return sum((values[name].at[rows[name]].get(mode="promise_in_bounds") for name in effects), eta)

    def extra(self, values: Values, rows: Values) -> Any:
        """delta or sigma."""
        if "gamma" in rows:
            return linear(values["gamma"], rows["gamma"][:, :1] if self.shared_dispersion else rows["gamma"])
        return values.get("sigma", 0.0)

    def __call__(self, values: Values, rows: Values) -> Array:
        return self.family.log_prob(self.predictor(values, rows), self.extra(values, rows), rows)

    def working(self, eta: Array, extra: Any, rows: Values) -> tuple[Array, Array, Array]:
        """For IWLS: each row's log-likelihood, its slope in eta, and a positive weight."""

        def first(eta: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda eta: self.family.log_prob(eta, extra, rows), (eta,), (jnp.ones_like(eta),))

        if not self.has_loop:
            (value, slope), (_, curvature) = jax.jvp(first, (eta,), (jnp.ones_like(eta),))
            return value, slope, jnp.maximum(-curvature, 0)
        # The information is nu^2 Var N. Only the proposal uses it, so it is interpolated between the geometric
        # and the normal limits rather than summed.
        (value, slope), nu = first(eta), jnp.exp(-extra)
        mean = jnp.maximum(rows["y"] - slope / nu, 0)
        return value, slope, nu**2 * mean * (mean + 1) / (nu * mean + 1)
