"""What samplers need of a density, and its evaluation at many points."""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics import Tree, Values, largest_of_lanes

BLOCK = 16  # points whose densities are evaluated at once
Densities = Callable[[Array, Array], Array]  # from rows of x, and of the noise or its seeds, to their log-densities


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

    def efforts(self, x: Array) -> Array | None:
        """For each row of x, a cheap number that rises with its density's cost; None if that is even."""

    def parameters(self, x: Array, noise: Array) -> Values:
        """What a fit stores of each row."""


def noise_of(seeds: Array, size: int) -> Array:
    """A row of standard normal numbers for each seed. The seed 0 gives zeros."""
    if not size:
        return jnp.zeros((len(seeds), 0))
    return (seeds > 0)[:, None] * jax.vmap(lambda seed: jax.random.normal(jax.random.key(seed), (size,)))(seeds)


def in_blocks(function: Callable[[Array, Array], Tree], x: Array, noise: Array, count: Array, block: int) -> Tree:
    """`function` of the first `count` rows of x and of the noise or its seeds, a block at a time. The rest get 0."""
    function, size = jax.jit(function), len(x)
    x, noise = (a.reshape(size // block, block, *a.shape[1:]) for a in (x, noise))

    def fill(i: Array, results: Tree) -> Tree:
        return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, i, 0), results, function(x[i], noise[i]))

    blank = jax.tree.map(lambda a: jnp.zeros((len(x), *a.shape), a.dtype), jax.eval_shape(function, x[0], noise[0]))
    blocks = largest_of_lanes((count + block - 1) // block)
    results = lax.fori_loop(jnp.zeros_like(blocks), blocks, fill, blank)
    return jax.tree.map(lambda a: a.reshape(size, *a.shape[2:]), results)


def where_needed(densities: Densities, x: Array, noise: Array, needed: Array, efforts: Array | None = None) -> Array:
    """The log-densities at the rows that are `needed`. Those go first, so that no block is spent on others.

    Points that go at once share the length of their series, so they go in order of their `efforts`. Under `vmap`, that
    also makes the slow points of all lanes coincide.
    """
    places = jnp.arange(len(x), dtype=jnp.int32)
    if efforts is None:
        rank = jnp.cumsum(needed, dtype=jnp.int32) - 1
        order = jnp.zeros_like(places).at[jnp.where(needed, rank, len(x))].set(places, mode="drop")
    else:
        _, order = lax.sort_key_val(jnp.where(needed, jnp.nan_to_num(efforts), jnp.inf), places)
        rank = places.at[order].set(places)
        order = jnp.where(needed[order], order, order[0])
    return in_blocks(densities, x[order], noise[order], needed.sum(dtype=jnp.int32), BLOCK)[rank].astype(x.dtype)


def seeded_densities(target: Target, x: Array, seeds: Array, needed: Array) -> Array:
    """The target's log-densities at the rows that are `needed`, each with the noise of its seed."""

    def of_block(x: Array, seeds: Array) -> Array:
        return target.log_densities(x, noise_of(seeds, target.noise_size))

    return where_needed(of_block, x, seeds, needed, target.efforts(x))
