"""The curves of the rows that are predicted for, a block at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...data import Subjects
from ...effects import chosen_effects
from ...numerics import HostValues
from ...results import Record
from ._background import Expected
from ._curves import Curves
from ._likelihood import context_of, likelihood_of
from ._readings import Averaged

_BLOCK_NUMBERS = 2**18


def blocks_of(count: int, record: Record) -> list[np.ndarray]:
    size = max(1, _BLOCK_NUMBERS // record.draw_count)
    return np.split(np.arange(count), range(size, count, size))


class Side(NamedTuple):
    record: Record
    rows: HostValues
    subjects: Subjects | None  # for survival from all causes
    effects: str
    seed: int

    def curves(
        self, rows: np.ndarray, members: np.ndarray, curve: np.ndarray, share: np.ndarray
    ) -> list[tuple[Curves, float]]:
        """The curves of some rows, for each value of the effects that is averaged over, with its weight.

        Each of the `members` belongs to the `curve` at that place among them, with that `share` of it.
        """
        problem, values, own = self.record.problem, self.record.values, {k: v[..., rows] for k, v in self.rows.items()}
        expected, background = None, context_of(problem).background
        if self.subjects and background:
            paths = background.cells.paths(Subjects(*(part[members] for part in self.subjects)))
            expected = Expected(paths, curve, share, background.years)
        parts = chosen_effects(problem, likelihood_of(problem).groupings, own, values, self.effects, self.seed)
        return [
            (Curves.of(problem, own, values, effects)._replace(expected=expected), weight) for effects, weight in parts
        ]

    def each(self, rows: np.ndarray) -> Curves | Averaged:
        parts = self.curves(rows, rows, np.arange(len(rows)), np.ones(len(rows)))
        return parts[0][0] if len(parts) == 1 else Averaged(lambda: ((c, np.array([w])) for c, w in parts), by_row=True)

    def population(self, distinct: np.ndarray, inverse: np.ndarray, weights: np.ndarray) -> Averaged:
        """The curves of all rows together. Rows with one design share their curve, whatever their ages."""
        totals = np.bincount(inverse, weights)

        def blocks() -> Iterator[tuple[Curves, np.ndarray]]:
            for places in blocks_of(len(distinct), self.record):
                members = np.flatnonzero((inverse >= places[0]) & (inverse <= places[-1]))
                sizes = np.where(totals[inverse[members]] > 0, weights[members], 1)  # a curve of no weight needs some
                curve = inverse[members] - places[0]
                for curves, weight in self.curves(
                    distinct[places], members, curve, sizes / np.bincount(curve, sizes)[curve]
                ):
                    yield curves, weight * totals[places] / totals.sum()

        return Averaged(blocks)
