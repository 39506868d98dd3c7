"""Exchange moves for the coefficients of COM-Poisson counts, observed or latent."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .. import kernels
from ..distributions import INVALID_COUNT, draw_compoisson, log_term_ratio
from ..numerics import Values
from ._likelihood import weighted
from ._posterior import Posterior


def exchange_moves(
    posterior: Posterior, law: Callable[[Values], tuple[Array, Array]], counts: Callable[[Values], Array]
) -> dict[str, kernels.Kernel]:
    """Each pair (beta_j, gamma_j), then all of beta, then all of gamma. `law(position)` gives log mu and nu."""
    sizes = {site.name: site.shape[0] for site in posterior.sites if site.name in ("beta", "gamma")}
    p, q = sizes.get("beta", 0), sizes.get("gamma", 0)
    betas, gammas = list(range(p)), list(range(p, p + q))
    pairs = [betas[j : j + 1] + gammas[j : j + 1] for j in range(max(p, q))]
    blocks = pairs + [block for block in (betas, gammas) if block and block not in pairs]

    def log_q(position: Values, n: Array) -> Array:
        log_mu, nu = law(position)
        return weighted(nu * log_term_ratio(log_mu, jnp.zeros(()), n), posterior.rows).sum()

    def simulate(key: Array, position: Values) -> Array:
        n = draw_compoisson(key, *law(position), (posterior.row_count,))
        return jnp.where(n == INVALID_COUNT, jnp.nan, n)  # so that the move is rejected, and counted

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
