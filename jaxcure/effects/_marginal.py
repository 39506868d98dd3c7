"""A mixed model as a density of its other parameters, with the effects as nearly standard normal noise.

Each row's log-likelihood is matched by a parabola in its linear predictor. Given the other parameters that makes the
effects jointly normal, N(m, (L L')^-1), and they are written as m + L'^-1 z. This is only a change of variables: the
density of z holds the exact likelihood, and a poor match costs acceptances, never accuracy.
"""

import math
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._plan import current_plan
from ..numerics import Values, log
from ..posterior import Posterior
from ..samplers import BLOCK
from ._conditional import effects_from_noise
from ._parabolas import Expansion

_ROWS_AT_ONCE = 20_000
_BULK = 2.0  # standard deviations, within which the noise is left as it is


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
    """A `Target` whose x holds the parameters besides the effects, and whose noise stands for the effects."""

    posterior: Posterior
    expansion: Expansion
    nested: int = field(metadata={"static": True})  # as in `Elimination`

    @property
    def others(self) -> Posterior:
        return replace(self.posterior, sites=tuple(s for s in self.posterior.sites if s.prior_on != "effects"))

    @property
    def row_count(self) -> int:
        return self.posterior.row_count

    @property
    def has_loop(self) -> bool:
        return self.posterior.has_loop

    @property
    def noise_size(self) -> int:
        return sum(site.size for site in self.posterior.effects)

    def coordinates(self, x: Array, z: Array) -> tuple[Values, Array]:
        position, outer = self.others.coordinates(x)
        values = self.posterior.fixed | position
        effects, inner = effects_from_noise(self.posterior, self.expansion, self.nested, values, z)
        return position | effects, outer + inner

    def _position(self, x: Array, noise: Array) -> tuple[Values, Array]:
        """Every site's coordinates, and the log-Jacobian less the noise's normal log-density."""
        z, stretch = _stretched(noise)
        position, log_jacobian = self.coordinates(x, z)
        return position, log_jacobian + stretch + noise @ noise / 2

    def log_density(self, x: Array) -> Array:
        """The log-density with the noise at 0, which is close to Laplace's approximation of the marginal."""
        position, log_jacobian = self._position(x, jnp.zeros(self.noise_size, x.dtype))
        return self.posterior.log_joint(position) + log_jacobian

    def _positions(self, x: Array, noise: Array) -> tuple[Values, Array]:
        if current_plan().is_accelerator:  # `in_blocks` has chosen how many go at once
            return jax.vmap(self._position)(x, noise)
        at_once = min(2 ** int(math.log2(max(_ROWS_AT_ONCE // self.row_count, 1))), math.gcd(len(x), BLOCK))
        return lax.map(lambda point: self._position(*point), (x, noise), batch_size=at_once)

    def log_densities(self, x: Array, noise: Array) -> Array:
        positions, log_jacobians = self._positions(x, noise)
        return self.posterior.log_joints(positions) + log_jacobians

    def efforts(self, x: Array) -> Array | None:
        """The posterior's efforts with the effects, which come last in its x, at 0."""
        return self.posterior.efforts(jnp.pad(x, ((0, 0), (0, self.noise_size))))

    def parameters(self, x: Array, noise: Array) -> Values:
        return jax.vmap(self.posterior.values)(self._positions(x, noise)[0])
