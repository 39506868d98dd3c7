"""The cure model's likelihood, with the latent count summed out."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data._survival import Times
from ...distributions._elementary import log1mexp, once
from .._counts import COUNTS
from .._posterior import Values, linear
from ._latencies import LATENCIES


@dataclass(frozen=True)
class CureLikelihood:
    """With G the count's generating function and S the latency's survival, the population's survival is G(S(t))."""

    count: str
    latency: str
    shared_dispersion: bool  # all rows have one delta, so they share the series' powers
    interval: bool = False
    entry: bool = False
    background: bool = False
    plateau: bool = False  # the prior lets a COM-Poisson's nu grow so large that N is all but fixed

    @property
    def has_loop(self) -> bool:
        return COUNTS[self.count].log_mu is not None or self.latency == "gengamma"

    def _log_pgf(self, *arguments: Array) -> Array:
        return COUNTS[self.count].log_pgf(*arguments, **({"often_steep": True} if self.plateau else {}))

    def time_rows(self, times: Times) -> Values:
        """The times at which G(S(t)) is needed, as logs of shape (point, row). Where S is 1, `timed` is 0."""
        event = times.left == times.right
        bounded = np.isfinite(times.right) & ~event
        points = np.array(
            [times.left, *[np.where(bounded, times.right, 0)] * self.interval, *[times.entry] * self.entry]
        )
        filler = np.median(points[points > 0]) if (points > 0).any() else 1.0
        return {
            "log_time": np.log(np.where(points > 0, points, filler)),
            "timed": (points > 0) * 1.0,
            "event": event * 1.0,
        }

    def predictors(self, values: Values, rows: Values) -> tuple[Array, Array]:
        """eta and delta."""
        eta = linear(values["beta"], rows["beta"]) + rows.get("offset", 0) if "beta" in rows else jnp.zeros(())
        if "gamma" not in rows:
            return eta, jnp.zeros(())
        return eta, linear(values["gamma"], rows["gamma"][:, :1] if self.shared_dispersion else rows["gamma"])

    def latency_terms(self, values: Values, rows: Values) -> tuple[Array, Array]:
        """log S at every point, and log f at each event and 0 elsewhere."""
        sigma = values.get("sigma", 1.0)
        w = (rows["log_time"] - linear(values["alpha"], rows["alpha"])) * (1 / sigma)
        log_s, log_f = LATENCIES[self.latency].log_sf_pdf(w, values.get("xi"))
        log_f = jnp.where(rows["event"] > 0, log_f[0] - jnp.log(sigma) - rows["log_time"][0], 0)
        return once(jnp.where(rows["timed"] > 0, log_s, 0)), log_f

    def __call__(self, values: Values, rows: Values) -> Array:
        log_s, log_f = self.latency_terms(values, rows)
        log_s = jnp.concatenate([log_s, log_s[:1]]) if self.background else log_s
        order = rows["event"] * (np.arange(len(log_s)) == 0)[:, None]
        log_g = self._log_pgf(*self.predictors(values, rows), log_s, order)
        result = log_g[0] + log_f
        if self.interval:
            gap = jnp.where(log_g[0] > -jnp.inf, log_g[1] - log_g[0], 0) - rows.get("cumulative_hazard", 0)
            result += jnp.where(rows["timed"][1] > 0, log1mexp(gap), 0)
        if self.background:
            dying = (rows["event"] > 0) & (rows["hazard"] > 0)
            other = jnp.log(jnp.where(dying, rows["hazard"], 1)) + log_g[-1]
            result = jnp.where(dying, jnp.logaddexp(jnp.where(dying, result, 0), other), result)
        if self.entry:
            result -= jnp.where(result > -jnp.inf, log_g[1 + self.interval], 0)
        return result

    @property
    def curve(self) -> Any:
        """`_curve` as one object for all models of these laws, so that they share its compilation."""
        return _shared_curve(self.count, self.latency, self.plateau)

    def _curve(self, eta: Array, delta: Array, w: Array, xi: Array, order: Array) -> Any:
        """For predictions: log G(S) for order 0, and log G'(S) plus W's log-density for 1. w may be infinite."""
        log_s, log_f = LATENCIES[self.latency].log_sf_pdf(jnp.where(jnp.isinf(w), 0, w), xi)
        log_s = once(jnp.where(jnp.isinf(w), jnp.where(w < 0, 0, -jnp.inf), log_s))
        return self._log_pgf(eta, delta, log_s, order) + jnp.where(jnp.isinf(w) | (order == 0), 0, log_f)


@cache
def _shared_curve(count: str, latency: str, plateau: bool) -> Any:
    return CureLikelihood(count, latency, False, plateau=plateau)._curve
