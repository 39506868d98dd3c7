"""States as programs of the evaluator: their worths, and how far a grid falls short of following their curves."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics import Numbers, PyTree
from ...posterior import Conditional, Shape
from .. import CurveBlock, CurveForm, DrawArrays, SharedArrays, over_rows
from ._course import Course, Rises, rise_between
from ._worths import Schedule, in_full_shape, joined, walk

CurveForms = tuple[tuple[CurveForm, ...], ...]  # for each part of a course, those of the fits that it is an average of


class Members(NamedTuple):
    """A part's draws: the arrays of each of its fits, and which of them each draw is of."""

    draws: list[DrawArrays]
    numbers: Numbers


class PartArrays(NamedTuple):
    """What the curves of a part share, and its own time at the grid's 0."""

    shared: list[SharedArrays]
    start: Numbers


def _log_survivals(fits: Sequence[CurveBlock], numbers: Array, times: Array, count: Array, shape: Shape) -> Array:
    """Of shape (time, draw, row). A fit is passed over if no draw of the block is its own."""
    if len(fits) == 1:
        return fits[0].log_survivals(times, count, shape)
    table = jnp.zeros((1, 1, 1))
    for number, fit in enumerate(fits):
        own, is_own = jax.jit(partial(fit.log_survivals, times, count, shape)), (numbers == number)[:, None]
        found = lax.cond(is_own.any(), own, partial(jnp.zeros, jax.eval_shape(own).shape))
        table = jnp.where(is_own, found, table)
    return table


def _rises(
    course: Course,
    forms: CurveForms,
    draws: list[Members],
    rows: PyTree,
    clocks: list[PartArrays],
    grid: Array,
    cells: Array,
) -> Callable[[Array], Rises]:
    """The function from a cell's number to each part's rise in it."""
    shape, tables = (len(draws[0].numbers), len(rows["weight"])), {}
    for part, own_forms, members, own_rows, clock in zip(
        course.parts, forms, draws, rows["curves"], clocks, strict=True
    ):
        fits = list(map(CurveBlock, own_forms, members.draws, own_rows, clock.shared))
        tables[part] = _log_survivals(fits, jnp.asarray(members.numbers), grid + clock.start, cells + 1, shape)
    return lambda cell: {part: rise_between(table[cell], table[cell + 1]) for part, table in tables.items()}


def worths(
    draws: list[Members],
    rows: PyTree,
    shared: tuple[list[PartArrays], Schedule],
    block: int,
    *,
    course: Course,
    forms: CurveForms,
    is_mean: bool,
) -> Array:
    """Whether the fits contradict each other, and then each worth at each time: of shape (answer, draw, row)."""
    clocks, schedule = shared
    shape = (1 + len(schedule.indices) * len(schedule.valuation.values), len(draws[0].numbers))

    def of_block(own: PyTree) -> Conditional:
        rises_in = _rises(course, forms, draws, own, clocks, jnp.asarray(schedule.grid), jnp.asarray(schedule.cells))
        stays, has_crossed = walk(course, rises_in, schedule)
        found = joined(course, stays, schedule)
        found, has_crossed = jnp.broadcast_arrays(found.reshape(-1, *found.shape[2:]), has_crossed)
        return Conditional(jnp.concatenate([has_crossed[:1], found]))

    return over_rows(of_block, rows, shape, block, is_mean)


def bending(
    draws: list[Members],
    rows: PyTree,
    shared: tuple[list[PartArrays], Array, Array],
    block: int,
    *,
    course: Course,
    forms: CurveForms,
    least_peak: float,
) -> Array:
    """For each cell: the largest distance of any curve from a straight line, as a share of that curve's peak.

    The grid has a point within each cell, at which the distance is taken. All the draws and rows are one block, and
    each row counts at its mean over the draws. The result has the shape (cell, 1, 1).
    """
    clocks, grid, cells = shared
    rises_in = _rises(course, forms, draws, rows, clocks, grid, 2 * cells)

    def step(cell: Array, state: PyTree) -> PyTree:
        left, distances, peaks = state
        middle, _ = course.step(left, rises_in(2 * cell))
        right, _ = course.step(middle, rises_in(2 * cell + 1))
        share = (grid[2 * cell + 1] - grid[2 * cell]) / (grid[2 * cell + 2] - grid[2 * cell])
        own = jax.tree.map(lambda a, b, c: jnp.abs(b - a - share * (c - a)).mean(0), left, middle, right)
        peaks = jax.tree.map(lambda a, b, c: jnp.maximum(a, jnp.maximum(b.mean(0), c.mean(0))), peaks, middle, right)
        return right, jax.tree.map(lambda a, b: a.at[cell].set(b), distances, own), peaks

    first = in_full_shape(lambda carried: course.step(carried, rises_in(jnp.int32(0)))[0], course.at_start())
    distances = jax.tree.map(lambda a: jnp.zeros((len(grid) // 2, a.shape[1])), first)
    peaks = jax.tree.map(lambda a: jnp.maximum(a.mean(0), least_peak), first)
    _, distances, peaks = lax.fori_loop(jnp.int32(0), cells, step, (first, distances, peaks))
    shares = jax.tree.leaves(jax.tree.map(lambda a, b: (a / b).max(1), distances, peaks))
    return jnp.stack(shares).max(0)[:, None, None]
