"""A mixed model as a density of its other parameters, with the effects as nearly standard normal noise.

Each row's log-likelihood is matched by a parabola in its linear predictor. Given the other parameters that makes the
effects jointly normal, N(m, (L L')^-1), and they are written as m + L'^-1 z. This is only a change of variables: the
density of z holds the exact likelihood, and a poor match costs acceptances, never accuracy.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from ...distributions._elementary import log, once
from .._posterior import Posterior, Values, weighted

_BULK = 2.0


def _stretched(noise: Array) -> tuple[Array, Array]:
    """z with exponential tails past the bulk, and the log-Jacobian.

    The effects' own tails can be as wide as their prior's, which a normal of the matched curvature would not cover.
    The stretch shrinks with their number, so that it costs the same few acceptances for any.
    """
    excess, rate = jnp.maximum(jnp.abs(noise) - _BULK, 0), 1.5 / len(noise) ** 0.5
    return noise + rate * jnp.sign(noise) * excess**2, log(1 + 2 * rate * excess).sum()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Marginal:
    """A `Target`. A row's parabola has the mean slope and curvature at `centre` - `spread` and `centre` + `spread`."""

    posterior: Posterior
    centre: Any
    spread: Any

    @property
    def factors(self) -> dict[str, int]:
        """Each effect's name and number of levels, the largest first."""
        sizes = {site.name: site.shape[0] for site in self.posterior.sites if site.prior_on == "effects"}
        return dict(sorted(sizes.items(), key=lambda item: -item[1]))

    @property
    def others(self) -> Posterior:
        """With only the sites that x holds."""
        return replace(self.posterior, sites=tuple(s for s in self.posterior.sites if s.prior_on != "effects"))

    @property
    def row_count(self) -> int:
        """That of the posterior."""
        return self.posterior.row_count

    @property
    def noise_size(self) -> int:
        """One for each effect."""
        return sum(self.factors.values())

    def _parabolas(self, values: Values) -> tuple[Array, Array]:
        """(b, w) such that a row's log-likelihood is near b e - w e^2 / 2, where e is the sum of its effects."""
        likelihood: Any = self.posterior.likelihood
        rows, sides = self.posterior.rows, self.centre + np.array([[-1], [1]]) * self.spread
        parts = likelihood.working(sides, likelihood.extra(values, rows), rows)[1:]
        slope, weight = (weighted((part[0] + part[1]) / 2, rows) for part in parts)
        return slope + weight * (self.centre - likelihood.fixed_part(values, rows)), weight

    def _effects(self, values: Values, z: Array) -> tuple[Values, Array]:
        """The effects and the log-Jacobian. The largest factor's block of the precision is diagonal, so only the
        Schur complement over the other factors' levels is factorised."""
        rows, (pull, weight) = self.posterior.rows, self._parabolas(values)
        (first, size), *rest = self.factors.items()
        diagonal = jax.ops.segment_sum(weight, rows[first], size) + values["sd" + first[1:]] ** -2
        own, effects, log_root = jax.ops.segment_sum(pull, rows[first], size), {}, log(diagonal).sum() / 2
        if rest:
            ends = np.cumsum([0, *(count for _, count in rest)])
            codes = jnp.stack([rows[name] + start for (name, _), start in zip(rest, ends, strict=False)])
            prior = jnp.concatenate([jnp.full(count, values["sd" + name[1:]] ** -2) for name, count in rest])
            cross = jnp.zeros((size, ends[-1]), weight.dtype).at[rows[first], codes].add(weight)
            block = jnp.zeros((ends[-1], ends[-1]), weight.dtype).at[codes[:, None], codes].add(weight)
            scaled = cross.T / diagonal
            root = jnp.linalg.cholesky(block + jnp.diag(prior) - scaled @ cross, symmetrize_input=False)
            linear = jnp.zeros_like(prior).at[codes].add(pull) - scaled @ own
            drawn = solve_triangular(root, solve_triangular(root, linear, lower=True) + z[size:], trans=1, lower=True)
            effects = {name: part for (name, _), part in zip(rest, jnp.split(drawn, ends[1:-1]), strict=True)}
            own, log_root = own - cross @ drawn, log_root + log(jnp.diag(root)).sum()
        return effects | {first: once((own + z[:size] * jnp.sqrt(diagonal)) / diagonal)}, -log_root

    def _position(self, x: Array, noise: Array) -> tuple[Values, Array]:
        """Every site's coordinates, and the log-Jacobian less the noise's normal log-density."""
        (position, outer), (z, stretch) = self.others.coordinates(x), _stretched(noise)
        effects, inner = self._effects(self.posterior.fixed | position, z)
        return position | effects, outer + inner + stretch + noise @ noise / 2

    def log_density(self, x: Array) -> Array:
        """Close to Laplace's approximation of the marginal."""
        position, log_jacobian = self._position(x, jnp.zeros(self.noise_size, x.dtype))
        return self.posterior.log_joint(position) + log_jacobian

    def visit(self, x: Array, noise: Array) -> tuple[Array, Values]:
        """The exact log-density and the values, effects included, at each row."""
        positions, log_jacobians = jax.vmap(self._position)(x, noise)
        return self.posterior.log_joints(positions) + log_jacobians, jax.vmap(self.posterior.values)(positions)
