"""Helpers for code that JAX traces."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._constants import fresh_constants
from ._types import Tree, choose


@jax.custom_batching.custom_vmap
def largest_of_lanes(count: Array) -> Array:
    """The count, or under `vmap` the largest of all lanes. A loop with one bound for all need not mask its buffers."""
    return count


largest_of_lanes.def_vmap(lambda _, __, count: (largest_of_lanes(count.max(0)), False))


@contextmanager
def usual_tracing() -> Iterator[None]:
    """Default rules for mixing ranks and types, whatever the user has set or traced. It also serves as a decorator.

    Matrix products keep all their digits, unless the user has asked JAX for fewer. A GPU's default for float32 is TF32,
    with three digits.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"),
        fresh_constants(),
    ):
        yield


@jax.custom_batching.custom_vmap
def _in_own_lane(condition: Array) -> Array:
    """A condition that holds in some lane. Without `vmap` there is only one, so the compiler is told that it holds."""
    return jnp.bool(True)


_in_own_lane.def_vmap(lambda _, __, condition: (condition, True))


def when(condition: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """The changed state if the condition holds. Under `vmap` the change is skipped if no lane needs it."""

    def changed() -> Tree:
        return choose(_in_own_lane(condition), change(state), state)

    return lax.cond(largest_of_lanes(condition), changed, lambda: state)
