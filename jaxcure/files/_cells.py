"""Cells of text as numbers, dates and missing values."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null"})
NUMBER_LIKE = re.compile(r"[<>=≤≥~$€£(+\-− ]*[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?[ %$€£)]*")
_UNSEEN = {ord(c): None for c in "\ufeff\u200b\u200e\u200f"} | {ord(c): " " for c in "\xa0\u202f\u2009"}
_UNSEEN |= {0xFEE0 + ord(c): c for c in "0123456789.-"}  # full-width digits


def _number(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)"
    return re.compile(rf"[-+−]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?|[iI]nf(?:inity)?)")


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}


def tidy(text: str) -> str:
    """Without stray or invisible spaces, and with accents in one form."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text.translate(_UNSEEN)).strip()


def decimal_marks(cell: str) -> set[str]:
    """The decimal marks under which a cell is a number."""
    return {mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)}


def to_number(cell: str, decimal: str) -> int | float:
    cell = re.sub(rf"[{',' if decimal == '.' else '.'} '’]", "", cell).replace(",", ".").replace("−", "-")
    return int(cell) if cell.lstrip("+-").isdigit() else float(cell)


class Cells(NamedTuple):
    """A column as its distinct tidy texts, and each row's place among them: -1 if it is missing."""

    texts: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, values: pd.Series | Sequence[object], missing: Collection[str] = MISSING) -> "Cells":
        if not isinstance(values, pd.Series) or values.dtype == object:  # there 1, 1.0 and True would count as one
            values = pd.Series([None if pd.isna(value) else _as_text(value) for value in values], dtype=object)
        codes, distinct = pd.factorize(values)
        tidied = [tidy(str(value)) for value in distinct.tolist()]
        places, texts = pd.factorize(np.array([None if text in missing else text for text in tidied], object))
        return cls(texts.tolist(), np.append(places, -1)[codes])

    def rows(self, values: Sequence[object] | pd.Index) -> pd.Series:
        if not self.texts:
            return pd.Series(np.full(len(self.codes), np.nan))
        return pd.Series(pd.Series(values).array.take(self.codes, allow_fill=True))

    def among(self, texts: Collection[str]) -> np.ndarray:
        return np.array([*(text in texts for text in self.texts), False])[self.codes]


def _as_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
