"""Deciding whether a column of cells holds numbers, flags, dates or text."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

import pandas as pd

from .._warnings import DataWarning, warn
from ._cells import Cells, decimal_marks, to_dates, to_number

_SHORT_LIST = re.compile(r"[1-9]\d?(,[1-9]\d?)?")  # such as 1,3 for the sites of a tumour


class Hints(NamedTuple):
    """What is known of a file's columns before they are looked at."""

    decimal: str | None
    dayfirst: bool | None
    text: Collection[str]  # the names, in lower case, of the columns that stay text
    usual: str | None = None  # the decimal mark of this kind of file


def possible_marks(texts: Iterable[str], decimal: str | None) -> set[str]:
    marks = {decimal} if decimal else {".", ","}
    for text in texts:
        if not (marks := marks & decimal_marks(text)):
            break
    return marks


def may_be_list(texts: Collection[str]) -> bool:
    """Whether the column's commas may part items, and so prove nothing about the decimal mark."""
    return any("," in text for text in texts) and all(map(_SHORT_LIST.fullmatch, texts))


def _settled_mark(name: str, cells: Cells, proven: set[str], usual: str | None) -> str:
    """The decimal mark for a column of such cells as 1,234: by the other columns, else by the kind of file."""
    marked = [text for text in cells.texts if "." in text or "," in text]
    if not marked:
        return "."
    if proven == {","} and "." in marked[0]:
        warn(
            f"In column {name!r}, the point of {marked[0]} is taken to separate thousands, as other columns have "
            "decimal commas. Confirm or change that with decimal= or --decimal.",
            DataWarning,
        )
    if len(proven) == 1:
        return min(proven)
    if usual and all(usual in text for text in marked):
        return usual
    raise ValueError(
        f"column {name!r} has numbers such as {marked[0]}, where the mark may be a decimal mark or separate "
        "thousands. Say which mark is the decimal one, with decimal= or --decimal."
    )


def _not_numbers(name: str, cells: Cells, dayfirst: bool | None) -> pd.Series:
    if (cells.codes >= 0).all() and all(text.lower() in ("true", "false") for text in cells.texts):
        return cells.rows([text.lower() == "true" for text in cells.texts])
    dates = to_dates(name, cells.texts, dayfirst)
    return cells.rows(cells.texts) if dates is None else cells.rows(dates)


def typed_columns(
    names: list[str], columns: list[Cells | pd.Series], hints: Hints, proven: Collection[str] = ()
) -> list[pd.Series]:
    """Each column in its type. A Series holds numbers already, and has shown the decimal marks `proven`."""
    untyped = {i: column for i, column in enumerate(columns) if isinstance(column, Cells)}
    marks = {i: possible_marks(cells.texts, hints.decimal) for i, cells in untyped.items()}
    lists = set() if hints.decimal else {i for i, cells in untyped.items() if may_be_list(cells.texts)}
    shown = {*proven, *(min(found) for i, found in marks.items() if len(found) == 1 and i not in lists)}
    has_points = "." in shown or any("." in text for i in marks if len(marks[i]) == 2 for text in untyped[i].texts)
    if lists and not has_points:
        shown.add(",")

    def typed(i: int, name: str, cells: Cells) -> pd.Series:
        if name.casefold() in hints.text or (i in lists and has_points and "," not in shown):
            return cells.rows(cells.texts)
        if not marks[i]:
            return _not_numbers(name, cells, hints.dayfirst)
        mark = min(marks[i]) if len(marks[i]) == 1 else _settled_mark(name, cells, shown, hints.usual)
        return cells.rows([to_number(text, mark) for text in cells.texts])

    return [typed(i, names[i], untyped[i]) if i in untyped else column for i, column in enumerate(columns)]
