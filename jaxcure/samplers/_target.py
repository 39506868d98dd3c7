"""What samplers need of a density, and its evaluation at many points."""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics import Tree, Values, largest_of_lanes

BLOCK = 16  # points whose densities are evaluated at once


class HasDensity(Protocol):
    """A pytree that holds a function on R^d, which can be climbed."""

    def log_density(self, x: Array) -> Array:
        """The log-density at one point, with any noise at 0, up to a constant."""


class Target(HasDensity, Protocol):
    """A density that can be sampled.

    It may be the marginal of one with `noise_size` more coordinates, which are close to independent standard normals.
    A sampler then draws those afresh with each proposal, and fits its proposal to the first d alone.
    """

    @property
    def row_count(self) -> int:
        """How many terms the density sums, as a measure of its cost."""

    @property
    def has_loop(self) -> bool:
        """Whether a row costs a series or a quadrature."""

    @property
    def noise_size(self) -> int:
        """How many coordinates are noise."""

    def log_densities(self, x: Array, noise: Array) -> Array:
        """The log-density at each row of x and of the noise, less that of a standard normal at the noise."""

    def parameters(self, x: Array, noise: Array) -> Values:
        """What a fit stores of each row."""


def noise_of(seeds: Array, size: int) -> Array:
    """A row of standard normal numbers for each seed. The seed 0 gives zeros."""
    if not size:
        return jnp.zeros((len(seeds), 0))
    return (seeds > 0)[:, None] * jax.vmap(lambda seed: jax.random.normal(jax.random.key(seed), (size,)))(seeds)


def in_blocks(function: Callable[[Array, Array], Tree], x: Array, seeds: Array, count: Array, block: int) -> Tree:
    """`function(x, seeds)` on the first `count` rows, a block at a time. The results for later blocks are 0."""
    function, x, seeds = jax.jit(function), x.reshape(-1, block, x.shape[1]), seeds.reshape(-1, block)

    def fill(i: Array, results: Tree) -> Tree:
        return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, i, 0), results, function(x[i], seeds[i]))

    blank = jax.tree.map(lambda a: jnp.zeros((len(x), *a.shape), a.dtype), jax.eval_shape(function, x[0], seeds[0]))
    blocks = largest_of_lanes((count + block - 1) // block)
    results = lax.fori_loop(jnp.zeros_like(blocks), blocks, fill, blank)
    return jax.tree.map(lambda a: a.reshape(seeds.size, *a.shape[2:]), results)
