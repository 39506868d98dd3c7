"""How subjects move through the cells of a life table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._arguments import listed
from ..files import tidy
from ._columns import Table, level_label, matching_labels, refuse
from ._expression import Expression

_SEXES = {"f": "female", "woman": "female", "women": "female", "females": "female"}
_SEXES |= {"m": "male", "man": "male", "men": "male", "males": "male"}
OLDEST = 122  # years that anyone is known to have lived
_LATEST_YEAR = 2300


def stratum_label(name: str, value: object) -> str:
    """A value in the form in which the data are matched with the life table."""
    label = tidy(level_label(value)).casefold()
    return _SEXES.get(label, label) if name in ("sex", "gender") else label


def calendar_years(days: np.ndarray) -> np.ndarray:
    """Days since 1970 as years with a fraction, which is 0 on each first of January."""
    years = np.floor(days).astype("datetime64[D]").astype("datetime64[Y]")
    start, end = (year.astype("datetime64[D]").astype(float) for year in (years, years + np.timedelta64(1, "Y")))
    return 1970 + years.astype(float) + (days - start) / (end - start)


class Subjects(NamedTuple):
    """Where each subject stands in a life table at time 0."""

    stratum: np.ndarray
    year: np.ndarray
    age: np.ndarray


class Mortality(NamedTuple):
    """A life table's cells. `rates` has the shape (stratum, year, age), and all times count years."""

    ages: np.ndarray
    years: np.ndarray | None
    strata: list[str]
    levels: list[list[str]]
    rates: np.ndarray
    gaps: np.ndarray | None = None  # 1 in each cell whose rate is only that of the cell before. It is not saved.

    @property
    def columns(self) -> list[str]:
        return ["age", *([] if self.years is None else ["year"]), *self.strata]

    @property
    def strata_advice(self) -> str:
        """For data that lack a column. A table's column of one value may be a stratum, or a mere remark."""
        lone = [name for name, labels in zip(self.strata, np.transpose(self.levels), strict=True) if len({*labels}) < 2]
        return "".join(f" If the table's {name!r} is no stratum, take that column out of it." for name in lone)

    def require_strata(self, frame: pd.DataFrame) -> None:
        for name in self.strata:
            if not matching_labels(frame.columns, name):
                raise ValueError(
                    f"there is no column {name!r}, which the life table needs. Add it.{self.strata_advice}"
                )

    def subjects(self, table: Table) -> Subjects:
        frame, age = table.frame, Expression.of_column("age", "age").numbers(table)
        remedy = f"The life table needs years, from {self.ages[0]:g}."
        refuse((age < self.ages[0]) | (age > OLDEST), frame, "column 'age' is out of range", remedy, age)
        year = np.zeros(len(frame))
        if self.years is not None:
            year = Expression.of_column("year", "year").numbers(table._replace(dates=frozenset()))
            if "year" in table.dates:
                year = calendar_years(year) if table.rules >= 3 else 1970 + year / 365.2425
            remedy = f"The life table needs dates or calendar years, from {self.years[0]:g}."
            refuse((year < self.years[0]) | (year > _LATEST_YEAR), frame, "column 'year' is out of range", remedy, year)
        stratum = np.zeros(len(frame), int)
        for key, rows in frame.groupby(self.strata, observed=True).indices.items() if self.strata else ():
            labels = list(map(stratum_label, self.strata, key if isinstance(key, tuple) else [key]))
            if labels not in self.levels:
                what = f"the life table has no stratum {dict(zip(self.strata, labels, strict=True))}, as is needed"
                refuse(np.isin(np.arange(len(frame)), rows), frame, what, f"It has {listed(self.levels, 6)}.")
            stratum[rows] = self.levels.index(labels)
        return Subjects(stratum, year, age)

    def rate(self, subjects: Subjects, time: np.ndarray) -> np.ndarray:
        """The hazard at times whose last axis is over the subjects."""
        age = np.searchsorted(self.ages, subjects.age + time, "right") - 1
        year = 0 if self.years is None else np.searchsorted(self.years, subjects.year + time, "right") - 1
        return self.rates[subjects.stratum, year, age]

    def paths(self, subjects: Subjects) -> "Paths":
        crossings = [np.zeros((1, len(subjects.age))), self.ages[:, None] - subjects.age]
        if self.years is not None:
            crossings.append(self.years[:, None] - subjects.year)
        times = np.sort(np.maximum(np.vstack(crossings), 0), 0)
        times = times[max(int(np.argmax(times.any(1))) - 1, 0) :]
        widths = np.diff(times, axis=0, append=times[-1:] + 1)
        rates = self.rate(subjects, times + widths / 2)
        return Paths(times, rates, np.cumsum(rates * widths, 0) - rates * widths)


class Paths(NamedTuple):
    """Arrays of shape (step, subject): when a cell is entered, its hazard, and the cumulative hazard by then."""

    times: np.ndarray
    rates: np.ndarray
    totals: np.ndarray

    def _last_step(self, reached: np.ndarray) -> list[np.ndarray]:
        step = reached.sum(0, keepdims=True) - 1
        return [np.take_along_axis(part, step, 0)[0] for part in self]

    def at(self, time: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's hazard and cumulative hazard, at one time for each or for all."""
        start, rate, total = self._last_step(self.times <= time)
        return rate, total + rate * np.where(rate > 0, time - start, 0)

    def time_of(self, cumulative: np.ndarray) -> np.ndarray:
        """The time at which each subject reaches its cumulative hazard."""
        start, rate, total = self._last_step(self.totals <= cumulative)
        with np.errstate(divide="ignore"):
            return start + (cumulative - total) / rate

    def of_one(self, subject: int, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One subject's hazard and cumulative hazard, at any finite times."""
        step = np.searchsorted(self.times[:, subject], time, "right") - 1
        start, rate, total = (part[step, subject] for part in self)
        return rate, total + rate * (time - start)
