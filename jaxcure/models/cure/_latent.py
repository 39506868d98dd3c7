"""The sampler that keeps the latent counts N, and so never needs the COM-Poisson's normalising constant."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ... import kernels
from ...distributions import _rejection
from .._counts import COUNTS
from .._exchange import exchange_moves
from .._posterior import Values, weighted
from .._samplers import BySites


@dataclass(frozen=True)
class LatentCounts(BySites):
    """Given N, an event contributes N f S^(N - 1), and a censored row S^N."""

    keep_latent: bool

    def kernel(self, shared: Any) -> kernels.Kernel:
        posterior = shared[0]
        likelihood, rows, event = posterior.likelihood, posterior.rows, posterior.rows["event"]
        log_mu_of: Any = COUNTS[likelihood.count].log_mu
        latency = tuple(site.name for site in posterior.sites if site.name in ("alpha", "sigma", "xi"))

        def law(position: Values) -> tuple[Array, Array]:
            eta, delta = likelihood.predictors(posterior.fixed | position, rows)
            return log_mu_of(eta, jnp.exp(-delta)), jnp.exp(-delta)

        def draw_counts(key: Array, position: Values) -> Array:
            (log_mu, nu), log_s = law(position), likelihood.latency_terms(posterior.fixed | position, rows)[0][0]
            counts = _rejection.sample(key, log_mu + log_s / nu, nu, event.shape, event > 0)
            return jnp.where(counts == _rejection.INVALID, jnp.nan, counts)

        def latency_density(position: Values) -> Array:
            log_s, log_f = likelihood.latency_terms(posterior.fixed | position, rows)
            waiting = position["N"] - event
            terms = log_f + jnp.where(waiting > 0, waiting * log_s[0], 0)
            return posterior.log_prior(position, latency) + weighted(terms, rows).sum()

        moves = {"counts": kernels.gibbs(draw_counts, "N")}
        if latency:
            spread = 1 / posterior.row_count
            moves["latency"] = kernels.random_walk(
                latency_density, latency, covariance=spread, support=posterior.supports()
            )
        return kernels.compose(**moves, **exchange_moves(posterior, law, lambda position: position["N"]))

    def start(self, shared: Any, x: Array) -> Values:
        return super().start(shared, x) | {"N": shared[0].rows["event"]}

    def keep(self, shared: Any, position: Values) -> Values:
        return super().keep(shared, position) | ({"N": position["N"].astype(int)} if self.keep_latent else {})
