"""Finding rows that sum the others up, and so are no subjects."""

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd

from ._cells import Cells

_WORDS = r"(grand |sub-?)?totals?|sum|summe|gesamt|means?|average|avg|median|mittelwert|moyenne|std\.? ?dev\.?"
_SUMMARY = re.compile(rf"({_WORDS})(:|\s*\(.*\):?|\s+n\s*=.*)?|median\b.*", re.IGNORECASE)
_OPENS_AS_SUMMARY = re.compile(rf"({_WORDS})\b.*|.*\btotal", re.IGNORECASE)
_LAST_ROWS = 6  # that are looked at
_FEWEST_OTHERS = 4  # with fewer rows, a sum may match by chance
_TELLING_SUM = 8  # a sum of so many numbers is no chance, even in one column
_NEAR = 5e-3  # of a mean, however coarsely it was rounded


def _refuse(line: int, reason: str, count: int) -> NoReturn:
    raise ValueError(
        f"line {line} {reason}, so it may sum other rows up. If it does, delete it. If it is a row like the others, "
        f"say rows={count} (--rows), which takes that many rows as they are."
    )


def _is_sum(last: float, others: np.ndarray) -> bool:
    """Only of amounts: numbers of both signs often meet their own sum."""
    return bool(np.count_nonzero(others) > 1 and others.min() >= 0 and np.isclose(last, others.sum(), 1e-4, 0))


def _is_mean(last: float, others: np.ndarray) -> bool:
    """Whether it is their mean, to the digits that it has."""
    if np.count_nonzero(others) < 2 or last in others:
        return False
    digits = len(np.format_float_positional(last, 10, trim="-").partition(".")[2])
    return bool(abs(last - others.mean()) <= min(0.51 / 10**digits, _NEAR * (1 + abs(last))))


def _numbers(rows: pd.DataFrame) -> list[tuple[float, np.ndarray]]:
    """Each number in the last row, with those above it."""
    columns = (column.to_numpy(float) for _, column in rows.items() if column.dtype.kind in "if")
    return [(own[-1], own[:-1][~np.isnan(own[:-1])]) for own in columns if np.isfinite(own[-1])]


def _has_new_gap(rows: pd.DataFrame) -> bool:
    """Whether the last row lacks a value that all the others have."""
    return len(rows) > 1 and bool((rows.iloc[-1].isna().to_numpy() & rows[:-1].notna().all().to_numpy()).any())


def _refuse_labelled(frame: pd.DataFrame, first: Cells, lines: Sequence[int]) -> None:
    """A label such as Total that stands once. A longer one may be a level, so the row's numbers must bear it out."""
    counts, count = np.bincount(first.codes + 1)[1:], len(lines)
    names_subjects = len(first.texts) > count / 2
    for code, text in enumerate(first.texts):
        if (counts[code] == 1 or names_subjects) and _OPENS_AS_SUMMARY.fullmatch(text):
            row = int(np.argmax(first.codes == code))
            is_plain = _SUMMARY.fullmatch(text) and (row == count - 1 or names_subjects)
            rows = frame[: row + 1]
            if is_plain or _has_new_gap(rows) or any(_is_sum(*own) or _is_mean(*own) for own in _numbers(rows)):
                _refuse(lines[row], f"starts with {text!r}", count)


def refuse_summaries(frame: pd.DataFrame, first: Cells | pd.Series, lines: Sequence[int]) -> None:
    """`first` is the frame's first column as it was in the file, and `lines` has each row's line there."""
    if isinstance(first, Cells):
        _refuse_labelled(frame, first, lines)
    gaps = np.flatnonzero(np.diff(lines) > 1) + 1
    for row in range(max(len(frame) - _LAST_ROWS, _FEWEST_OTHERS), len(frame)):
        numbers = _numbers(rows := frame[: row + 1])
        is_telling = any(_is_sum(last, others) and np.count_nonzero(others) >= _TELLING_SUM for last, others in numbers)
        if is_telling or (len(numbers) > 1 and all(_is_sum(*own) or _is_mean(*own) for own in numbers)):
            _refuse(lines[row], "holds the sums or means of the rows above", len(frame))
        if gaps.tolist() == [row] and _has_new_gap(rows):
            _refuse(lines[row], "stands apart from the rows above, and lacks cells that they have", len(frame))
