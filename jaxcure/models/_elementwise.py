"""JAX functions over NumPy arrays of any size. They run in chunks of one shape, so each compiles once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ..sampling._engine import Call, Engine
from ._posterior import Likelihood, Values

_CHUNK, _CHUNKS_IN_LANE, _DRAWS_IN_LANE = 1024, 16, 50


@dataclass(frozen=True)
class _Mapped:
    function: Callable[..., Any]

    def __call__(self, _: Any, lane: tuple[Array, ...]) -> Any:
        return lax.map(lambda arguments: self.function(*arguments), lane)


def elementwise_call(function: Callable[..., Any], *arrays: Any) -> Call:
    """The call that `elementwise` makes."""
    arrays = np.broadcast_arrays(*(np.asarray(array, float) for array in arrays))
    spare = -arrays[0].size % (_CHUNKS_IN_LANE * _CHUNK)
    lanes = tuple(np.pad(array.ravel(), (0, spare), "edge").reshape(-1, _CHUNKS_IN_LANE, _CHUNK) for array in arrays)
    return Call(_Mapped(function), (), lanes)


def elementwise(function: Callable[..., Any], *arrays: Any) -> Any:
    """A hashable elementwise function of broadcast arrays, in float64."""
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    results = Engine().call(elementwise_call(function, *arrays))
    return jax.tree.map(lambda a: a.ravel()[: int(np.prod(shape))].reshape(shape), results)


@dataclass(frozen=True)
class _Pointwise:
    likelihood: Likelihood

    def __call__(self, rows: Values, draws: Values) -> Array:
        return lax.map(lambda values: self.likelihood(values, rows), draws)


def pointwise(likelihood: Likelihood, rows: Values, draws: Values) -> np.ndarray:
    """The weighted log-likelihood of shape (draw, row), for parameters with the draws on their first axis."""
    count = len(next(iter(draws.values())))
    width = 1 if count == 1 else _DRAWS_IN_LANE
    places = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    values = Engine().call(Call(_Pointwise(likelihood), rows, {name: a[places] for name, a in draws.items()}))
    values = values.reshape(places.size, -1)[:count]
    values[:, rows["weight"] == 0] = 0
    values *= rows["weight"]
    return values
