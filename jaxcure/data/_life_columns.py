"""A life table's columns, under the names that statistical offices give them, as one row for each cell."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from .._machine import PathLike
from ..files import read_table
from ._columns import Data, as_frame, find_column
from ._labels import words_of
from ._mortality import stratum_label

# One column; or one for each sex, either named for it or under it in a dict.
ValueColumns: TypeAlias = str | Sequence[str] | Mapping[str, str]

_HMD_HEADER = re.compile(r"\s*Year\s+Age\s", re.IGNORECASE)
_SEXES = ("female", "male")
_AGES = ("age", "x", "agex", "agegroup", "ageband", "ageinterval")
_HAZARDS, _PROBABILITIES = ("mx", "nmx", "rate", "hazard"), ("qx", "nqx")
_OTHER_FUNCTIONS = re.compile(r"n?[adelpt]x|n|total")  # of a whole life table. None of these is a stratum.
_REPEAT = re.compile(r"(.*)\.\d+")  # as pandas names a second mx


class LongForm(NamedTuple):
    """`frame` has `age`, perhaps `year`, any strata, and the figures as `column`, which was called `names`."""

    frame: pd.DataFrame
    column: str
    names: list[str]
    are_probabilities: bool

    @property
    def other_columns(self) -> list[str]:
        """Those that may be strata."""
        known = ("age", "year", *_HAZARDS, *_PROBABILITIES)
        names = (name for name in self.frame if name != self.column and _plain(name) not in known)
        return [name for name in names if not _OTHER_FUNCTIONS.fullmatch(_plain(name))]


def _plain(name: str) -> str:
    """M(x) as mx."""
    return "".join(words_of(name))


def _sexes_in(name: str) -> set[str]:
    return {stratum_label("sex", word) for word in words_of(name)} & set(_SEXES)


def _read(path: PathLike, sheet: str | int | None) -> pd.DataFrame:
    if not Path(path).expanduser().is_file():
        raise ValueError(f"there is no file {path}")
    with Path(path).expanduser().open(errors="replace") as file:
        skip = next((i for i, line in enumerate(islice(file, 5)) if _HMD_HEADER.match(line)), None)
    if skip is None:
        return read_table(path, sheet=sheet)
    return read_table(path, sep=" ", skip=skip, decimal=".", text="year")


def _with_own_names(frame: pd.DataFrame) -> pd.DataFrame:
    """The names in lower case, unless only that tells two apart, as lx and Lx. A second mx becomes mx.1."""
    given, seen, names = list(map(str, frame.columns)), Counter[str](), []
    for name in given:
        own = name.casefold() if len({other for other in given if other.casefold() == name.casefold()}) == 1 else name
        names.append(f"{own}.{seen[own]}" if seen[own] else own)
        seen[own] += 1
    age = next((name for known in _AGES for name in names if _plain(name) == known), None)
    for name in (name for name in names if age and (repeat := _REPEAT.fullmatch(name)) and repeat[1] in (age, "year")):
        if not frame.iloc[:, names.index(name)].equals(frame.iloc[:, names.index(name.rpartition(".")[0])]):
            raise ValueError(f"the life table's parts stand side by side, but differ in {name!r}. Stack them instead.")
    return frame.set_axis(["age" if name == age else name for name in names], axis=1)


def _by_sex(given: Sequence[str] | Mapping[str, str], argument: str) -> dict[str, str]:
    if isinstance(given, Mapping):
        return dict(given)
    sexes = [_sexes_in(name) for name in given]
    if any(len(own) != 1 for own in sexes) or len(set().union(*sexes)) < len(sexes):
        raise ValueError(
            f"{argument} lists {list(given)}, whose names do not each say a sex. Give them as "
            f"{argument}={{'male': ..., 'female': ...}}."
        )
    return {own.pop(): name for own, name in zip(sexes, given, strict=True)}


def _usual_columns(frame: pd.DataFrame) -> tuple[ValueColumns, bool]:
    """With no word from the user: a hazard for each sex, or a column with a usual name; and if it has probabilities."""
    if len(sexes := [name for name in frame if stratum_label("sex", name) in _SEXES]) == 2:
        return sexes, False
    for known in (*_HAZARDS, *_PROBABILITIES):
        for name in (name for name in frame if _plain(name) == known):
            return name, known in _PROBABILITIES
    raise ValueError("say which column holds the life table's yearly hazard= or probability= of death")


def in_long_form(
    source: Data | PathLike, hazard: ValueColumns | None, probability: ValueColumns | None, sheet: str | int | None
) -> LongForm:
    if hazard and probability:
        raise ValueError("give either hazard or probability, not both")
    if sheet is not None and not isinstance(source, str | os.PathLike):
        raise ValueError("sheet is for a life table that is a file")
    frame = _with_own_names(
        _read(source, sheet) if isinstance(source, str | os.PathLike) else as_frame(source, "frame")
    )
    chosen, are_probabilities = (
        (given, bool(probability)) if (given := hazard or probability) else _usual_columns(frame)
    )
    argument = "probability" if are_probabilities else "hazard"
    repeats = {name: match[1] for name in frame if (match := _REPEAT.fullmatch(name))}
    if isinstance(chosen, str):
        column = str(find_column(frame, chosen))
        for second, first in repeats.items():
            if column in (first, second) and first in frame:
                raise ValueError(
                    f"the life table has both {first!r} and {second!r}, as if the sexes stood side by side. Say whose "
                    f"each is, as in {argument}={{'male': {first!r}, 'female': {second!r}}} (--life-{argument} "
                    f"male={first} --life-{argument} female={second}), or keep one."
                )
        return LongForm(frame, column, [column], are_probabilities)
    columns = {sex: str(find_column(frame, name)) for sex, name in _by_sex(chosen, argument).items()}
    of_one_sex = [name for name in frame if _sexes_in(name)]
    shared = frame.drop(columns=[*columns.values(), *repeats, *of_one_sex, "sex"], errors="ignore")
    parts = [shared.assign(**{"sex": sex, argument: frame[name]}) for sex, name in columns.items()]
    names = [repeats.get(name, name) for name in columns.values()]
    return LongForm(pd.concat(parts), argument, names, are_probabilities)
