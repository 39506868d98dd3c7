"""From a fit and a table of rows to the arrays of their curves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._plan import rounded_up
from ..data import Subjects, Table, cells_of
from ..effects import Nodes, own_groups, pilot_places, refined_nodes, variance_terms
from ..models import Predictors
from ..models.cure import (
    Background,
    Landmarks,
    agreed_unit,
    context_of,
    curve_arrays,
    last_time,
    likelihood_of,
    quick_laws,
)
from ..numerics import HostValues, filled_to
from ..posterior import efforts_of
from ..results import Record
from ._other_causes import Expected
from ._programs import Form, OfDraws, OfFit, OfRows, Shared
from ._readings import survival
from ._running import Inputs, Readout, Runner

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
    """That of its times, if it is known."""
    others = record.adjustments.other_causes
    return others.time_unit if others else context_of(record.problem).time_unit


def unit_of_all(records: Sequence[Record], given: str | None) -> str | None:
    """The unit that these fits know, or else the given one. The two must agree."""
    return agreed_unit(next(filter(None, map(unit_of, records)), None), given)


class Viewpoint(NamedTuple):
    """The options that decide a row's curve."""

    all_cause: bool = False
    effects: str = "fitted"
    seed: int = 0
    waning: tuple[float, float] | None = None  # its start and its end


class Pool(NamedTuple):
    """Subjects who share rows, whatever their ages: their places, the row of each, and their weights."""

    members: np.ndarray
    rows: np.ndarray
    weights: np.ndarray


class Side(NamedTuple):
    """A fit's rows under one setting of a contrast. If they wane, `reference` has the designs that they pass into."""

    record: Record
    rows: HostValues
    view: Viewpoint = Viewpoint()
    reference: HostValues | None = None
    subjects: Subjects | None = None  # for survival from all causes
    nodes: Nodes | None = None  # if the effects are averaged over

    @classmethod
    def of(cls, record: Record, tables: Sequence[Table], view: Viewpoint) -> "Side":
        """`tables` has the rows, and under waning also the rows at the reference's values."""
        problem, predictors = record.problem, Predictors.of(record.problem)
        background = background_of(record) if view.all_cause else None
        rows, *others = (predictors.new_designs(problem, table, view.effects) for table in tables)
        differing = (
            own for own in others if not all(np.array_equal(rows.get(k, ()), own.get(k, ())) for k in rows | own)
        )
        subjects = background.cells.subjects(tables[0]) if background else None
        nodes = _nodes_for(record, rows) if view.effects == "average" and problem.effects else None
        return cls(record, rows, view, next(differing, None), subjects, nodes)

    @property
    def designs(self) -> list[np.ndarray]:
        return [*self.rows.values(), *(self.reference or {}).values()]

    @property
    def is_floored(self) -> bool:
        others = self.record.adjustments.other_causes
        return self.subjects is not None and others is not None and others.is_floor

    def _of_fit(self, designs: HostValues, places: np.ndarray) -> tuple[OfFit, OfFit]:
        """The fit's arrays: those of its draws, and those of the rows at these places."""
        problem, values = self.record.problem, self.record.values
        groupings, rows = likelihood_of(problem).groupings, _at(designs, places)
        of_draws, of_rows = curve_arrays(problem, values, rows)
        if self.view.effects in ("fitted", "new"):
            effects, groups = own_groups(problem, groupings, values, rows, self.view.seed)
            for name, own in effects.items():
                of_draws[name] = filled_to(own, rounded_up(own.shape[1], _FEWEST_GROUPS), 1)
            of_rows |= groups
        variances = variance_terms(problem, groupings if self.nodes else (), values, rows)
        return OfFit(of_draws, variances[0]), OfFit(of_rows, variances[1])

    def _expected(self, places: np.ndarray, times: np.ndarray, pool: Pool | None) -> Expected | None:
        if self.subjects is None or (background := background_of(self.record)) is None:
            return None
        subjects = Subjects(*(part[pool.members if pool else places] for part in self.subjects))
        if pool:
            return Expected.pooled(background, subjects, pool.rows, pool.weights, times)
        return Expected.of_each(background, subjects, times.max())

    def _padded_nodes(self) -> HostValues | None:
        if self.nodes is None:
            return None
        spare = (0, rounded_up(len(self.nodes.weights), _FEWEST_NODES, 16) - len(self.nodes.weights))
        return {"weight": np.pad(self.nodes.weights, spare), "z": np.pad(self.nodes.points.T, [(0, 0), spare])}

    def inputs(self, places: np.ndarray, times: np.ndarray, is_quick: bool, pool: Pool | None = None) -> Inputs:
        """For the rows at these places, which will be read at those times or before the last of them.

        With `is_quick`, a COM-Poisson comes from its table.
        """
        record, problem = self.record, self.record.problem
        likelihood, designs = likelihood_of(problem), [self.rows, *([self.reference] if self.reference else [])]
        of_draws, of_rows = zip(*(self._of_fit(own, places) for own in designs), strict=True)
        each_laws = {quick_laws(problem, record.values, own) for own in designs} if is_quick else set()
        laws = each_laws.pop() if len(each_laws) == 1 else likelihood.laws
        form = Form(laws, likelihood.groupings if self.view.effects in ("fitted", "new") else (), self.is_floored)

        background = background_of(record)
        times = np.minimum(times, _FAR / background.years) if background else times
        expected = self._expected(places, times, pool)
        constant = [np.log(ratio.draws) for ratio in record.adjustments.ratios if not ratio.waning]
        waning = [ratio for ratio in record.adjustments.ratios if ratio.waning]
        draws = OfDraws(*of_draws)._replace(
            log_ratio=np.sum(constant, 0) if constant else None,
            waning_log_ratios=np.log([ratio.draws for ratio in waning]).T if waning else None,
        )
        shared = Shared(
            Landmarks.of(problem),
            np.log(times.max() or 1.0),
            np.array(self.view.waning) if self.reference else None,
            np.array([ratio.waning for ratio in waning]) if waning else None,
            self._padded_nodes(),
        )
        panels = _USUAL_BENDS * (bool(self.reference) + bool(waning) + self.is_floored)
        panels += len(expected.totals) if expected and self.is_floored else 0
        panels += self.nodes is not None  # the sums over them count as one
        efforts = efforts_of(replace(likelihood, laws=laws), {"weight": places} | _at(self.rows, places), record.values)
        return Inputs(
            form, draws, OfRows(*of_rows)._replace(expected=expected), shared, efforts, _KEPT_BY_A_PANEL * panels
        )


def _at(rows: HostValues, places: np.ndarray) -> HostValues:
    return {name: a[..., places] for name, a in rows.items()}


def _nodes_for(record: Record, rows: HostValues) -> Nodes:
    """A quadrature over the effects that is fine enough for these rows' survival."""
    problem, groupings = record.problem, likelihood_of(record.problem).groupings
    draws, places = pilot_places(problem, groupings, rows, record.values)
    pilot = Side(record.at(draws), rows, Viewpoint(effects="average"))
    readout, runner = Readout(survival, _PILOT_TIMES * last_time(problem)), Runner.of(len(draws), len(places))

    def mean_at(nodes: Nodes) -> np.ndarray:
        return runner.each_row(
            readout, pilot._replace(nodes=nodes).inputs(places, readout.times, is_quick=True), len(places)
        )

    return refined_nodes(len({grouping.predictor for grouping in groupings}), mean_at)
