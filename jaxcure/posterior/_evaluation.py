"""The one evaluator: a function of points by rows, with its blocks and its sum inside one program.

The sampler's density calls `evaluate`. So does `pointwise`, whose program knows neither the priors nor the number of
rows, and so serves the screen, the checks of draws, the notes and the criteria, for data of any size.
"""

import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._plan import current_plan
from ..numerics import HostValues, Values, largest_of_lanes, split_up
from ..runtime import Call, Engine, Partial, Polish
from ..samplers import BLOCK, in_blocks
from ._likelihood import CHUNKED_FROM, Likelihood, Rowwise, Uneven, some_rows, weighted

_DRAWS_IN_LANE = 50


def evaluate(function: Callable[[Values, Values], Array], points: Values, rows: Values, summed: bool) -> Array:
    """`function(point, rows)` times the rows' weights, of shape (point, row); or its sum over the rows.

    The points lie along a first axis. A CPU takes the rows in blocks that stay in its cache, and stops at the last one
    of any weight. So rows that only fill up a shape cost it nothing.
    """

    def terms(rows: Values) -> Array:
        return jax.vmap(lambda point: weighted(function(point, rows), rows))(points)

    size, weights = current_plan().rows_in_a_block, rows["weight"]
    if size is None or len(weights) <= 2 * size:
        return terms(rows).sum(1) if summed else terms(rows)

    def step(block: Array, found: Array) -> Array:
        first = jnp.minimum(block * size, len(weights) - size)  # the last block may overlap the one before
        new = terms({name: lax.dynamic_slice_in_dim(a, first, size, -1) for name, a in rows.items()})
        if summed:
            return found + jnp.where(first + np.arange(size, dtype=np.int32) < block * size, 0, new)
        return lax.dynamic_update_slice_in_dim(found, new.astype(found.dtype), first, 1)

    last = largest_of_lanes(jnp.where(weights > 0, np.arange(len(weights), dtype=np.int32), 0).max())
    blank = jnp.zeros((len(next(iter(points.values()))), size if summed else len(weights)))
    found = lax.fori_loop(jnp.int32(0), last // size + 1, step, blank)
    return found.sum(1) if summed else found


def _table(
    rows: Values, points: tuple[Array, Array], likelihood: Likelihood, shapes: tuple[tuple[str, tuple[int, ...]], ...]
) -> Array:
    """The terms at the first `count` rows of x, each of which lays the values of these shapes end to end."""

    def of_block(x: Array, _: Array) -> Array:
        return evaluate(likelihood, jax.vmap(lambda point: split_up(point, dict(shapes)))(x), rows, summed=False)

    x, count = points
    return in_blocks(of_block, x, x[:, :0], count, BLOCK)


def _arguments(engine: Engine, rows: HostValues, x: np.ndarray, first: int) -> tuple[object, ...]:
    """Those of `_table`, in its one shape, for the rows from `first` on. Copies of the last row or point fill it up."""
    count = len(rows["weight"])
    height, width = engine.plan.table_shape(count)
    # Cut first, as `take` would copy the whole of an array that is not contiguous.
    own = {name: a[..., first : first + width].take(np.arange(width), -1, mode="clip") for name, a in rows.items()}
    own["weight"][count - first :] = 0
    return engine.cast((own, (x.take(np.arange(height), 0, mode="clip"), np.int32(len(x)))))


def table_program(
    engine: Engine, likelihood: Likelihood, rows: HostValues, shapes: Mapping[str, tuple[int, ...]], worker: int = 0
) -> Callable[..., Array]:
    """Start compiling the program of `pointwise`, for values of these shapes."""
    function = Partial.of(_table, likelihood=likelihood, shapes=tuple(sorted(shapes.items())))
    example = np.zeros((1, sum(map(math.prod, shapes.values()))))
    return engine.compiled(function, Polish.FULL, *_arguments(engine, rows, example, 0), worker=worker)


def _in_calls(
    engine: Engine,
    likelihood: Rowwise,
    rows: HostValues,
    draws: HostValues,
    take: Callable[[np.ndarray, int, np.ndarray], None],
) -> None:
    """Work out the table in parts of one shape. `take` is given each part's draws, its first row, and its terms."""
    x = np.hstack([np.reshape(draws[name], (len(draws[name]), -1)) for name in sorted(draws)], dtype=float)
    order, row_count = np.arange(len(x)), len(rows["weight"])
    if isinstance(likelihood, Uneven):  # a block's points share the length of their series
        with np.errstate(all="ignore"):
            efforts = likelihood.effort(draws, some_rows(rows))
        order = order if efforts is None else np.argsort(efforts, kind="stable")
    height, width = engine.plan.table_shape(row_count)
    parts = [(first, top) for first in range(0, row_count, width) for top in range(0, len(x), height)]

    def work(worker: int) -> None:
        program = table_program(engine, likelihood, rows, {name: a.shape[1:] for name, a in draws.items()}, worker)
        for first, top in parts[worker :: len(engine.workers)]:
            chosen = order[top : top + height]
            terms = program(*_arguments(engine, rows, x[chosen], first))
            take(chosen, first, np.asarray(terms)[: len(chosen), : row_count - first])

    engine.side_by_side(work, range(min(len(engine.workers), len(parts))))


def _whole(rows: Values, draws: Values, count: Array, likelihood: Likelihood) -> Array:
    def fill(i: Array, table: Array) -> Array:
        return table.at[i].set(weighted(likelihood({name: values[i] for name, values in draws.items()}, rows), rows))

    return lax.fori_loop(0, count, fill, jnp.zeros((len(next(iter(draws.values()))), len(rows["weight"]))))


def pointwise(likelihood: Likelihood, rows: HostValues, draws: HostValues, engine: Engine | None = None) -> np.ndarray:
    """The weighted log-likelihood of shape (draw, row), for parameters with the draws on their first axis."""
    engine, count = engine or Engine(), len(next(iter(draws.values())))
    if isinstance(likelihood, Rowwise):
        table = np.empty((count, len(rows["weight"])))

        def take(chosen: np.ndarray, first: int, terms: np.ndarray) -> None:
            table[chosen, first : first + terms.shape[1]] = terms

        _in_calls(engine, likelihood, rows, draws, take)
        return table
    width = 1 if count == 1 and rows["weight"].size >= CHUNKED_FROM else _DRAWS_IN_LANE  # or one program serves all
    places = np.minimum(np.arange(math.ceil(count / width) * width), count - 1)
    lanes = {name: a[places.reshape(-1, width)] for name, a in draws.items()}
    call = Call(Partial.of(_whole, likelihood=likelihood), rows, lanes, (min(count, width),))
    return engine.call(call).reshape(places.size, -1)[:count]


def summed(likelihood: Likelihood, rows: HostValues, draws: HostValues, engine: Engine | None = None) -> np.ndarray:
    """The sum of `pointwise` over the rows, which never holds the whole table."""
    if not isinstance(likelihood, Rowwise):
        return pointwise(likelihood, rows, draws, engine).sum(1)
    engine, row_count = engine or Engine(), len(rows["weight"])
    width = engine.plan.table_shape(row_count)[1]
    sums = np.zeros((len(next(iter(draws.values()))), math.ceil(row_count / width)))

    @np.errstate(invalid="ignore")
    def take(chosen: np.ndarray, first: int, terms: np.ndarray) -> None:
        sums[chosen, first // width] = terms.sum(1, dtype=float)

    _in_calls(engine, likelihood, rows, draws, take)
    with np.errstate(invalid="ignore"):
        return sums.sum(1)
