"""Reading a table of a population's death rates, by age, year and strata."""

import math
import os
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from .._machine import PathLike
from .._plain import Plain
from .._warnings import DataWarning, warn
from ..files import read_table
from ._columns import Data, as_frame, find_column, refuse
from ._mortality import Mortality, stratum_label

_HMD_HEADER = re.compile(r"\s*Year\s+Age\s", re.IGNORECASE)


def _read(path: PathLike) -> pd.DataFrame:
    if not Path(path).expanduser().is_file():
        raise ValueError(f"there is no file {path}")
    with Path(path).expanduser().open(errors="replace") as file:
        skip = next((i for i, line in enumerate(islice(file, 5)) if _HMD_HEADER.match(line)), None)
    return read_table(path) if skip is None else read_table(path, sep=" ", skip=skip, decimal=".", text="year")


def _in_long_form(frame: pd.DataFrame, hazard: str | None, probability: str | None) -> tuple[pd.DataFrame, str, bool]:
    """The table with a row for each cell, the column of its values, and whether those are probabilities."""
    frame = frame.rename(columns=lambda name: str(name).casefold())
    if hazard and probability:
        raise ValueError("give either hazard or probability, not both")
    if given := hazard or probability:
        return frame, str(find_column(frame, given)), bool(probability)
    if {"female", "male"} <= set(frame):
        return (
            frame.melt([name for name in ("age", "year") if name in frame], ["female", "male"], "sex", "mx"),
            "mx",
            False,
        )
    if known := [name for name in ("mx", "rate", "hazard", "qx") if name in frame]:
        return frame, known[0], known[0] == "qx"
    raise ValueError("say which column holds the life table's yearly hazard= or probability= of death")


def _starts(frame: pd.DataFrame, name: str) -> np.ndarray:
    column = frame[find_column(frame, name)]
    values = pd.to_numeric(column.astype(str).str.extract(r"^\s*(\d+\.?\d*)")[0]).to_numpy(float)
    refuse(np.isnan(values), frame, f"the life table's {name!r} is no number", "Mend those rows.", column)
    return values


def _with_oldest_filled(rates: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Tables end in a probability of 1, or in ages that nobody reached."""
    is_usable = np.isfinite(rates)
    last = np.maximum.accumulate(np.where(is_usable, np.arange(len(ages)), 0), -1)
    is_at_end = ~is_usable & (last == last[..., -1:]) & is_usable.any(-1, keepdims=True) & (ages >= 85)
    if is_at_end.any():
        youngest = ages[is_at_end.any((0, 1))][0]
        warn(f"From age {youngest:g}, some cells have no finite hazard. They get that of the age before.", DataWarning)
    return np.where(is_at_end, np.take_along_axis(rates, last, -1), rates)


class LifeTable:
    """A population's mortality, for `CureModel(life_table=...)`.

    `frame` has the columns `age`, optionally `year` and strata such as `sex`, and a yearly `hazard` or `probability`
    of death. An age or a year is where its cell starts. It may also be a file, such as one of the Human Mortality
    Database's tables of death rates. By default the `strata` are the columns that divide each age and year.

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
        ages, age = np.unique(_starts(long, "age"), return_inverse=True)
        years, year = np.unique(_starts(long, "year") if "year" in long else np.zeros(len(long)), return_inverse=True)
        if strata is None:
            most = math.ceil(len(long) / len(ages) / len(years))
            others = [name for name in long if name not in ("age", "year", column)]
            few = [name for name in others if long[name].nunique() <= most]
            strata = [name for name in few if long[name].dtype.kind != "f" or not (long[name] % 1).any()]
        names = [str(find_column(long, name)) for name in ([strata] if isinstance(strata, str) else strata)]
        keys = [tuple(map(stratum_label, names, row)) for row in long[names].to_numpy(object)]
        stratum, levels = pd.factorize(pd.Series(keys, dtype=object))
        values = pd.to_numeric(long[column], errors="coerce").to_numpy(float)
        bad = (values < 0) | (values > (1 if is_probability else 10))
        refuse(
            bad, long, f"the life table's {column!r} is out of range", "It must be for one person and one year.", values
        )
        repeats = pd.Series((stratum * len(years) + year) * len(ages) + age).duplicated()
        refuse(repeats, long, "the life table repeats a cell", "Name the columns that tell them apart as strata=.")
        rates = np.full((len(levels), len(years), len(ages)), np.nan)
        with np.errstate(divide="ignore"):
            rates[stratum, year, age] = -np.log1p(-values) if is_probability else values
        rates = _with_oldest_filled(rates, ages)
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
