"""The posterior of a user's own model."""

import math
from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array, lax

from ...numerics import Values
from ...runtime import Pure
from ...samplers import BLOCK
from ._tracing import Joint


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
