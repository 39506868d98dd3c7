"""Finding rows that sum the others up, and so are no subjects."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._warnings import DataWarning, warn
from ._cells import Cells

_WORDS = r"(grand |sub-?)?totals?|sum|summe|gesamt|means?|average|avg|median|mittelwert|moyenne|std\.? ?dev\.?"
_SUMMARY = re.compile(rf"({_WORDS})(:|\s*\(.*\):?|\s+n\s*=.*)?", re.IGNORECASE)
_OPENS_AS_SUMMARY = re.compile(rf"({_WORDS})\b.*|.*\btotal", re.IGNORECASE)
_LAST_ROWS = 6  # that are looked at
_FEWEST_OTHERS = 4  # with fewer rows, a sum may match by chance


def refuse_labelled_summary(first_cells: Cells, lines: Sequence[int]) -> None:
    """Refuse a word such as Total that stands once, near the end. Elsewhere it may be a level, and gives a warning."""
    counts = np.bincount(first_cells.codes + 1)[1:]
    names_subjects = len(first_cells.texts) > len(lines) / 2
    for code, text in enumerate(first_cells.texts):
        if (counts[code] == 1 or names_subjects) and _OPENS_AS_SUMMARY.fullmatch(text):
            row = int(np.argmax(first_cells.codes == code))
            is_last = row == len(lines) - 1 or (names_subjects and row >= len(lines) - _LAST_ROWS)
            if is_last and counts[code] == 1 and _SUMMARY.fullmatch(text):
                raise ValueError(
                    f"line {lines[row]} starts with {text!r}, so it sums the rows up and is not one. Delete it."
                )
            if is_last or names_subjects:
                warn(f"Line {lines[row]} starts with {text!r}. If it sums other rows up, delete it.", DataWarning)


def _sums_up(column: np.ndarray) -> bool:
    """Whether the column's last number is the sum or the mean of those above."""
    last, others = column[-1], column[:-1][~np.isnan(column[:-1])]
    if np.count_nonzero(others) < 2:
        return False
    is_mean = np.isclose(last, others.mean(), 5e-3, 5e-3) and last not in others
    return bool(is_mean or np.isclose(last, others.sum(), 1e-4, 0))


def warn_of_unlabelled_summary(frame: pd.DataFrame, lines: Sequence[int]) -> None:
    if len(frame) <= _FEWEST_OTHERS:
        return
    gaps = np.flatnonzero(np.diff(lines) > 1) + 1
    filled = [column for _, column in frame.items() if column.dtype.kind in "if" and pd.notna(column.iloc[-1])]
    if len(filled) > 1 and all(_sums_up(column.to_numpy(float)) for column in filled):
        warn(
            f"Line {lines[-1]} holds the sums or means of the rows above. If it is no subject, delete it.", DataWarning
        )
    elif len(gaps) == 1 and gaps[0] >= max(len(frame) - _LAST_ROWS, _FEWEST_OTHERS):
        warn(
            f"Line {lines[gaps[0]]} stands apart from the rows above. If it is a summary or a note, delete it.",
            DataWarning,
        )
