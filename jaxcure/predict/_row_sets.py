"""From a fit and a table of rows to the arrays from which a program builds their curves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._plan import rounded_up
from ..data import Subjects, Table, cells_of
from ..effects import Nodes, own_groups, pilot_indices, refined_nodes, variance_terms
from ..models import Predictors
from ..models.cure import (
    Background,
    FixedTimes,
    agreed_unit,
    context_of,
    curve_arrays,
    last_time,
    likelihood_of,
    quick_laws,
)
from ..numerics import HostValues, padded_to
from ..posterior import efforts_of
from ..results import Record
from ._other_causes import TableHazard
from ._programs import CurveForm, DrawArrays, FitArrays, RowArrays, SharedArrays
from ._quantities import survival
from ._running import CurveInputs, PredictionRunner, QuantityAt

_PILOT_TIMES = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.6, 1, 3, np.inf])  # over the follow-up
_FEWEST_GROUPS, _FEWEST_NODES = 16, 1024  # that a program has room for
_FAR = 10_000  # years. Nothing is read of a life table after it.
_KEPT_BY_A_PANEL, _USUAL_BENDS = 10, 64  # numbers, for a hazard that is integrated


def background_of(record: Record) -> Background | None:
    """The life table of its curve, with any mortality ratio in its rates."""
    if (others := record.adjustments.other_causes) is None:
        return context_of(record.problem).background
    cells = cells_of(others.table)
    return Background(cells._replace(rates=others.ratio * cells.rates), others.time_unit)


def has_other_deaths(record: Record) -> bool:
    """Whether its curve has a life table, or its fit a background hazard."""
    return likelihood_of(record.problem).background or record.adjustments.other_causes is not None


def unit_of(record: Record) -> str | None:
    """The unit of a fit's times, if it is known."""
    others = record.adjustments.other_causes
    return others.time_unit if others else context_of(record.problem).time_unit


def unit_of_all(records: Sequence[Record], given: str | None) -> str | None:
    """The unit that these fits know, or else the given one. The two must agree."""
    return agreed_unit(next(filter(None, map(unit_of, records)), None), given)


class CurveOptions(NamedTuple):
    """The options that decide a row's curve."""

    all_cause: bool = False
    effects: str = "fitted"
    seed: int = 0
    waning: tuple[float, float] | None = None  # its start and its end


class Pool(NamedTuple):
    """Subjects who share a row of the design, and so a curve, though they differ in their life table.

    For each it has the subject's index, the row that it shares, and its weight.
    """

    members: np.ndarray
    rows: np.ndarray
    weights: np.ndarray


