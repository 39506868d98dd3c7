"""Reading a table of a population's death rates, by age, year and strata."""

import math
import os
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from .._arguments import listed
from .._machine import PathLike
from .._plain import Plain
from .._warnings import DataWarning, warn
from ..files import read_table
from ._columns import Data, as_frame, find_column, refuse
from ._mortality import Mortality, stratum_label

_HMD_HEADER = re.compile(r"\s*Year\s+Age\s", re.IGNORECASE)
_BAND = r"^[\s\[(]*(\d+\.?\d*)\s*(?:(?:[-–—]|to)\s*(\d+\.?\d*))?"
_HAZARDS, _OF_A_BAND = ("mx", "nmx", "m(x)", "rate", "hazard"), ("qx", "nqx", "q(x)")
_OTHER_FUNCTIONS = ("ax", "dx", "ex", "lx", "px", "tx")  # of a whole life table. None of these is a stratum.
_WIDEST_BAND = 10  # years, in an abridged table
_OLD = 85  # from this age on, a cell may be empty
_FEW_LEFT = 100  # from this age on, one death in a few days at risk can give any rate
_LARGEST_HAZARD = 10


def _read(path: PathLike) -> pd.DataFrame:
    if not Path(path).expanduser().is_file():
        raise ValueError(f"there is no file {path}")
    with Path(path).expanduser().open(errors="replace") as file:
        skip = next((i for i, line in enumerate(islice(file, 5)) if _HMD_HEADER.match(line)), None)
    return read_table(path) if skip is None else read_table(path, sep=" ", skip=skip, decimal=".", text="year")


def _with_plain_names(frame: pd.DataFrame) -> pd.DataFrame:
    """The names in lower case, unless only that tells two apart, as lx and Lx."""
    plain = Counter(str(name).casefold() for name in frame)
    return frame.rename(columns=lambda name: str(name).casefold() if plain[str(name).casefold()] == 1 else str(name))


def _in_long_form(frame: pd.DataFrame, hazard: str | None, probability: str | None) -> tuple[pd.DataFrame, str, bool]:
    """The table with a row for each cell, the column of its values, and whether those are probabilities."""
    frame = _with_plain_names(frame)
    if hazard and probability:
        raise ValueError("give either hazard or probability, not both")
    if given := hazard or probability:
        return frame, str(find_column(frame, given)), bool(probability)
    sexes = [name for name in frame if stratum_label("sex", name) in ("female", "male")]
    if len(sexes) == 2:
        others = [name for name in frame if name not in (*sexes, "total", "sex", "mx")]
        return frame.melt(others, sexes, "sex", "mx"), "mx", False
    if known := [name for name in (*_HAZARDS, *_OF_A_BAND) if name in frame]:
        return frame, known[0], known[0] in _OF_A_BAND
    raise ValueError("say which column holds the life table's yearly hazard= or probability= of death")


