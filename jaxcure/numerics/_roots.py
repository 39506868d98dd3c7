"""The root of a rising function."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax


def solved(rising: Callable[[Array], Array], target: Array) -> Array:
    """Where a rising function meets the target, or NaN. The bisection is on the scale of arcsinh, up to about 1,500."""

    def halve(i: Array, t: Array) -> Array:
        return t + jnp.where(rising(jnp.sinh(t)) < target, 4, -4) * 0.5 ** i.astype(t.dtype)

    root = jnp.sinh(lax.fori_loop(0, 60, halve, jnp.zeros_like(target)))
    return jnp.where(jnp.isclose(rising(root), target, 1e-4, 1e-4), root, jnp.nan)
