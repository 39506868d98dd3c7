"""What a column's values suggest: bands, marks for missing values, unmeant levels, and dates written as numbers."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from .._arguments import listed
from ..files import tidy

_NUMBER = r"\d+(?:\.\d+)?%?"
_BAND = re.compile(
    rf"(?:[<>]=?|[≤≥]|=[<>]) ?{_NUMBER}|{_NUMBER} ?\+|[(\[>≥]?=?-?{_NUMBER} ?(?:[-–—]|to) ?[<≤]?=?{_NUMBER}[)\]]?"
    rf"|[(\[]-?{_NUMBER}, ?-?(?:{_NUMBER}|inf)[)\]]",
    re.IGNORECASE,
)
_MOST_COUNTS_IN_BANDS = 5  # as in 0, 1, 2, 3+
_MARK = re.compile(
    r"""[-–—_?.*'"’”〃/ ]*|#[\w/ ]+[!?]|#n/a|\[[a-z /]+\]|n[./]?a\.?|nan|nat|<na>|null|ditto|\.[a-z]"""
    r"|\(?(blank(\(s\))?|missing|unk(nown)?|no data|not (available|reported|applicable|known|recorded|done|stated))\)?",
    re.IGNORECASE,
)
_FIRST, _LAST = 18_500_101, 21_501_231
_OTHER_LAYOUTS = {"%Y%m": 6, "%y%m%d": 6, "%d%m%Y": 8, "%m%d%Y": 8, "%Y%m%d%H%M": 12, "%Y%m%d%H%M%S": 14}
_SAMPLE = 500  # distinct values, which are plenty to tell a layout


def is_missing_mark(label: str) -> bool:
    return bool(_MARK.fullmatch(label))


def are_bands(labels: Collection[str]) -> bool:
    """Whether the labels are ranges, such as <=20, 20-50 and >50, with at most a short run of single counts."""
    single = [label for label in labels if not _BAND.fullmatch(label)]
    if len(single) == len(labels) or len(single) > _MOST_COUNTS_IN_BANDS or not all(map(str.isdecimal, single)):
        return False
    return bool((np.diff(sorted(map(int, single))) == 1).all())


def level_cautions(name: str, levels: Iterable[object]) -> list[str]:
    labels, found = [level for level in levels if isinstance(level, str)], []
    if marks := [label for label in labels if is_missing_mark(label)]:
        found.append(
            f"In column {name!r}, {listed(list(map(repr, marks)), 4)} counts as a value of its own. If it means "
            "missing, empty those cells and use dropna=True (--dropna)."
        )
    alike = defaultdict(list)
    for label in labels:
        alike["".join(tidy(label).casefold().split())].append(label)
    if twins := [" and ".join(map(repr, group)) for group in alike.values() if len(group) > 1]:
        found.append(
            f"In column {name!r}, {listed(twins, 4)} count as different values, though they differ only in case or "
            "spaces. If they are one, spell it one way."
        )
    return found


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


def packing_cautions(name: str, values: np.ndarray) -> list[str]:
    known = np.unique(values[np.isfinite(values)])[:_SAMPLE]
    for layout, digits in _OTHER_LAYOUTS.items():
        fits = len(known) and known[0] >= 10 ** (digits - 2) and known[-1] < 10**digits
        if fits and _as_dates(known, layout, digits).notna().all():
            return [
                f"Column {name!r} has numbers such as {known[0]:.0f}, which look like dates, but are taken as plain "
                "numbers. If they are dates, convert them with pandas.to_datetime, or write them as 2020-01-31."
            ]
    return []
