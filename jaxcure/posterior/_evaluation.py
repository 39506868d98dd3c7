"""The one evaluator: a function of points by rows, with its blocks of rows and their sum or mean inside one program.

Every array of the `rows` has the rows on its last axis, and `rows["weight"]` has their weights. The sampler's density,
the criteria and every prediction call `evaluate`. `_tables.py` runs it on arrays that the host holds.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..numerics import PyTree, largest_of_lanes

Shape = tuple[int, ...]


class Reduction(Protocol):
    """How the results for blocks of rows are put together. Each result has the shape (*shape, row)."""

    def start(self, shape: Shape, block: int, rows: int) -> PyTree:
        """What is known before the first block."""

    def add(self, found: PyTree, new: PyTree, first: ArrayLike, weights: Array) -> PyTree:
        """The same after one more block, which begins at the row `first`."""

    def finish(self, found: PyTree) -> PyTree:
        """The answer."""


class EachRow:
    """No reduction: the shape is (*shape, row)."""

    def start(self, shape: Shape, block: int, rows: int) -> Array:
        return jnp.zeros((*shape, rows))

    def add(self, found: Array, new: Array, first: ArrayLike, weights: Array) -> Array:
        new = jnp.broadcast_to(new, (*found.shape[:-1], len(weights))).astype(found.dtype)
        return lax.dynamic_update_slice_in_dim(found, new, first, -1)

    def finish(self, found: Array) -> Array:
        return found


class WeightedSum:
    """The sum of weight * value, of shape `shape`. A row of weight 0 adds nothing, even if its value is NaN."""

    def start(self, shape: Shape, block: int, rows: int) -> Array:
        return jnp.zeros((*shape, block))

    def add(self, found: Array, new: Array, first: ArrayLike, weights: Array) -> Array:
        return found + jnp.where(weights > 0, weights * new, 0)

    def finish(self, found: Array) -> Array:
        return found.sum(-1)


class Among(NamedTuple):
    """A value that holds among some of a row's people, such as its survivors, and the log of their share."""

    value: Array
    log_share: Array | float = 0.0


class WeightedMean:
    """For results that are `Among`: sum(weight * share * value) / sum(weight * share), and the log of that last sum.

    Both have the shape (*shape, 1). Shares may be far too small for a float, so each is taken relative to the largest
    so far. Where all are 0, the weights alone count.
    """

    def start(self, shape: Shape, block: int, rows: int) -> tuple[Array, Array, Array]:
        return jnp.full((*shape, 1), -jnp.inf), jnp.zeros((*shape, 1)), jnp.zeros((*shape, 1))

    def add(self, found: tuple[Array, ...], new: Among, first: ArrayLike, weights: Array) -> tuple[Array, ...]:
        log_earlier, size, total = found
        log_shares = jnp.where(weights > 0, new.log_share, -jnp.inf)
        log_largest = jnp.maximum(log_earlier, log_shares.max(-1, keepdims=True))
        has_any = log_largest > -jnp.inf
        kept = jnp.where(has_any, jnp.exp(log_earlier - log_largest), 1)
        sizes = weights * jnp.where(has_any, jnp.exp(log_shares - log_largest), 1)
        return (
            log_largest,
            kept * size + sizes.sum(-1, keepdims=True),
            jnp.where(kept > 0, kept * total, 0) + jnp.where(sizes > 0, sizes * new.value, 0).sum(-1, keepdims=True),
        )

    def finish(self, found: tuple[Array, ...]) -> Among:
        log_largest, size, total = found
        return Among(total / size, log_largest + jnp.log(size))


def evaluate(
    function: Callable[[PyTree], PyTree], rows: PyTree, reduction: Reduction, shape: Shape, block: int | None
) -> PyTree:
    """`function(rows)`, of shape (*shape, row), worked out for `block` rows at a time and put together.

    The function holds its points, along the last axis of `shape`. The loop stops at the last row of any weight, so rows
    that only fill up a shape cost nothing. With no `block`, all rows go at once.
    """
    weights, count = rows["weight"], len(rows["weight"])
    if block is None or count <= block:
        return reduction.finish(reduction.add(reduction.start(shape, count, count), function(rows), 0, weights))

    def step(number: Array, found: PyTree) -> PyTree:
        first = jnp.minimum(number * block, count - block)  # the last block may overlap the one before
        own = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, block, -1), rows)
        is_new = first + np.arange(block, dtype=np.int32) >= number * block
        return reduction.add(found, function(own), first, jnp.where(is_new, own["weight"], 0))

    last = largest_of_lanes(jnp.where(weights > 0, np.arange(count, dtype=np.int32), 0).max())
    found = lax.fori_loop(jnp.int32(0), last // block + 1, step, reduction.start(shape, block, count))
    return reduction.finish(found)
