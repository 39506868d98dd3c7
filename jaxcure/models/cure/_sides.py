"""From a fit and a table of rows to their curves, a block at a time."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._plan import ROWS
from ...data import Subjects, Table
from ...effects import Nodes, averaging_nodes, chosen_effects
from ...numerics import HostValues
from ...results import Record
from .. import Predictors
from ._background import Expected
from ._curves import Curves
from ._likelihood import likelihood_of
from ._observed import context_of, last_time
from ._readings import AnyCurves, Averaged, Blocks, RowCurves
from ._waning import Waned

_BLOCK_NUMBERS = 2**18
_WANED_NUMBERS = 2**15  # rows times draws. Each keeps some hundred numbers for its cumulative hazard.
_PILOT_TIMES = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.6, 1, 3, np.inf])  # over the follow-up
_VAST = 2**20  # rows times draws


def blocks_of(count: int, record: Record) -> list[np.ndarray]:
    size = max(1, _BLOCK_NUMBERS // record.draw_count)
    size = min(size, ROWS * max(size // ROWS, 1))  # in whole blocks
    # A few last rows join the block before them, or they would take another way and wait for its compilation.
    return np.split(np.arange(count), range(size, count - min(size - 1, ROWS // 2), size))


class Viewpoint(NamedTuple):
    """The options that decide a row's curve."""

    all_cause: bool
    effects: str
    seed: int
    waning: tuple[float, float] | None = None  # its start and its end


def _nodes_for(record: Record, rows: HostValues) -> Nodes:
    """A quadrature over the effects that is fine enough for these rows' survival."""
    problem, log_times = record.problem, np.log(_PILOT_TIMES * last_time(record.problem))

    def survivals(rows: HostValues, values: HostValues, effects: HostValues) -> np.ndarray:
        curves = Curves.of(problem, rows, values, effects)
        return np.exp([curves.log_survival(log_time) for log_time in log_times])

    return averaging_nodes(problem, likelihood_of(problem).groupings, rows, record.values, survivals)


class Side(NamedTuple):
    """A fit's rows under one setting of a contrast. If they wane, `reference` has the designs that they pass into."""

    record: Record
    rows: HostValues
    reference: HostValues | None
    subjects: Subjects | None  # for survival from all causes
    view: Viewpoint
    nodes: Nodes | None  # if the effects are averaged over
    draws: slice = slice(0, None)

    @classmethod
    def of(cls, record: Record, tables: Sequence[Table], view: Viewpoint) -> "Side":
        """`tables` has the rows, and under waning also the rows at the reference's values."""
        problem, predictors = record.problem, Predictors.of(record.problem)
        background = context_of(problem).background if view.all_cause else None
        rows, *others = (predictors.new_designs(problem, table, view.effects) for table in tables)
        differing = (
            own for own in others if not all(np.array_equal(rows.get(k, ()), own.get(k, ())) for k in rows | own)
        )
        subjects = background.cells.subjects(tables[0]) if background else None
        nodes = _nodes_for(record, rows) if view.effects == "average" and problem.effects else None
        return cls(record, rows, next(differing, None), subjects, view, nodes)

    @property
    def designs(self) -> list[np.ndarray]:
        return [*self.rows.values(), *(self.reference or {}).values()]

    def by_draws(self, rows: int) -> list["Side"]:
        """The side in parts, whose curves for so many rows may be held at once. Only waned ones are worth holding."""
        if self.reference is None:
            return [self]
        size = max(_WANED_NUMBERS // rows // (len(self.nodes.weights) if self.nodes else 1), 1)
        return [self._replace(draws=slice(first, first + size)) for first in range(0, self.record.draw_count, size)]

    def _plain(self, designs: HostValues, rows: np.ndarray) -> Iterator[tuple[Curves, float]]:
        problem, own = self.record.problem, {name: a[..., rows] for name, a in designs.items()}
        groupings, values = (
            likelihood_of(problem).groupings,
            {name: a[self.draws] for name, a in self.record.values.items()},
        )
        is_vast = self.rows["alpha"].shape[1] * self.record.draw_count > _VAST
        choice = self.nodes or self.view.effects
        for effects, weight in chosen_effects(
            problem, groupings, own, values, choice, self.view.seed, self.draws.start
        ):
            yield Curves.of(problem, own, values, effects)._replace(is_vast=is_vast), weight

    def curves(
        self, rows: np.ndarray, members: np.ndarray, curve: np.ndarray, share: np.ndarray
    ) -> Iterator[tuple[RowCurves, float]]:
        """The curves of some rows, for each value of the effects that is averaged over, with its weight.

        Each of the `members` belongs to the `curve` at that place among them, with that `share` of it.
        """
        expected, background = None, context_of(self.record.problem).background
        if self.subjects and background:
            paths = background.cells.paths(Subjects(*(part[members] for part in self.subjects)))
            expected = Expected(paths, curve, share, background.years)
        if self.reference is None or (waning := self.view.waning) is None:
            return ((own._replace(expected=expected), weight) for own, weight in self._plain(self.rows, rows))
        pairs = zip(self._plain(self.rows, rows), self._plain(self.reference, rows), strict=True)
        return ((Waned(own, other, *waning, expected), weight) for (own, weight), (other, _) in pairs)

    def _held(self, blocks: Blocks) -> Blocks:
        """Curves are made anew for each use, to save memory. Those of a part from `by_draws` are kept."""
        return blocks if self.draws.stop is None else list(blocks()).__iter__

    def each(self, rows: np.ndarray) -> AnyCurves:
        parts = partial(self.curves, rows, rows, np.arange(len(rows)), np.ones(len(rows)))
        if self.nodes is None:
            return next(parts())[0]
        return Averaged(self._held(lambda: ((curves, np.array([weight])) for curves, weight in parts())), by_row=True)

    def population(self, distinct: np.ndarray, inverse: np.ndarray, weights: np.ndarray) -> Averaged:
        """The curves of all rows together. Rows with one design share their curve, whatever their ages."""
        totals = np.bincount(inverse, weights)

        def of_block(places: np.ndarray) -> Iterator[tuple[RowCurves, np.ndarray]]:
            members = np.flatnonzero((inverse >= places[0]) & (inverse <= places[-1]))
            sizes = np.where(totals[inverse[members]] > 0, weights[members], 1)  # a curve of no weight needs some
            curve = inverse[members] - places[0]
            for curves, weight in self.curves(
                distinct[places], members, curve, sizes / np.bincount(curve, sizes)[curve]
            ):
                yield curves, weight * totals[places] / totals.sum()

        if self.reference is not None:
            return Averaged(self._held(partial(of_block, np.arange(len(distinct)))))
        return Averaged(lambda: (part for places in blocks_of(len(distinct), self.record) for part in of_block(places)))
