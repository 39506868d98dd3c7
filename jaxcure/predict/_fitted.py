"""A fit's own survival for rows whose designs are at hand, as its checks and notes need it."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..data import Survivors, Table
from ..models import Predictors
from ..numerics import HostValues
from ..posterior import Job, Problem
from ..results import Description, Record
from ..runtime import Run
from ._populations import parts_of
from ._quantities import log_survival, survival
from ._row_sets import RowSet
from ._running import PredictionRunner, QuantityAt

_NUMBERS_AT_ONCE = 2**20  # rows times draws
_ROWS, _DRAWS = 32, 512  # that stand for the sample and for the posterior


def log_survivals(
    record: Record, designs: HostValues, rows: np.ndarray, times: np.ndarray, is_quick: bool = False
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For a few of the rows at a time: their indices among those, and log S of shape (time, row, draw).

    The times have the shape (time, row). With `is_quick`, a COM-Poisson comes from its table.
    """
    row_set, runner = RowSet(record, designs), PredictionRunner.of(record.draw_count, len(rows))
    for indices in parts_of(len(rows), max(_NUMBERS_AT_ONCE // record.draw_count, 1)):
        asked = QuantityAt(log_survival, np.broadcast_to(times, (len(times), len(rows)))[:, indices].astype(float))
        yield (
            indices,
            runner.each_row(asked, row_set.inputs(rows[indices], asked.times, is_quick), len(indices)).swapaxes(0, 1),
        )


def spread_by_weight(order: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The indices of so many rows, which stand for equal shares of the weight when the rows are taken in this order."""
    return order[np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + 0.5) / count * weights.sum())]


def spaced_draws(record: Record, count: int) -> np.ndarray:
    return np.linspace(0, record.draw_count - 1, count).astype(int)


def _mean_survivals(runner: PredictionRunner, row_set: RowSet, rows: np.ndarray, times: Sequence[float]) -> np.ndarray:
    asked = QuantityAt(survival, np.array(times, float)).roughly()
    return runner.mean(asked, row_set.inputs(rows, asked.times, asked.is_quick), np.ones(len(rows))).value


def sample_survivals(record: Record, times: Sequence[float], outside: Table | None = None) -> np.ndarray:
    """About the survival of the sample, or of those whom some outside rows count, of shape (time, draw)."""
    problem = record.problem
    designs, weights = problem.rows, problem.observed["weight"]
    if outside:
        designs = Predictors.of(problem).new_designs(problem, outside, "fitted")
        weights = Survivors.of(outside).n
    # Sorted by the count's predictor, so that a few rows have the average of all.
    risk = record.values["beta"].mean(0) @ designs["beta"] if "beta" in record.values else weights
    rows = spread_by_weight(np.argsort(risk, kind="stable"), weights, _ROWS)
    row_set = RowSet(record.at(spaced_draws(record, _DRAWS)), designs)
    return _mean_survivals(PredictionRunner.of(_DRAWS, _ROWS), row_set, rows, times)


def start_sample_survivals(description: Description, problem: Problem) -> None:
    """Start compiling its program, which any values of the parameters will do for."""
    if not problem.group_effects:  # whose program depends on the groups that the rows turn out to have
        draws = {name: np.ones((1, 1, *problem.shape(name))) for name in problem.declared}
        record = Record(description, problem, Job.of(1, 1, None, None, "auto", 0, "float64"), Run(draws, {}, {}))
        runner = PredictionRunner.of(_DRAWS, _ROWS)._replace(only_compiles=True)
        _mean_survivals(runner, RowSet(record, problem.rows), np.zeros(_ROWS, int), [1.0])
