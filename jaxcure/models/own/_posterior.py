"""The posterior of a user's own model, and where to look for it when nothing is known of its scale."""

import math
from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array, lax

from ...numerics import Values, key_from
from ...runtime import Call, Engine, Partial, Polish, Pure, densities_at, key_words
from ...samplers import BLOCK
from ._tracing import Frozen, Joint

_PRIOR_DRAWS, _STARTS = 64, 8
_NORMAL_IQR = 1.349


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OwnPosterior:
    """A `Parameterised` target, whose x is the model's own unconstrained vector."""

    joint: Pure = field(metadata={"static": True})
    layout: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})
    row_count: int = field(metadata={"static": True})
    constants: tuple[np.ndarray, ...]
    noise_size = 0
    has_loop = False

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return dict(self.layout)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def _at(self, x: Array) -> Joint:
        return self.joint(self.constants, x)

    def log_density(self, x: Array) -> Array:
        return self._at(x).log_density

    def log_densities(self, x: Array, noise: Array) -> Array:
        return jax.vmap(self.log_density)(x)

    def efforts(self, x: Array) -> None:
        return None

    def log_terms(self, x: Array) -> tuple[Array, Array]:
        joint = self._at(x)
        return joint.log_likelihood, joint.log_density - joint.log_jacobian - joint.log_likelihood

    def constrain(self, x: Array) -> Values:
        return self._at(x).values

    def parameters(self, x: Array, noise: Array) -> Values:
        return lax.map(self.constrain, x, batch_size=math.gcd(len(x), BLOCK))


@dataclass(frozen=True)
class OwnLikelihood:
    """A `Likelihood`. The rows hold its constants, by number."""

    function: Pure
    names: tuple[str, ...]
    has_loop: bool = False

    def __call__(self, values: Values, rows: Values) -> Array:
        constants = [rows[str(i)] for i in range(len(rows) - 1)]
        return self.function(constants, {name: values[name] for name in self.names})


def _prior_draws(constants: tuple[Array, ...], words: Array, draw: Pure) -> Array:
    keys = jax.random.key_data(jax.random.split(key_from(words), _PRIOR_DRAWS))
    return lax.map(lambda key: draw(constants, key), keys)


def starting_points(
    engine: Engine, posterior: OwnPosterior, draw: Frozen, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points of positive density, first near the prior's centre and then spread over it; and the prior's spread."""
    (prior,) = engine.call(
        Call(Partial.of(_prior_draws, draw=draw.function), draw.constants, key_words(rng, 1), polish=Polish.NONE)
    )
    prior = np.nan_to_num(prior, posinf=0, neginf=0)
    low, middle, high = np.quantile(prior, [0.25, 0.5, 0.75], axis=0)
    spread = np.maximum((high - low) / _NORMAL_IQR, 1e-8)
    # The centre itself is often a saddle between modes that mirror each other.
    near = middle + np.minimum(spread, 1) * rng.uniform(-1, 1, prior.shape)
    candidates = np.vstack([near[:1], rng.uniform(-2, 2, (1, posterior.size)), prior, near[1:]])
    inside = candidates[np.isfinite(densities_at(engine, posterior, candidates))]
    if not len(inside):
        raise ValueError(
            f"the model's density is NaN or zero at all of {len(candidates)} starting points. Check that the data lie "
            "in the likelihood's support, and that each prior allows only valid values, such as a positive scale."
        )
    return np.resize(inside, (_STARTS, posterior.size)), spread