def _bands(frame: pd.DataFrame, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Where each row's band starts, and its last number if it is written as 60-64. One such as <1 starts at 0."""
    column = frame[find_column(frame, name)]
    text = column.astype(str).str.replace(r"(?i)^\s*(<|under).*", "0", regex=True)
    starts, ends = text.str.extract(_BAND).astype(float).to_numpy().T
    refuse(np.isnan(starts), frame, f"the life table's {name!r} is no number", "Mend those rows.", column)
    return starts, ends


def _widths(ages: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The years in each band. Both 60-64 before 65 and 60-65 before 65 have five; an open one is as the one before."""
    steps = np.diff(ages)
    if np.isnan(ends).all() and (not len(steps) or np.median(steps) <= 1):
        return np.ones(len(ages))
    by_labels = ends - ages + (0 if (ends[:-1] == ages[1:]).any() else 1)
    return np.where(np.isnan(ends), np.append(steps, steps[-1] if len(steps) else 1), by_labels)


def _years_at_risk(column: str, ages: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each age, the years to which a probability of death refers. By convention, qx is for its whole band."""
    widths, is_labelled = _widths(ages, ends), not np.isnan(ends).all()
    if (widths == 1).all():
        return widths
    if column in _OF_A_BAND and (is_labelled or widths.max() <= _WIDEST_BAND):
        if not is_labelled:
            remedy = "If it is for one year, give it another name; to confirm this, write the ages as 60-64."
            warn(f"The life table's {column!r} is read as the chance of death in a whole band. {remedy}", DataWarning)
        return widths
    remedy = "If it is for a whole band of ages, name it qx and write the ages as 60-64."
    warn(f"The life table's {column!r} is read as the chance of death in one year. {remedy}", DataWarning)
    return np.ones(len(ages))


def _carried_forward(rates: np.ndarray, is_gap: np.ndarray, axis: int) -> np.ndarray:
    """Each gap gets the last rate before it along the axis that is no gap."""
    places = np.maximum.accumulate(np.where(is_gap, 0, np.indices(rates.shape)[axis]), axis)
    return np.take_along_axis(rates, places, axis)


def _with_gaps_filled(rates: np.ndarray, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Real tables have ages that nobody reached, a last probability of 1, and years of war with no figures."""
    is_lost = np.isnan(rates).all((0, 2))
    if is_lost.any() and not is_lost[0]:
        lost = listed([f"{year:g}" for year in years[is_lost]], 6)
        warn(f"The life table has no figures for {lost}. Each such year gets those of the year before.", DataWarning)
        rates = _carried_forward(rates, is_lost[:, None], 1)
    is_gap = ~np.isfinite(rates) & (ages >= _OLD)
    if is_gap.any():
        youngest = ages[is_gap.any((0, 1))][0]
        warn(f"From age {youngest:g}, some cells have no finite hazard. They get that of the age before.", DataWarning)
    return _carried_forward(rates, is_gap, 2)


class LifeTable:
    """A population's mortality, for `CureModel(life_table=...)`.

    `frame` has the columns `age`, optionally `year` and strata such as `sex`, and a yearly `hazard` or `probability`
    of death. An age or a year is where its cell starts, and a column `qx` is the probability for a whole band such
    as 60-64. It may also be a file, such as the Human Mortality Database's death rates or life tables.
    By default the `strata` are the columns that divide each age and year.

    >>> jc.LifeTable({"age": [0, 50, 80], "rate": [0.001, 0.01, 0.1]}, hazard="rate")
    LifeTable(ages 0 to 80)
    """

    def __init__(
        self,
        frame: Data | PathLike,
        *,
        hazard: str | None = None,
        probability: str | None = None,
        strata: Sequence[str] | None = None,
    ) -> None:
        given = _read(frame) if isinstance(frame, str | os.PathLike) else as_frame(frame, "frame")
        long, column, is_probability = _in_long_form(given, hazard, probability)
        if "year" in long:  # where a territory changed, its year comes twice, as 1959- and 1959+
            long = long[~long["year"].astype(str).str.endswith("-")]
        starts, ends = _bands(long, "age")
        ages, first, age = np.unique(starts, return_index=True, return_inverse=True)
        years, year = np.unique(_bands(long, "year")[0] if "year" in long else np.zeros(len(long)), return_inverse=True)
        if strata is None:
            most = math.ceil(len(long) / len(ages) / len(years))
            others = [
                name
                for name in long
                if name.casefold() not in ("age", "year", column, *_HAZARDS, *_OF_A_BAND, *_OTHER_FUNCTIONS)
            ]
            few = [name for name in others if long[name].nunique() <= most]
            strata = [name for name in few if long[name].dtype.kind != "f" or not (long[name] % 1).any()]
        names = [str(find_column(long, name)) for name in ([strata] if isinstance(strata, str) else strata)]
        keys = [tuple(map(stratum_label, names, row)) for row in long[names].to_numpy(object)]
        stratum, levels = pd.factorize(pd.Series(keys, dtype=object))
        values = pd.to_numeric(long[column], errors="coerce").to_numpy(float)
        bad = (values < 0) | (values > 1 if is_probability else (values > _LARGEST_HAZARD) & (starts < _FEW_LEFT))
        refuse(
            bad, long, f"the life table's {column!r} is out of range", "It must be for one person and one year.", values
        )
        repeats = pd.Series((stratum * len(years) + year) * len(ages) + age).duplicated()
        refuse(repeats, long, "the life table repeats a cell", "Name the columns that tell them apart as strata=.")
        rates = np.full((len(levels), len(years), len(ages)), np.nan)
        if is_probability:
            with np.errstate(divide="ignore"):
                values = -np.log1p(-values) / _years_at_risk(column, ages, ends[first])[age]
        rates[stratum, year, age] = values
        rates = _with_gaps_filled(rates, ages, years)
        for s, y, a in np.argwhere(~np.isfinite(rates))[:1]:
            cell = ", ".join([f"age {ages[a]:g}", *([f"year {years[y]:g}"] if "year" in long else []), *levels[s]])
            raise ValueError(f"the life table has no finite hazard for {cell}. Every cell needs one.")
        self._cells = Mortality(ages, years if "year" in long else None, names, list(map(list, levels)), rates)

    def __repr__(self) -> str:
        cells = self._cells
        parts = [f"ages {cells.ages[0]:g} to {cells.ages[-1]:g}"]
        if cells.years is not None:
            parts.append(f"years {cells.years[0]:g} to {cells.years[-1]:g}")
        return f"LifeTable({', '.join(parts + [f'by {name}' for name in cells.strata])})"


# These are functions, not methods, so that a life table has no public names.
def cells_of(table: LifeTable) -> Mortality:
    if not isinstance(table, LifeTable):
        raise ValueError(f"life_table must be a jaxcure.LifeTable, not {type(table).__name__}")
    return table._cells


def encode_life_table(table: LifeTable) -> Plain:
    return {
        name: part.tolist() if isinstance(part, np.ndarray) else part for name, part in table._cells._asdict().items()
    }


def decode_life_table(data: Plain) -> LifeTable:
    table, years = LifeTable.__new__(LifeTable), data["years"] and np.array(data["years"], float)
    table._cells = Mortality(
        np.array(data["ages"], float), years, data["strata"], data["levels"], np.array(data["rates"], float)
    )
    return table
