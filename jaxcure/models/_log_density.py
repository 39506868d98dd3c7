"""A model's posterior for other people's samplers."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arguments import one_of
from ._posterior import Posterior, Values

_log_density, _constrain = jax.jit(Posterior.log_density), jax.jit(Posterior.constrain)


def _x64_is_on() -> bool:
    return jnp.result_type(float) == np.float64


class LogDensity:
    """A pure function of an unconstrained position: a dict shaped as `initial_position`, or one flat vector.

    Positions are in whitened coordinates, and the Jacobian is included. `constrain` gives the parameters.
    """

    def __init__(self, posterior: Posterior, start: np.ndarray, precision: str) -> None:
        self._dtype = np.dtype(one_of("precision", precision, ["float64", "float32"]))
        self._posterior = jax.tree.map(lambda a: a.astype(self._dtype) if a.dtype.kind == "f" else a, posterior)
        self.size = posterior.size
        self.initial_position = {s.name: start[posterior.slices[s.name]].reshape(s.shape) for s in posterior.sites}

    def _apply(self, function: Any, position: Any) -> Any:
        wide, traced = self._dtype == np.float64, any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(position))
        if wide and traced and not _x64_is_on():
            raise ValueError(
                "this density computes in float64, but JAX is tracing it in float32. Call "
                "jax.config.update('jax_enable_x64', True) first, or ask log_density for precision='float32'."
            )
        with jax.enable_x64(_x64_is_on() if traced else bool(wide)):
            parts = [position[name] for name in self.initial_position] if isinstance(position, Mapping) else [position]
            x = jnp.concatenate([jnp.asarray(part, self._dtype).ravel() for part in parts])
            if len(x) != self.size:
                raise ValueError(f"position has {len(x)} numbers, but the model has {self.size}")
            return function(self._posterior, x)

    def __call__(self, position: Any) -> Array:
        """The log posterior density, up to a constant."""
        return self._apply(_log_density, position)

    def constrain(self, position: Any) -> Values:
        """The parameters at a position, on the scale of the user's columns."""
        return self._apply(_constrain, position)
