"""Running a prediction's program on the evaluator, for some rows and all the draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._plan import Tiling, rounded_up
from ..numerics import PyTree, filled_to
from ..posterior import OfPoints, PointMatrix, Tabulation
from ..runtime import Engine, Partial, Polish, Report, part_of, unreported
from ._programs import Asked, Form, OfDraws, OfRows, Shared, answers, quantiles
from ._readings import Reading, Terms, cure_fraction, latent_count

MOST_POINTS, _USUAL_POINTS = 64, 8  # that a program reads at once. It takes many only if its curve is costly to build.


class Inputs(NamedTuple):
    """All that a program needs for the curves of some rows."""

    form: Form
    draws: OfDraws
    rows: OfRows
    shared: Shared
    efforts: np.ndarray | None  # of the draws
    kept: int  # about how many numbers the curve holds for each draw and row


class Readout(NamedTuple):
    """A reading at some times, or with no `reading` the quantiles at some shares; and its `Terms`.

    The points may have the shape (point, row).
    """

    reading: Reading | None
    points: np.ndarray
    given: float = 0.0
    discount_rate: float = 0.0
    years: float = 0.0
    is_quick: bool = False  # then a COM-Poisson comes from its table
    polish: Polish = Polish.FULL

    @property
    def times(self) -> np.ndarray:
        """Those at which the curve is read. For a quantile, the last stands for any."""
        return np.append(self.points if self.reading else np.inf, self.given)

    def roughly(self) -> "Readout":
        """For the little that every fit reads, to a few digits. There the time to compile is all that counts."""
        return self._replace(is_quick=True, polish=Polish.NONE)

    def room(self, kept: int = 0) -> int:
        """For points, in its program."""
        if self.reading in (cure_fraction, latent_count):
            return 1
        return MOST_POINTS if kept and len(self.points) > _USUAL_POINTS else _USUAL_POINTS

    def in_chunks(self, size: int) -> list["Readout"]:
        return [self._replace(points=self.points[first : first + size]) for first in range(0, len(self.points), size)]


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
    polish: Polish = Polish.FULL
    only_compiles: bool = False  # then it starts that, and its answers mean nothing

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

        tabulation = Tabulation(self.engine, function, tiling, self.polish)
        if self.only_compiles:
            tabulation.start_compiling(points, rows, shared)
            return np.zeros((2, count, 1))
        tabulation.run(points, rows, shared, take, efforts, report)
        return tables[0] if len(tables) == 1 else np.concatenate([tables[first] for first in sorted(tables)])

    def _read(self, readout: Readout, inputs: Inputs, weights: np.ndarray, is_mean: bool, report: Report) -> np.ndarray:
        if readout.reading:
            function = Partial.of(answers, form=inputs.form, reading=readout.reading, is_mean=is_mean)
        else:
            function = Partial.of(quantiles, form=inputs.form, is_mean=is_mean)
        tiling = self.tiling(room := readout.room(inputs.kept), inputs.kept, is_mean)
        if is_mean:  # its rows all go in one call
            tiling = tiling._replace(call_rows=rounded_up(len(weights), tiling.call_rows))
        terms = Terms(
            np.array(readout.given) if readout.given else None, np.array(readout.discount_rate), np.array(readout.years)
        )
        tables, chunks = [], readout.in_chunks(room)
        for number, chunk in enumerate(chunks):
            points, count = filled_to(chunk.points, room), len(chunk.points)
            rows = {"weight": weights, "curves": inputs.rows} | ({"points": points} if points.ndim == 2 else {})
            asked = Asked(points[:, 0] if points.ndim == 2 else points, np.array(count, np.int32), terms)
            arrays, own_report = (inputs.draws, rows, (inputs.shared, asked)), part_of(report, number, len(chunks))
            tables.append(
                self._replace(polish=readout.polish).table(function, tiling, arrays, inputs.efforts, count, own_report)
            )
        return tables[0] if len(tables) == 1 else np.concatenate(tables, 1)

    def each_row(self, readout: Readout, inputs: Inputs, rows: int, report: Report = unreported) -> np.ndarray:
        """Of shape (row, point, draw)."""
        return self._read(readout, inputs, np.ones(rows), False, report)

    def mean(self, readout: Readout, inputs: Inputs, weights: np.ndarray, report: Report = unreported) -> Mean:
        """Of shape (point, draw)."""
        return Mean(*self._read(readout, inputs, weights, True, report))
