"""What a column's values suggest: bands, unmeant levels and codes, and dates written as numbers."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pandas as pd

from .._arguments import listed
from ..files import is_missing_mark, tidy
from ._columns import level_label
from ._expression import in_formula

_NUMBER = r"\d+(?:\.\d+)?%?"
_BAND = re.compile(
    rf"(?:[<>]=?|[≤≥]|=[<>]) ?{_NUMBER}|{_NUMBER} ?\+|[(\[>≥]?=?-?{_NUMBER} ?(?:[-–—]|to) ?[<≤]?=?{_NUMBER}[)\]]?"
    rf"|[(\[]-?{_NUMBER}, ?-?(?:{_NUMBER}|inf)[)\]]",
    re.IGNORECASE,
)
_MOST_COUNTS_IN_BANDS = 5  # as in 0, 1, 2, 3+
_SUBJECT = re.compile(r"(u?subj(ect)?|pat(ient)?|pt|person|participant|case|p)?id|subj(ect)?|pat(ient|no)|person")
_MOST_CODES = 6  # a column with more values is a count or a measurement
_FOR_UNKNOWN = {9, 99, 999, 9999, -9, -99, -999, -9999}
_FIRST, _LAST = 18_500_101, 21_501_231
_LAYOUTS = {"%Y%m": 6, "%y%m%d": 6, "%Y%m%d": 8, "%d%m%Y": 8, "%m%d%Y": 8, "%Y%m%d%H%M": 12, "%Y%m%d%H%M%S": 14}
_SAMPLE = 500  # distinct values, which are plenty to tell a layout


def words_of(name: str) -> list[str]:
    """A name's parts in lower case: os and months of OS_MONTHS, or of osMonths."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name).casefold())


def names_subjects(name: object) -> bool:
    return any(map(_SUBJECT.fullmatch, words_of(str(name))))


def spelling_of(level: object) -> str:
    """It is the same for labels that differ only in case or spaces, and for 2 and 2.0."""
    return re.sub(r"(?<=\d)\.0*$", "", "".join(tidy(level_label(level)).casefold().split()))


def are_bands(labels: Collection[str]) -> bool:
    """Whether the labels are ranges, such as <=20, 20-50 and >50, with at most a short run of single counts."""
    single = [label for label in labels if not _BAND.fullmatch(label)]
    if len(single) == len(labels) or len(single) > _MOST_COUNTS_IN_BANDS or not all(map(str.isdecimal, single)):
        return False
    return bool((np.diff(sorted(map(int, single))) == 1).all())


def level_doubts(name: str, levels: Iterable[object], named: Collection[str]) -> Iterator[str]:
    """Levels that may mean missing, or be another level's slip. Those that the formula has `named` are meant."""
    labels = [level for level in levels if isinstance(level, str)]
    every = listed(list(map(repr, sorted(labels, key=is_missing_mark))), 12)
    remedy = f"rename it, or write C({in_formula(name)}, levels=c({every}))."
    # NA is still here only if a file or a Categorical said that it is a word. A minus beside a plus is a test's result.
    meant = {*named, "NA", *(["-"] if "+" in labels else [])}
    for mark in (label for label in labels if is_missing_mark(label) and label not in meant):
        yield (
            f"column {name!r} holds {mark!r}, which may mean missing. If it does, empty those cells and use "
            f"dropna=True (--dropna). If it is a level of its own, {remedy}"
        )
    alike = defaultdict(list)
    for label in labels:
        alike[spelling_of(label)].append(label)
    for twins in (group for group in alike.values() if len(group) > 1 and not set(group) <= set(named)):
        yield (
            f"column {name!r} holds {' and '.join(map(repr, twins))}, which are nearly the same. If they are one, "
            f"spell it in one way. If each is a level of its own, {remedy}"
        )


def stray_codes(values: np.ndarray) -> list[float]:
    """Of a few whole numbers, those that do not go on from the others, as 9 and -1 do not from 0 and 1."""
    codes = np.unique(values[np.isfinite(values)])
    if not 2 < len(codes) <= _MOST_CODES or (codes != np.round(codes)).any():
        return []
    usual = codes[codes >= 0]
    steps = np.diff(usual)
    is_apart = np.cumsum(steps > 2 * steps.min(initial=np.inf)) > 0  # one code may be absent by chance
    return [*codes[codes < 0], *usual[1:][is_apart]]


def code_doubts(name: str, values: np.ndarray) -> Iterator[str]:
    """Of a covariate that would have two values, but for a code such as 9."""
    codes = set(pd.unique(values[np.isfinite(values)])[:_MOST_CODES].tolist()) if (values == 1).any() else set()
    if (odd := codes & _FOR_UNKNOWN) and codes - odd in ({0, 1}, {1, 2}):
        yield (
            f"column {name!r} holds {min(odd):g} beside {' and '.join(f'{code:g}' for code in sorted(codes - odd))}. "
            "If that means unknown, empty those cells and use dropna=True (--dropna). If it is a number like the "
            f"others, write I({in_formula(name)})."
        )


def _as_dates(values: np.ndarray, layout: str, digits: int) -> pd.DatetimeIndex:
    distinct, codes = np.unique(values, return_inverse=True)
    texts = [f"{value:0{digits}.0f}" if value.is_integer() else "" for value in distinct.astype(float).tolist()]
    return pd.to_datetime(texts, format=layout, errors="coerce")[codes]


def unpacked(values: np.ndarray) -> pd.DatetimeIndex | None:
    """The dates, with NaT for any that is not valid, if most are written as yyyymmdd."""
    known = values[~np.isnan(values)]
    if np.count_nonzero((known >= _FIRST) & (known <= _LAST)) <= len(known) / 2:
        return None
    dates = _as_dates(values, "%Y%m%d", 8)
    return dates if dates.notna().sum() >= len(known) / 2 else None


def packing_doubts(name: str, values: np.ndarray) -> Iterator[str]:
    """Of numbers that may be dates, such as 201911, whose differences would then be no durations."""
    known = np.unique(values[np.isfinite(values)])[:_SAMPLE]
    for layout, digits in _LAYOUTS.items():
        fits = len(known) and known[0] >= 10 ** (digits - 2) and known[-1] < 10**digits
        if fits and _as_dates(known, layout, digits).notna().all():
            yield (
                f"column {name!r} has numbers such as {known[0]:.0f}, which look like dates. If they are, convert them "
                f"with pandas.to_datetime, or write them as 2020-01-31. If they are not, write I({in_formula(name)})."
            )
