"""What a column's labels suggest: bands, numbers among marks, and levels that were not meant."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable

import numpy as np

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
