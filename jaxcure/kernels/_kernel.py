"""The kernel protocol, and the Metropolis decision that most kernels share."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics import PyTree

Position = dict[str, Array]
Density = Callable[[Position], Array]
Sites = str | Sequence[str] | None


class Kernel(NamedTuple):
    """A Markov transition. A state is a NamedTuple with a `position`, a dict of the sites' values.

    - `init(position) -> state`
    - `step(key, state) -> (state, info)`; the scalars in `info` become sampler statistics.
    - `adapt(state, info, i, total) -> state` follows step `i` of the `total` in warm-up, and no other.
    - `refresh(state, position) -> state` takes in a position that another kernel moved, and keeps what was
      tuned. Without it `compose` calls `init`.

    >>> walk = jc.kernels.random_walk(lambda p: -p["x"] ** 2 / 2)
    >>> untuned = jc.kernels.Kernel(walk.init, walk.step)
    >>> state, info = untuned.step(jax.random.key(0), untuned.init({"x": 0.0}))
    >>> list(state.position)
    ['x']
    """

    init: Callable[[Position], PyTree]
    step: Callable[[Array, PyTree], tuple[PyTree, PyTree]]
    adapt: Callable[[PyTree, PyTree, Array, Array], PyTree] | None = None
    refresh: Callable[[PyTree, Position], PyTree] | None = None
    name: str = ""


class State(NamedTuple):
    position: Position
    log_density: Array


class Info(NamedTuple):
    acceptance_rate: Array
    nan_proposals: Array


def decide(uniform: Array, log_ratio: Array) -> tuple[Array, Info]:
    """Accept each element with probability min(1, exp(log_ratio)), given uniforms on [0, 1)."""
    invalid = jnp.isnan(log_ratio)
    probability = jnp.where(invalid, 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    return uniform < probability, Info(probability.mean(), invalid.sum(dtype=jnp.int32))


def hastings(proposed: Array, current: Array | float, correction: Array | float = 0.0) -> Array:
    """The log acceptance ratio. Zero density is a plain rejection, whatever the correction; infinite density is NaN."""
    ratio = jnp.where(proposed == jnp.inf, jnp.nan, proposed - current + correction)
    return jnp.where(proposed == -jnp.inf, -jnp.inf, ratio)


def as_arrays(position: Position) -> Position:
    """The position with strongly typed arrays, as a loop's carry needs."""
    return {name: jnp.asarray(value, jnp.asarray(value).dtype) for name, value in position.items()}


def name_of(sites: Sites) -> str:
    return sites if isinstance(sites, str) else "_".join(sites or ())
