"""Exchange moves for the coefficients of COM-Poisson counts, observed or latent."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .. import kernels
from ..distributions import INVALID_COUNT, draw_compoisson, log_term_ratio
from ..numerics import Values
from ._likelihood import weighted
from ._posterior import Posterior

Law = Callable[[Values], tuple[Array, Array]]  # from a position to each row's log mu and nu


def unnormalized_counts(
    rows: Values, law: Law
) -> tuple[Callable[[Values, Array], Array], Callable[[Array, Values], Array]]:
    """The log-probability of the rows' counts but for its normalising constant, and an exact draw of them."""

    def log_q(position: Values, n: Array) -> Array:
        log_mu, nu = law(position)
        return weighted(nu * log_term_ratio(log_mu, jnp.zeros(()), n), rows).sum()

    def simulate(key: Array, position: Values) -> Array:
        n = draw_compoisson(key, *law(position), rows["weight"].shape)
        return jnp.where(n == INVALID_COUNT, jnp.nan, n)  # so that the move is rejected, and counted

    return log_q, simulate


def exchange_moves(posterior: Posterior, law: Law, counts: Callable[[Values], Array]) -> dict[str, kernels.Kernel]:
    """Each pair (beta_j, gamma_j), then all of beta, then all of gamma."""
    sizes = {site.name: site.shape[0] for site in posterior.sites if site.name in ("beta", "gamma")}
    p, q = sizes.get("beta", 0), sizes.get("gamma", 0)
    betas, gammas = list(range(p)), list(range(p, p + q))
    pairs = [betas[j : j + 1] + gammas[j : j + 1] for j in range(max(p, q))]
    blocks = pairs + [block for block in (betas, gammas) if block and block not in pairs]

    log_q, simulate = unnormalized_counts(posterior.rows, law)

    def log_prior(position: Values) -> Array:
        return posterior.log_prior(position, tuple(sizes))

    if not sizes:
        return {}
    spread, support = 1 / posterior.row_count, posterior.supports()
    return {
        "exchange": kernels.exchange(
            log_prior, log_q, simulate, counts, list(sizes), covariance=spread, blocks=blocks, support=support
        )
    }
