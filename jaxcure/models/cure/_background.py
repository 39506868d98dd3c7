"""Death from other causes, by a life table, in the model's unit of time."""

from typing import NamedTuple

import numpy as np

from ...data import OLDEST, Mortality, Subjects, Table, Times, refuse, refuse_ambiguous
from ...numerics import HostValues
from ._units import SET_THE_UNIT, YEARS_IN

BACKGROUND = ("hazard", "cumulative_hazard")  # the names of its arrays among those observed
_SHORTEST_FOLLOW_UP = 1 / 12  # in years. Nobody needs a life table for less.
_ROWS_AT_ONCE = 20_000


class Background(NamedTuple):
    """A life table, and the unit of the times that are looked up in it."""

    cells: Mortality
    unit: str

    @property
    def years(self) -> float:
        return YEARS_IN[self.unit]

    def refuse_too_old(self, table: Table, exits: np.ndarray) -> None:
        ages = self.cells.subjects(table).age + exits * self.years
        what = f"with times in {self.unit}, the age at exit is past {OLDEST}"
        refuse(ages > OLDEST, table.frame, what, SET_THE_UNIT, ages.round())

    def refuse_gaps(self, table: Table, starts: np.ndarray, ends: np.ndarray) -> None:
        """Refuse follow-up in a cell for which the table has no figure of its own."""
        if self.cells.gaps is None:
            return
        in_gaps = self._replace(cells=self.cells._replace(rates=self.cells.gaps))
        if len(rows := np.flatnonzero(in_gaps.between(self.cells.subjects(table), starts, ends) > 0)):
            refuse_ambiguous(
                table.rules,
                f"row {table.frame.index[rows[0]]} is followed into an age or a year for which the life table has no "
                "finite hazard. Fill those cells in, or remove their rows, so that the cells before them hold there.",
            )

    def of_outcome(self, table: Table, times: Times, has_intervals: bool) -> HostValues:
        """Each row's hazard at its exit, and for an interval the integral over that."""
        subjects, exits = self.cells.subjects(table), times.left * self.years
        self.refuse_too_old(table, times.left)
        if times.last * self.years < _SHORTEST_FOLLOW_UP:
            raise ValueError(f"with times in {self.unit}, nobody is followed for a month. {SET_THE_UNIT}")
        self.refuse_gaps(table, times.entry, times.end)
        found = {"hazard": self.cells.rate(subjects, exits) * self.years}
        if has_intervals:
            found["cumulative_hazard"] = self.between(subjects, times.left, times.end)
        return found

    def between(self, subjects: Subjects, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Each subject's hazard, integrated from its start to its end."""
        totals, lasting = np.zeros(len(starts)), np.flatnonzero(ends > starts)
        for first in range(0, len(lasting), _ROWS_AT_ONCE):
            rows = lasting[first : first + _ROWS_AT_ONCE]
            paths = self.cells.paths(Subjects(*(part[rows] for part in subjects)))
            totals[rows] = paths.at(ends[rows] * self.years)[1] - paths.at(starts[rows] * self.years)[1]
        return totals

    def draw_times(self, table: Table, entry: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Times of death, for some of the table's rows, which are alive at their entry."""
        paths = self.cells.paths(Subjects(*(part[rows] for part in self.cells.subjects(table))))
        return paths.time_of(paths.at(entry[rows] * self.years)[1] + rng.standard_exponential(len(rows))) / self.years
