"""Survival outcomes: right, left and interval censoring, and delayed entry."""

from typing import NamedTuple

import numpy as np

from ._columns import Table, refuse
from ._events import indicator
from ._formula import Formula


class Times(NamedTuple):
    """The event lies in (left, right], or is at `left` where they are equal. The row was observed from `entry` on."""

    entry: np.ndarray
    left: np.ndarray
    right: np.ndarray


class SurvivalResponse:
    """The left side of a cure model's formula."""

    def __init__(self, formula: Formula) -> None:
        kind, arguments = formula.response_call()
        if kind not in ("Surv", "Interval") or len(arguments) not in (2, 3):
            raise ValueError(
                f"formula {formula.text!r} must start with Surv(time, event), Surv(entry, time, event), "
                "Interval(left, right) or Interval(entry, left, right)"
            )
        self.interval, self.entry = kind == "Interval", arguments[0] if len(arguments) == 3 else None
        self.first, self.second = arguments[-2:]
        self.columns = [name for argument in arguments for name in argument.columns]
        self.open_ended = {*self.first.columns, *self.second.columns} if self.interval else set()
        self.labels = [] if self.interval else self.second.columns

    def read(self, table: Table) -> tuple[Times, list[str]]:
        """The checked times, and how they were read."""
        frame, time = table.frame, self.first.text
        entry = self.entry.non_negative(table) if self.entry else np.zeros(len(frame))
        if self.interval:
            left, right = self.first.numbers(table, False), self.second.numbers(table, False)
            both = f"{time!r} and {self.second.text!r}"
            refuse(np.isnan(left) & np.isnan(right), frame, f"{both} are both missing", "Remove those rows.")
            left, right = np.where(np.isnan(left), 0, left), np.where(np.isnan(right), np.inf, right)
            refuse((left < 0) | np.isinf(left), frame, f"{time!r} is negative or infinite", "Mend those rows.", left)
            refuse(right < left, frame, f"{self.second.text!r} is before {time!r}", "Mend those rows.", right)
            left, readings = np.where((left == 0) & (right > entry), entry, left), []
        else:
            left = self.first.non_negative(table)
            start = f"{self.entry.text}, " if self.entry else ""
            event, reading = indicator(self.second, table, f"Surv({start}{time}, {{}})")
            right, readings = np.where(event, left, np.inf), [reading]
        remedy = "An event needs a positive time, such as half the smallest unit."
        refuse(right == 0, frame, f"{time!r} has an event at time zero", remedy)
        if self.entry:
            late = (entry > left) | (entry == right)
            refuse(late, frame, f"entry {self.entry.text!r} is not before exit {time!r}", "Mend those rows.", entry)
        return Times(entry, left, right), readings
