"""Outside evidence: of `n` who were free of the event at `start`, `r` still were at `stop`."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._arguments import listed
from ._columns import Data, Table, as_frame, find_column, matching_labels, refuse, refuse_ambiguous
from ._conversion import Uses, checked_table, conformed
from ._expression import Expression
from ._survival import Times

_ENDS = ("start", "stop")


class Survivors(NamedTuple):
    start: np.ndarray
    stop: np.ndarray
    n: np.ndarray
    r: np.ndarray

    @classmethod
    def of(cls, table: Table) -> "Survivors":
        return cls(*(Expression.of_column(name, name).non_negative(table) for name in cls._fields))

    def as_subjects(self) -> tuple[Times, np.ndarray]:
        """Weighted rows with the binomial's likelihood, but for a constant. All enter at `start`.

        First come those who are censored at `stop`, and then those who had the event before it.
        """
        stayed = Times(self.start, self.stop, np.full(len(self.stop), np.inf))
        left = Times(self.start, self.start, self.stop)
        return Times(*map(np.append, stayed, left)), np.append(self.r, self.n - self.r)

    def at_most(self, in_a_row: float, in_all: float) -> "Survivors":
        """The counts with the largest rows cut down to one size, so that n keeps within these limits.

        Each row keeps its share r / n, so the results need not be whole.
        """
        sizes = np.append(0, np.sort(self.n))
        totals = np.cumsum(sizes) + sizes * np.arange(len(sizes))[::-1]  # of n, if no row were larger than each size
        shares = np.minimum(min(in_a_row, np.interp(in_all, totals, sizes)) / self.n, 1)
        return self._replace(n=shares * self.n, r=shares * self.r)

    @property
    def last_event(self) -> float:
        """The latest time at which any of them may have had the event."""
        return float(self.stop[self.r < self.n].max(initial=0))


def _checked_counts(frame: pd.DataFrame, counts_days: bool) -> pd.DataFrame:
    table = checked_table(frame, Survivors._fields, Uses(open_ended=Survivors._fields))
    for name in table.dates | table.durations:
        if name in table.dates or name not in _ENDS or not counts_days:
            raise ValueError(f"{name!r} must hold plain numbers. Times count from the data's time 0, in their unit.")
    start, stop, n, r = counts = Survivors.of(table)
    refuse(stop <= start, frame, "'stop' is not after 'start'", "Mend those rows.", stop)
    for name, values in {"n": n, "r": r}.items():
        remedy = "It counts people. Round it; or if it is a share, multiply it by the number that it is of."
        refuse(values != np.round(values), frame, f"{name!r} is fractional", remedy, values)
    refuse(n == 0, frame, "'n' is 0", "Remove those rows.")
    refuse(r > n, frame, "'r' is more than 'n'", "Of the n who are free of the event at start, r still are at stop.", r)
    return pd.DataFrame(counts._asdict(), frame.index)


def _refuse_recounts(table: Table, cohort: pd.Series | None) -> None:
    """Refuse rows that follow the same people from one start, as the points of a published curve do."""
    frame = table.frame.reset_index(drop=True)
    keys = [own for name, own in frame.items() if name not in ("stop", "r")]
    keys += [] if cohort is None else [cohort.reset_index(drop=True)]
    is_again = frame.groupby(keys, observed=True, dropna=False)["stop"].transform("nunique") > 1
    if len(rows := table.frame.index[is_again]):
        refuse_ambiguous(
            table.rules,
            f"the rows {listed(list(rows), 6)} have one start and one n, so they may count the same people more than "
            "once. If so, let each row start where the last one stops, with its r as n. If they are other people, "
            "tell them apart in a column named cohort.",
        )


def outside_table(
    external: Data, fitted: Table, columns: Sequence[str], open_factors: Collection[str], counts_days: bool
) -> Table:
    """The counts, and then the `columns`, which are read as the fitted ones were."""
    frame = as_frame(external, "the table")
    for name in set(columns) & set(Survivors._fields):
        raise ValueError(f"{name!r} is one of the counts' columns, so the model cannot have it. Rename it in the data.")
    counts = _checked_counts(frame, counts_days)
    frame = frame.drop(columns=[find_column(frame, name) for name in counts])
    if lacking := [name for name in columns if not matching_labels(frame.columns, name)]:
        raise ValueError(
            f"there is no column for {listed(lacking, 6)}, which the model needs. Give each row the values of those "
            "that it counts, as at time 0. A group may be a new one."
        )
    own = conformed(frame, fitted, columns, open_factors)
    for name in own.dates - checked_table(frame, own.dates, Uses()).dates:
        raise ValueError(f"{name!r} must hold dates, as it does in the data")
    whole = counts.assign(**{name: column.array for name, column in own.frame.items()})
    table = own._replace(frame=whole)
    _refuse_recounts(table, frame[find_column(frame, "cohort")] if matching_labels(frame.columns, "cohort") else None)
    return table
