"""Cells of text as numbers, dates and missing values."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null"})
NUMBER_LIKE = re.compile(r"[<>=≤≥~$€£(+\-− ]*[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?[ %$€£)]*")
DATE_LIKE = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})(?:[ T,]+\d{1,2}:\d\d.*)?")
_PLAIN_DATE = re.compile(
    r"\d{4}[./-]\d{1,2}[./-]\d{1,2}(?:[ T]\d.*)?|\d{1,2}[ -]?[A-Za-z]{3,9}[ -]?\d{4}|[A-Za-z]{3,9} \d{1,2},? \d{4}"
)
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
    """A cell that `decimal_marks` accepts."""
    cell = re.sub(rf"[{',' if decimal == '.' else '.'} '’]", "", cell).replace(",", ".").replace("−", "-")
    return int(cell) if cell.lstrip("+-").isdigit() else float(cell)


def to_dates(values: pd.Series, dayfirst: bool | None = None) -> pd.Series | None:
    """Text as dates; None if it is not dates, or if day and month cannot be told apart."""
    cells = values.dropna().unique()
    if all(_PLAIN_DATE.fullmatch(cell) for cell in cells):
        dayfirst = False
    elif all(matches := [DATE_LIKE.fullmatch(cell) for cell in cells]):
        first, second = (any(int(match[i]) > 12 for match in matches if match) for i in (1, 2))
        dayfirst = first if dayfirst is None and first != second else dayfirst
        if dayfirst is None or (second if dayfirst else first):
            return None
    else:
        return None
    try:
        return pd.to_datetime(values, format="mixed", dayfirst=dayfirst, utc=True).dt.tz_localize(None)
    except ValueError:
        return None


def to_text(values: Iterable[Any]) -> pd.Series:
    """Cells as tidy text, with None for the missing."""
    cells = [
        None if pd.isna(v) else tidy(v.decode(errors="replace") if isinstance(v, bytes) else str(v)) for v in values
    ]
    return pd.Series([None if cell in MISSING else cell for cell in cells], dtype=object)


def typed_columns(
    columns: dict[str, list[Any]], decimal: str | None, usual: str | None, dayfirst: bool | None
) -> dict[str, pd.Series]:
    """Columns of cells as numbers, flags, dates or text.

    A cell such as 1,234 is read by the other cells of its column, else by the other columns, else by the `usual`
    decimal mark of the file's kind.
    """
    texts = {name: to_text(cells) for name, cells in columns.items()}
    marks = {}
    for name, text in texts.items():
        marks[name] = {decimal} if decimal else {".", ","}
        for cell in text.dropna().unique():
            marks[name] &= decimal_marks(cell)
            if not marks[name]:
                break
    proven = {mark for found in marks.values() if len(found) == 1 for mark in found}
    result = {}
    for name, text in texts.items():
        cells, allowed = text.dropna().unique(), marks[name]
        if all(
            isinstance(v, int | float) and not isinstance(v, bool)
            for v, t in zip(columns[name], text, strict=True)
            if t
        ):
            allowed = {"."}  # a spreadsheet's own numbers
        if len(allowed) == 2 and (marked := [cell for cell in cells if "." in cell or "," in cell]):
            allowed = proven if len(proven) == 1 else {usual} if usual and all(usual in c for c in marked) else set()
            if not allowed:
                raise ValueError(
                    f"column {name!r} has numbers such as {marked[0]}, where the mark may be a decimal mark or "
                    "separate thousands. Say which mark is the decimal one, with decimal= or --decimal."
                )
        if allowed:
            numbers = {cell: to_number(cell, max(allowed)) for cell in cells}
            result[name] = pd.Series([numbers.get(cell, np.nan) for cell in text], dtype=None if len(cells) else float)
        elif text.notna().all() and {cell.lower() for cell in cells} <= {"true", "false"}:
            result[name] = text.str.lower() == "true"
        else:
            dates = to_dates(text, dayfirst)
            result[name] = text.astype("str") if dates is None else dates
    return result
