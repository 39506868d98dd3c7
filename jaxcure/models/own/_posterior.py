"""The posterior of a user's own model."""

import math
from dataclasses import dataclass, field
from typing import Literal

import jax
import numpy as np
from jax import Array

from ...numerics import Values
from ...runtime import Pure
from ._tracing import Frozen, Joint, Survey


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OwnPosterior:
    """A `Target`. The model's own unconstrained vector is centre + scale x."""

    joint: Pure = field(metadata={"static": True})
    layout: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})
    row_count: int = field(metadata={"static": True})
    constants: tuple[np.ndarray, ...]
    centre: np.ndarray
    scale: np.ndarray
    of: Literal["x", "values", "likelihood"] = field(default="x", metadata={"static": True})  # whose density it is

    @classmethod
    def unscaled(cls, joint: Frozen, survey: Survey, rows: int) -> "OwnPosterior":
        """In the model's own coordinates."""
        size, layout = sum(map(math.prod, survey.free_shapes.values())), tuple(survey.free_shapes.items())
        return cls(joint.function, layout, max(rows, 1), joint.constants, np.zeros(size), np.ones(size))

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of each site's part of x, in order."""
        return dict(self.layout)

    @property
    def size(self) -> int:
        """The length of x."""
        return len(self.centre)

    @property
    def noise_size(self) -> int:
        """Every parameter is in x."""
        return 0

    def at(self, x: Array) -> Joint:
        """All that the model says there."""
        return self.joint(self.constants, self.centre + self.scale * x)

    def log_density(self, x: Array) -> Array:
        """Up to the sum of log `scale`."""
        joint = self.at(x)
        if self.of == "likelihood":
            return joint.log_likelihood
        return joint.log_density if self.of == "x" else joint.log_density - joint.log_jacobian

    def constrain(self, x: Array) -> Values:
        """The latent and the deterministic sites."""
        return self.at(x).values

    def visit(self, x: Array, noise: Array) -> tuple[Array, Values]:
        """Only x is stored, as deterministic sites may be many, and some of their elements constant."""
        return jax.vmap(self.log_density)(x), {"x": x}


@dataclass(frozen=True)
class OwnLikelihood:
    """A `Likelihood`. The rows hold its constants, by number."""

    function: Pure
    names: tuple[str, ...]
    has_loop: bool = False

    def __call__(self, values: Values, rows: Values) -> Array:
        """Each row's log-likelihood."""
        constants = [rows[str(i)] for i in range(len(rows) - 1)]
        return self.function(constants, {name: values[name] for name in self.names})
