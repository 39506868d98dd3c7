"""JAX functions over NumPy arrays of any size. They run in chunks of one shape, so no size needs its own program."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..numerics import PyTree
from ._compiled import Partial, Polish
from ._engine import Call, Engine

_CHUNK, _CHUNKS_IN_LANE = 1024, 16  # a chunk stays in the cache, and a lane is worth handing to a thread
_CHUNK_ON_ACCELERATOR = 2**16


def _mapped(_: None, lane: tuple[Array, ...], function: Callable[..., object]) -> PyTree:
    # A result that depends on no argument comes as a scalar.
    return lax.map(lambda chunk: jax.tree.map(lambda a: jnp.broadcast_to(a, chunk[0].shape), function(*chunk)), lane)


def elementwise(function: Callable[..., object], *arrays: ArrayLike) -> PyTree:
    """A hashable elementwise function of broadcast arrays, in float64."""
    alike, engine = np.broadcast_arrays(*(np.asarray(array, float) for array in arrays)), Engine()
    shape = (1, _CHUNK_ON_ACCELERATOR) if engine.plan.is_accelerator else (_CHUNKS_IN_LANE, _CHUNK)
    spare = -alike[0].size % math.prod(shape)
    flat = (np.pad(array.ravel(), (0, spare), "edge") if spare else array for array in alike)
    lanes = tuple(array.reshape(-1, *shape) for array in flat)
    # On a CPU, one lane takes far less time than its compilation.
    polish = Polish.FULL if len(lanes[0]) > 1 or engine.plan.is_accelerator else Polish.SOME
    one_lane = Call(Partial.of(_mapped, function=function), (), tuple(a[:1] for a in lanes), polish=polish)
    results = engine.started(one_lane)(lanes)
    return jax.tree.map(lambda a: a.ravel()[: alike[0].size].reshape(alike[0].shape), results)
