"""The GLM's Metropolis-within-Gibbs sweep."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from ... import kernels
from .._exchange import exchange_moves
from .._posterior import Posterior, Values, weighted
from .._samplers import BySites
from . import _effects


def _iwls(posterior: Any, name: str, **where: Any) -> kernels.Kernel:
    likelihood, rows = posterior.likelihood, posterior.rows

    def working(eta: Array, position: Values) -> tuple[Array, ...]:
        values = posterior.fixed | position
        parts = likelihood.working(eta + likelihood.predictor(values, rows, name), likelihood.extra(values, rows), rows)
        return tuple(weighted(part, rows) for part in parts)

    return kernels.iwls(working, name, derivatives=True, **where)


def _fixed_part(posterior: Any, sampler: str) -> dict[str, kernels.Kernel]:
    rows, names = posterior.rows, [name for name in ("beta", "gamma", "sigma") if name in posterior.slices]
    if sampler == "exchange":

        def law(position: Values) -> tuple[Array, Array]:
            values = posterior.fixed | position
            return posterior.likelihood.predictor(values, rows), jnp.exp(-posterior.likelihood.extra(values, rows))

        return exchange_moves(posterior, law, lambda _: rows["y"])
    moves = {}
    if sampler == "iwls" and "beta" in names:
        moves["beta"] = _iwls(posterior, names.pop(0), prior=posterior.site("beta"), design=rows["beta"].T)
    if names:
        spread, support = 4 / posterior.row_count, posterior.supports()
        moves["_".join(names)] = kernels.random_walk(posterior.log_joint, names, covariance=spread, support=support)
    return moves


@dataclass(frozen=True)
class Sweep(BySites):
    """Coefficients by `sampler`, then each factor's effects by IWLS and the moves that help them mix.

    With random intercepts, `shared[1]` comes from `_effects.geometry`.
    """

    sampler: str

    def kernel(self, shared: tuple[Posterior, Any]) -> kernels.Kernel:
        posterior, geometry = shared
        moves = _fixed_part(posterior, self.sampler)
        for name in (site.name[2:] for site in posterior.sites if site.prior_on == "effects"):

            def prior(position: Values, name: str = name) -> dist.Normal:
                return dist.Normal(0.0, (posterior.fixed | position)[f"sd_{name}"], validate_args=False)

            moves[f"u_{name}"] = _iwls(posterior, f"u_{name}", prior=prior, groups=posterior.rows[f"u_{name}"])
            moves |= _effects.mixing_moves(posterior, geometry, name)
        return kernels.compose(**moves)
