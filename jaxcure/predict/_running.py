"""Running a prediction's program on the evaluator, for some rows and all the draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._plan import Tiling, rounded_up
from ..numerics import PyTree
from ..posterior import OfPoints, PointMatrix, Tabulation
from ..runtime import Engine, Partial, Polish, Report, unreported
from ._programs import Asked, Form, OfDraws, OfRows, Shared, answers, quantiles
from ._readings import Reading, Terms, restricted_mean

MOST_POINTS = 64  # that a program reads at once
_WORTH_POLISHING = 2**15  # rows times draws. With fewer, a quicker program would not repay its compilation.


class Inputs(NamedTuple):
    """All that a program needs for the curves of some rows."""

    form: Form
    draws: OfDraws
    rows: OfRows
    shared: Shared
    efforts: np.ndarray | None  # of the draws
    kept: int  # about how many numbers the curve holds for each draw and row


class Job(NamedTuple):
    """A reading at some times, or with no `reading` the quantiles at some shares; and its `Terms`.

    The points may have the shape (point, row).
    """

    reading: Reading | None
    points: np.ndarray
    given: float = 0.0
    discount_rate: float = 0.0
    years: float = 0.0

    @property
    def times(self) -> np.ndarray:
        """Those at which the curve is read. For a quantile, the last stands for any."""
        return np.append(self.points if self.reading else np.inf, self.given)

    @property
    def is_integral(self) -> bool:
        """Then its quadrature has errors like those of a COM-Poisson's table, which is several times as quick."""
        return self.reading is restricted_mean

    @property
    def room(self) -> int:
        """For points, in its program."""
        return 1 if np.isinf(self.points).all() and len(self.points) == 1 else rounded_up(len(self.points), 8, 8)


class Mean(NamedTuple):
    """The mean over some rows, of shape (..., draw), and the log of the total weight behind it."""

    value: np.ndarray
    log_weight: np.ndarray


@np.errstate(invalid="ignore")
def mean_of(parts: Sequence[Mean]) -> np.ndarray:
    """The mean over all their rows. Where none has any weight, they count alike."""
    values, log_weights = map(np.array, zip(*parts, strict=True))
    shares = special.softmax(np.where(np.isneginf(log_weights).all(0), 0, log_weights), 0)
    return np.where(shares == 0, 0, shares * values).sum(0)


class Runner(NamedTuple):
    """The workers, and the size of the whole prediction, by which its parts all get the same program."""

    engine: Engine
    draws: int
    rows: int

    @classmethod
    def of(cls, draws: int, rows: int) -> "Runner":
        return cls(Engine(), draws, rows)

    def tiling(self, answers: int, kept: int, is_mean: bool) -> Tiling:
        return self.engine.plan.curve_tiling(self.draws, self.rows, answers, kept, is_mean)

    def table(
        self,
        function: OfPoints,
        tiling: Tiling,
        arrays: tuple[PyTree, PyTree, PyTree],
        efforts: np.ndarray | None,
        count: int,
        report: Report = unreported,
    ) -> np.ndarray:
        """The first `count` answers of a function of the draws, the rows and what they share, as (row, answer, draw).

        A mean has two rows: its value, and the log of its weight.
        """
        points, rows, shared = PointMatrix.of(arrays[0]), *arrays[1:]
        tables: dict[int, np.ndarray] = {}

        def take(chosen: np.ndarray, first: int, found: np.ndarray) -> None:
            own = found[:, :count, :, 0] if found.ndim == 4 else found[:count].transpose(2, 0, 1)
            tables.setdefault(first, np.empty((*own.shape[:2], len(points.matrix))))[:, :, chosen] = own

        polish = Polish.FULL if self.draws * self.rows >= _WORTH_POLISHING else Polish.SOME
        Tabulation(self.engine, function, tiling, polish).run(points, rows, shared, take, efforts, report)
        return tables[0] if len(tables) == 1 else np.concatenate([tables[first] for first in sorted(tables)])

    def _read(self, job: Job, inputs: Inputs, weights: np.ndarray, is_mean: bool, report: Report) -> np.ndarray:
        points = job.points.take(np.arange(job.room), 0, mode="clip")
        rows = {"weight": weights, "curves": inputs.rows} | ({"points": points} if points.ndim == 2 else {})
        terms = Terms(np.array(job.given) if job.given else None, np.array(job.discount_rate), np.array(job.years))
        asked = Asked(points[:, 0] if points.ndim == 2 else points, np.array(len(job.points), np.int32), terms)
        if job.reading:
            function = Partial.of(answers, form=inputs.form, reading=job.reading, is_mean=is_mean)
        else:
            function = Partial.of(quantiles, form=inputs.form, is_mean=is_mean)
        tiling = self.tiling(job.room, inputs.kept, is_mean)
        if is_mean:  # its rows all go in one call
            tiling = tiling._replace(call_rows=rounded_up(len(weights), tiling.call_rows))
        arrays = inputs.draws, rows, (inputs.shared, asked)
        return self.table(function, tiling, arrays, inputs.efforts, len(job.points), report)

    def each_row(self, job: Job, inputs: Inputs, rows: int, report: Report = unreported) -> np.ndarray:
        """Of shape (row, point, draw)."""
        return self._read(job, inputs, np.ones(rows), False, report)

    def mean(self, job: Job, inputs: Inputs, weights: np.ndarray, report: Report = unreported) -> Mean:
        """Of shape (point, draw)."""
        return Mean(*self._read(job, inputs, weights, True, report))
