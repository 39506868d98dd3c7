"""What a likelihood is, and the pieces that most are made of."""

import math
from typing import Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import HostValues, Values
from ..runtime import Call, Engine, Partial

_FUSED_TERMS = 4  # past this many, a matrix product is quicker
_DRAWS_IN_LANE = 50
ROW_CHUNK, CHUNKED_FROM = 1024, 4096  # rows: a chunk stays in the cache
_LEAST_STEP = 16


class Likelihood(Protocol):
    """A hashable recipe. Every array in `rows` has the data's rows on its last axis."""

    @property
    def has_loop(self) -> bool:
        """Whether a row costs a series or a quadrature, so that few should be evaluated at once."""

    def __call__(self, values: Values, rows: Values) -> Array:
        """Each row's log-likelihood, before weights."""


@runtime_checkable
class Uneven(Protocol):
    """A likelihood that costs much more at some values than at others."""

    def effort(self, values: Values, rows: Values) -> Array | None:
        """A cheap number that rises with the cost, or None if that is even after all. It changes no result."""


def linear(coefficients: Array, design: Array) -> Array:
    """The linear predictor, for a design of shape (terms, rows). A short sum fuses with what follows it."""
    if 0 < len(design) <= _FUSED_TERMS:
        return sum((coefficients[j] * design[j] for j in range(1, len(design))), coefficients[0] * design[0])
    return coefficients @ design


def weighted(values: Array, rows: Values) -> Array:
    """Values times the rows' weights. Rows that only fill up a shape have weight 0."""
    return jnp.where(rows["weight"] > 0, rows["weight"] * values, 0)


def _pointwise(rows: Values, draws: Values, count: Array, likelihood: Likelihood) -> Array:
    def fill(i: Array, table: Array) -> Array:
        return table.at[i].set(likelihood({name: values[i] for name, values in draws.items()}, rows))

    return lax.fori_loop(0, count, fill, jnp.zeros((len(next(iter(draws.values()))), len(rows["weight"]))))


def pointwise(likelihood: Likelihood, rows: HostValues, draws: HostValues) -> np.ndarray:
    """The weighted log-likelihood of shape (draw, row), for parameters with the draws on their first axis."""
    count = len(next(iter(draws.values())))
    width = 1 if count == 1 and rows["weight"].size >= CHUNKED_FROM else _DRAWS_IN_LANE  # or one program serves all
    places = np.minimum(np.arange(math.ceil(count / width) * width), count - 1).reshape(-1, width)
    lanes = {name: a[places] for name, a in draws.items()}
    values = Engine().call(Call(Partial.of(_pointwise, likelihood=likelihood), rows, lanes, (min(count, width),)))
    values = values.reshape(places.size, -1)[:count]
    values[:, rows["weight"] == 0] = 0
    values *= rows["weight"]
    return values


def usual_size(count: int) -> int:
    """The next of a few numbers of rows, so that data sets of about one size share their programs."""
    step = ROW_CHUNK if count >= CHUNKED_FROM else max(2 ** count.bit_length() // 16, _LEAST_STEP)
    return math.ceil(count / step) * step
