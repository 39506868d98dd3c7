"""The sampler that keeps the latent counts N, and so never needs the COM-Poisson's normalising constant."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ... import kernels
from ...distributions import INVALID_COUNT, draw_compoisson
from ...fitting import LATENT, BySites, Shared
from ...numerics import Values
from ...posterior import exchange_moves, weighted
from ._likelihood import CureLikelihood


@dataclass(frozen=True)
class LatentCounts(BySites):
    """Given N, an event contributes N f S^(N - 1), and a censored row S^N."""

    likelihood: CureLikelihood
    keep_latent: bool

    def kernel(self, shared: Shared) -> kernels.Kernel:
        posterior = shared[0]
        likelihood, rows, event = self.likelihood, posterior.rows, posterior.rows["event"]
        log_mu_of = likelihood.laws.count.log_mu
        assert log_mu_of is not None  # the job was checked to be for a COM-Poisson
        latency = tuple(site.name for site in posterior.sites if site.name not in ("beta", "gamma"))

        def law(position: Values) -> tuple[Array, Array]:
            eta, delta = likelihood.predictors(posterior.fixed | position, rows)
            return log_mu_of(eta, jnp.exp(-delta)), jnp.exp(-delta)

        def draw_counts(key: Array, position: Values) -> Array:
            log_mu, nu = law(position)
            s, _ = likelihood.latency_at("exit", posterior.fixed | position, rows)
            counts = draw_compoisson(key, log_mu + s.log_sf / nu, nu, event.shape, event > 0)
            return jnp.where(counts == INVALID_COUNT, jnp.nan, counts)

        def latency_density(position: Values) -> Array:
            s, log_pdf = likelihood.latency_at("exit", posterior.fixed | position, rows)
            waiting = position[LATENT] - event
            terms = jnp.where(event > 0, log_pdf, 0) + jnp.where(waiting > 0, waiting * s.log_sf, 0)
            return posterior.log_prior(position, latency) + weighted(terms, rows).sum()

        moves = {"counts": kernels.gibbs(draw_counts, LATENT)}
        if latency:
            spread = 1 / posterior.row_count
            moves["latency"] = kernels.random_walk(
                latency_density, latency, covariance=spread, support=posterior.supports()
            )
        return kernels.compose(**moves, **exchange_moves(posterior, law, lambda position: position[LATENT]))

    def start(self, shared: Shared, x: Array) -> Values:
        return super().start(shared, x) | {LATENT: shared[0].rows["event"]}

    def keep(self, shared: Shared, position: Values) -> Values:
        return super().keep(shared, position) | ({LATENT: position[LATENT].astype(int)} if self.keep_latent else {})
