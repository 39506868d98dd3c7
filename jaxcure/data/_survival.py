"""Survival outcomes: right, left and interval censoring, and delayed entry."""

from typing import NamedTuple

import numpy as np

from .._arguments import suggest
from ._columns import Table, refuse
from ._conversion import Uses
from ._events import Events, indicator
from ._expression import Expression, constants_in
from ._formula import Formula


class Times(NamedTuple):
    """The event lies in (left, right], or is at `left` where they are equal. The row was observed from `entry` on."""

    entry: np.ndarray
    left: np.ndarray
    right: np.ndarray

    @property
    def exact(self) -> np.ndarray:
        return self.left == self.right

    @property
    def bracketed(self) -> np.ndarray:
        """Whether each row is an event between two times."""
        return np.isfinite(self.right) & (self.left < self.right)

    def of_rows(self, rows: np.ndarray) -> "Times":
        return Times(*(column[rows] for column in self))

    @property
    def end(self) -> np.ndarray:
        """The last time at which each row was seen."""
        return np.where(np.isfinite(self.right), self.right, self.left)

    @property
    def last(self) -> float:
        return float(self.end.max())


def _arguments(formula: Formula) -> tuple[bool, list[Expression]]:
    """Whether the response is an interval, and its arguments in order. They may be named as in R's Surv."""
    name, unnamed, named = formula.response_call()
    kind = named.pop("type").text.strip("'") if "type" in named else None
    if kind not in (None, "right", "counting", "interval2"):
        raise ValueError(
            f"Surv has no type={kind!r} here. For left or interval censoring write Surv(left, right, "
            "type='interval2'), with a missing value at an open end."
        )
    interval, count = name == "Interval" or kind == "interval2", len(unnamed) + len(named)
    if name not in ("Surv", "Interval") or count not in (2, 3) or (kind == "interval2" and count == 3):
        raise ValueError(
            f"formula {formula.text!r} must start with Surv(time, event), Surv(entry, time, event), "
            "Interval(left, right) or Interval(entry, left, right)"
        )
    if name == "Interval":
        indices = ["entry", "left", "right"][-count:]
    else:
        indices = ["time", "time2", "event"] if count == 3 else ["time", "time2" if "time2" in named else "event"]
    for key in set(named) - set(indices):
        raise ValueError(f"{name} has no argument {key!r} here. {suggest(key, indices)}")
    if indices == ["time", "time2"] and not interval:
        raise ValueError("Surv(time, time2) needs an event, or type='interval2'")
    remaining = iter(unnamed)
    return interval, [named[place] if place in named else next(remaining) for place in indices]


class SurvivalResponse:
    def __init__(self, formula: Formula) -> None:
        self.interval, arguments = _arguments(formula)
        self.entry = arguments[0] if len(arguments) == 3 else None
        self.first, self.second = arguments[-2:]
        self.columns = [name for argument in arguments for name in argument.columns]
        self.open_ended = {*self.first.columns, *self.second.columns} if self.interval else set()
        self.as_they_are = formula.as_they_are
        self.labels = [] if self.interval else self.second.columns
        self.time_columns = [name for part in (arguments if self.interval else arguments[:-1]) for name in part.columns]

    @classmethod
    def of(cls, formula: str) -> "SurvivalResponse":
        return cls(Formula(formula, "formula", True))

    def uses(self, competing: Expression | None) -> Uses:
        """How its columns are to be read, with those of any competing event."""
        labels = [*self.labels, *(competing.columns if competing else ())]
        return Uses(
            factors=labels,
            open_ended=self.open_ended,
            times=self.time_columns,
            events=labels,
            coded_event=None if self.interval else self.second.column,
            as_they_are=self.as_they_are,
        )

    def read(self, table: Table, competing: Expression | None = None) -> tuple[Times, Events | None]:
        """The checked times, and for `Surv` how its events were read."""
        frame, time = table.frame, self.first.text
        entry = self.entry.non_negative(table) if self.entry else np.zeros(len(frame))
        if self.interval:
            left, right = self.first.numbers(table, False), self.second.numbers(table, False)
            both = f"{time!r} and {self.second.text!r}"
            refuse(np.isnan(left) & np.isnan(right), frame, f"{both} are both missing", "Remove those rows.")
            left = np.where(np.isnan(left) | (left == -np.inf), 0, left)
            right = np.where(np.isnan(right), np.inf, right)
            refuse((left < 0) | np.isinf(left), frame, f"{time!r} is negative or infinite", "Mend those rows.", left)
            refuse(right < left, frame, f"{self.second.text!r} is before {time!r}", "Mend those rows.", right)
            left, events = np.where((left == 0) & (right > entry), entry, left), None
        else:
            left = self.first.non_negative(table)
            start = f"{self.entry.source}, " if self.entry else ""
            known = constants_in(competing.tree) if competing else []
            events = indicator(self.second, table, f"Surv({start}{self.first.source}, {{}})", known)
            right = np.where(events.happened, left, np.inf)
        remedy = "An event needs a positive time, such as half the smallest unit."
        refuse(right == 0, frame, f"{time!r} has an event at time zero", remedy)
        if self.entry:
            late = (entry > left) | (entry == right)
            refuse(late, frame, f"entry {self.entry.text!r} is not before exit {time!r}", "Mend those rows.", entry)
        return Times(entry, left, right), events