class RowSet(NamedTuple):
    """The rows that one fit predicts for, as its designs. A contrast has a row set for each of its two settings.

    If an effect wanes, `reference` has the designs of the same rows at the reference's values.
    """

    record: Record
    rows: HostValues
    curve_options: CurveOptions = CurveOptions()
    reference: HostValues | None = None
    subjects: Subjects | None = None  # for survival from all causes
    nodes: Nodes | None = None  # if the effects are averaged over

    @classmethod
    def of(cls, record: Record, tables: Sequence[Table], curve_options: CurveOptions) -> "RowSet":
        """`tables` has the rows, and under waning also the rows at the reference's values."""
        problem, predictors = record.problem, Predictors.of(record.problem)
        background = background_of(record) if curve_options.all_cause else None
        rows, *others = (predictors.new_designs(problem, table, curve_options.effects) for table in tables)
        differing = (
            arrays
            for arrays in others
            if not all(np.array_equal(rows.get(k, ()), arrays.get(k, ())) for k in rows | arrays)
        )
        subjects = background.cells.subjects(tables[0]) if background else None
        nodes = _nodes_for(record, rows) if curve_options.effects == "average" and problem.group_effects else None
        return cls(record, rows, curve_options, next(differing, None), subjects, nodes)

    @property
    def designs(self) -> list[np.ndarray]:
        return [*self.rows.values(), *(self.reference or {}).values()]

    @property
    def is_floored(self) -> bool:
        others = self.record.adjustments.other_causes
        return self.subjects is not None and others is not None and others.is_floor

    def _of_fit(self, designs: HostValues, indices: np.ndarray) -> tuple[FitArrays, FitArrays]:
        """The fit's arrays: those of its draws, and those of the rows at these indices."""
        problem, values = self.record.problem, self.record.values
        groupings, rows = likelihood_of(problem).groupings, _at(designs, indices)
        of_draws, of_rows = curve_arrays(problem, values, rows)
        if self.curve_options.effects in ("fitted", "new"):
            effects, groups = own_groups(problem, groupings, values, rows, self.record.seed_of(self.curve_options.seed))
            for name, draws in effects.items():
                of_draws[name] = padded_to(draws, rounded_up(draws.shape[1], _FEWEST_GROUPS), 1)
            of_rows |= groups
        variances = variance_terms(problem, groupings if self.nodes else (), values, rows)
        return FitArrays(of_draws, variances[0]), FitArrays(of_rows, variances[1])

    def _expected(self, indices: np.ndarray, times: np.ndarray, pool: Pool | None) -> TableHazard | None:
        """The life table's hazard for the rows at these indices, if its deaths count."""
        if self.subjects is None or (background := background_of(self.record)) is None:
            return None
        subjects = Subjects(*(part[pool.members if pool else indices] for part in self.subjects))
        if pool:
            return TableHazard.pooled(background, subjects, pool.rows, pool.weights, times)
        return TableHazard.of_each(background, subjects, times.max())

    def _padded_nodes(self) -> HostValues | None:
        if self.nodes is None:
            return None
        spare = (0, rounded_up(len(self.nodes.weights), _FEWEST_NODES, 16) - len(self.nodes.weights))
        return {"weight": np.pad(self.nodes.weights, spare), "z": np.pad(self.nodes.points.T, [(0, 0), spare])}

    def inputs(self, indices: np.ndarray, times: np.ndarray, is_quick: bool, pool: Pool | None = None) -> CurveInputs:
        """The arrays for the curves of the rows at these `indices`, which will be read up to the last of the `times`.

        With `is_quick`, a COM-Poisson comes from its table. With a `pool`, each row stands for several subjects.
        """
        record, problem = self.record, self.record.problem
        likelihood, designs = likelihood_of(problem), [self.rows, *([self.reference] if self.reference else [])]
        of_draws, of_rows = zip(*(self._of_fit(arrays, indices) for arrays in designs), strict=True)
        each_laws = {quick_laws(problem, record.values, arrays) for arrays in designs} if is_quick else set()
        laws = each_laws.pop() if len(each_laws) == 1 else likelihood.laws
        form = CurveForm(
            laws, likelihood.groupings if self.curve_options.effects in ("fitted", "new") else (), self.is_floored
        )

        background = background_of(record)
        times = np.minimum(times, _FAR / background.years) if background else times
        expected = self._expected(indices, times, pool)
        constant = [np.log(ratio.draws) for ratio in record.adjustments.ratios if not ratio.waning]
        waning = [ratio for ratio in record.adjustments.ratios if ratio.waning]
        draws = DrawArrays(*of_draws)._replace(
            log_ratio=np.sum(constant, 0) if constant else None,
            waning_log_ratios=np.log([ratio.draws for ratio in waning]).T if waning else None,
        )
        shared = SharedArrays(
            FixedTimes.of(problem),
            np.log(times.max() or 1.0),
            np.array(self.curve_options.waning) if self.reference else None,
            np.array([ratio.waning for ratio in waning]) if waning else None,
            self._padded_nodes(),
        )
        panels = _USUAL_BENDS * (bool(self.reference) + bool(waning) + self.is_floored)
        panels += len(expected.totals) if expected and self.is_floored else 0
        panels += self.nodes is not None  # the sums over them count as one
        efforts = efforts_of(
            replace(likelihood, laws=laws), {"weight": indices} | _at(self.rows, indices), record.values
        )
        return CurveInputs(
            form, draws, RowArrays(*of_rows)._replace(expected=expected), shared, efforts, _KEPT_BY_A_PANEL * panels
        )


def _at(rows: HostValues, indices: np.ndarray) -> HostValues:
    return {name: a[..., indices] for name, a in rows.items()}


def _nodes_for(record: Record, rows: HostValues) -> Nodes:
    """A quadrature over the effects that is fine enough for these rows' survival."""
    problem, groupings = record.problem, likelihood_of(record.problem).groupings
    draws, indices = pilot_indices(problem, groupings, rows, record.values)
    pilot = RowSet(record.at(draws), rows, CurveOptions(effects="average"))
    asked = QuantityAt(survival, _PILOT_TIMES * last_time(problem))
    runner = PredictionRunner.of(len(draws), len(indices))

    def mean_at(nodes: Nodes) -> np.ndarray:
        return runner.each_row(
            asked, pilot._replace(nodes=nodes).inputs(indices, asked.times, is_quick=True), len(indices)
        )

    return refined_nodes(len({grouping.predictor for grouping in groupings}), mean_at)
