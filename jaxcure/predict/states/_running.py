"""The worths of states for many rows, a part at a time, each on a grid that follows its own curves."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..._plan import FEW_DRAWS, Tiling, rounded_up
from ...numerics import PyTree, padded_to
from ...posterior import PointMatrix, Tabulation
from ...results import Part
from ...runtime import Optimisation, Partial, Progress, part_of
from .. import Population, PredictionRunner
from ._course import Course
from ._programs import CurveForms, Members, PartArrays, bending, worths
from ._worths import FEWEST_CELLS, Schedule, Valuation

ROWS_ON_A_GRID = 32
_FIRST_CELLS, _MOST_HALVINGS = 32, 24
_TOLERANCE = 3e-5  # of a curve's peak, for its distance from a straight line in any cell
_NEGLIGIBLE = 1e-6  # a peak
_TABLES_FOR_A_PART = 3  # about, that a program keeps along the grid


class WorthsRequest(NamedTuple):
    """Worths at some times since the start, and each part's own time at that start."""

    course: Course
    starts: Mapping[Part, float]
    times: np.ndarray
    valuation: Valuation


class _Arrays(NamedTuple):
    """Those of the curves of all parts, for some rows."""

    forms: CurveForms
    draws: list[Members]
    rows: PyTree
    clocks: list[PartArrays]
    efforts: np.ndarray  # of the draws. Like fits go together first, so that a block needs few of them.
    kept: int

    @classmethod
    def of(
        cls, request: WorthsRequest, populations: Sequence[Population], rows: np.ndarray, is_quick: bool
    ) -> "_Arrays":
        forms, draws, of_rows, clocks, keys, kept = [], [], [], [], list[np.ndarray](), 0
        for part, (mixture, row_sets) in zip(request.course.parts, populations, strict=True):
            start, (numbers, indices) = request.starts[part], mixture.sources
            inputs = [row_set.inputs(rows, start + request.times, is_quick) for row_set in row_sets]
            own_indices = [np.where(numbers == number, indices, 0) for number in range(len(inputs))]
            forms.append(tuple(own.form for own in inputs))
            draws.append(Members([_at(own.draws, at) for own, at in zip(inputs, own_indices, strict=True)], numbers))
            of_rows.append([own.rows for own in inputs])
            clocks.append(PartArrays([own.shared for own in inputs], np.array(start)))
            efforts = [own.efforts[at] for own, at in zip(inputs, own_indices, strict=True) if own.efforts is not None]
            keys, kept = [*efforts, *keys, numbers], kept + sum(own.kept for own in inputs)
        return cls(tuple(forms), draws, of_rows, clocks, np.argsort(np.lexsort(keys)), kept)


def _at(draws: PyTree, indices: np.ndarray) -> PyTree:
    return jax.tree.map(lambda a: a[indices], draws)


def _grid(
    runner: PredictionRunner, request: WorthsRequest, populations: Sequence[Population], rows: np.ndarray
) -> np.ndarray:
    """A grid through the times. Its cells are halved until, in a few draws, every curve is all but straight in each."""
    arrays = _Arrays.of(request, populations, rows, is_quick=True)
    pilots = [_at(own, mixture.spread(FEW_DRAWS)) for own, (mixture, _) in zip(arrays.draws, populations, strict=True)]
    points, of_rows = PointMatrix.of(pilots), {"weight": np.ones(len(rows)), "curves": arrays.rows}
    function = Partial.of(bending, course=request.course, forms=arrays.forms, least_peak=_NEGLIGIBLE)
    width = ROWS_ON_A_GRID if runner.rows > 1 else 1
    tabulation = Tabulation(runner.engine, function, Tiling(FEW_DRAWS, width, FEW_DRAWS, width), Optimisation.MEDIUM)

    grid = np.union1d(np.linspace(0, request.times.max() or 1, _FIRST_CELLS + 1), request.times)
    rate = 0.0 if request.valuation.rates is None else request.valuation.rates.max()
    of_curves: list[np.ndarray] = []
    for _ in range(_MOST_HALVINGS):
        shares = np.append(1 / 8, np.full(len(grid) - 2, 1 / 2))  # a curve may start as a power of the time
        inner, cells = grid[:-1] + shares * np.diff(grid), len(shares)
        finer = padded_to(np.insert(grid, np.arange(1, len(grid)), inner), 2 * rounded_up(cells, 2 * FEWEST_CELLS) + 1)
        shared = arrays.clocks, finer, np.array(cells, np.int32)
        tabulation.run(points, of_rows, shared, lambda _, __, own: of_curves.append(own[:, 0, 0]))
        discounts, within = (np.exp(-rate * times) for times in (grid, inner))
        of_discount = np.abs(within - discounts[:-1] - shares * np.diff(discounts))
        if not (is_bent := np.fmax(of_curves.pop()[:cells], of_discount) > _TOLERANCE).any():
            break
        grid = np.union1d(grid, inner[is_bent])
    return grid


def worths_of(
    runner: PredictionRunner,
    request: WorthsRequest,
    populations: Sequence[Population],
    rows: np.ndarray,
    weights: np.ndarray | None,
    on_progress: Progress,
) -> Iterator[np.ndarray]:
    """For up to `ROWS_ON_A_GRID` rows, a few at a time: the answers of `worths`, of shape (row, answer, draw).

    With weights there is one row, their mean. An integral takes a COM-Poisson from its table, as an area does.
    """
    course, grid = request.course, _grid(runner, request, populations, rows)
    schedule = Schedule.of(course, grid, np.searchsorted(grid, request.times), request.valuation)
    worth_count = len(request.valuation.values)
    is_quick, is_mean = request.valuation.rates is not None, weights is not None
    arrays = _Arrays.of(request, populations, rows, is_quick)
    kept = arrays.kept + len(schedule.grid) * _TABLES_FOR_A_PART * len(course.parts)
    tiling = runner._replace(rows=min(runner.rows, 16)).tiling(len(schedule.indices) * worth_count, kept, is_mean)
    size = max(ROWS_ON_A_GRID, tiling.block_rows) if is_mean else tiling.block_rows
    function = Partial.of(worths, course=course, forms=arrays.forms, is_mean=is_mean)
    for first in range(0, len(rows), size):
        own = {"weight": np.ones(len(rows)) if weights is None else weights, "curves": arrays.rows}
        own = jax.tree.map(lambda a, first=first: a[..., first : first + size], own)
        given, count = (arrays.draws, own, (arrays.clocks, schedule)), 1 + len(request.times) * worth_count
        part_progress = part_of(on_progress, first // size, math.ceil(len(rows) / size))
        found = runner.table(function, tiling._replace(call_rows=size), given, arrays.efforts, count, part_progress)
        yield found[:1] if is_mean else found
