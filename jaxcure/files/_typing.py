"""Deciding whether a column of cells holds numbers, flags, dates or text."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

import pandas as pd

from ._cells import Cells, decimal_marks, to_dates, to_number
from ._doubts import Doubt, doubted

_SHORT_LIST = re.compile(r"[1-9]\d?(,[1-9]\d?)?")  # such as 1,3 for the sites of a tumour


class Hints(NamedTuple):
    """What is known of a file's columns before they are looked at."""

    decimal: str | None
    dayfirst: bool | None
    text: Collection[str]  # the names, in lower case, of the columns that stay text
    rows: int | None = None  # how many are to be taken, as they are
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
    if len(proven) == 1:
        return min(proven)
    if usual and all(usual in text for text in marked):
        return usual
    raise ValueError(
        f"column {name!r} has numbers such as {marked[0]}, where the mark may be a decimal mark or separate "
        "thousands. Say which mark is the decimal one, with decimal= or --decimal."
    )


def spelt_in_two_ways(texts: Iterable[str], mark: str) -> dict[float, list[str]]:
    """The numbers that stand for several codes, as 1.1 does for 1.1 and 1.10. But 2 and 2.0 are plainly one."""
    spellings = defaultdict(list)
    for text in dict.fromkeys(re.sub(rf"[{mark}]0*$", "", text) for text in texts):
        if text.replace(mark, "").isdigit():
            spellings[to_number(text, mark)].append(text)
    return {number: own for number, own in spellings.items() if len(own) > 1}


def _as_numbers(name: str, cells: Cells, mark: str, is_proven: bool) -> pd.Series:
    """`is_proven` says whether the column's own cells show that this is the decimal mark."""
    numbers = [to_number(text, mark) for text in cells.texts]
    column = cells.rows(numbers)
    if mark == "," and not is_proven and cells.texts and all(text.count(".") == 1 for text in cells.texts):
        text = (
            f"has numbers such as {cells.texts[0]}, whose point may be a decimal mark, though other columns have "
            "decimal commas. If it separates thousands, say decimal=',' (--decimal). If not, give the file one mark."
        )
        return doubted(column, Doubt("any", text))
    if len(set(numbers)) < len(numbers) and (merged := spelt_in_two_ways(cells.texts, mark)):
        text = (
            f"has {' and '.join(next(iter(merged.values())))} in its file, which became one number. If they are "
            f"different codes, read the file with text={name!r}. If not, spell them in one way."
        )
        return doubted(column, Doubt("factor", text, list(merged)))
    return column


def _not_numbers(cells: Cells, dayfirst: bool | None) -> pd.Series:
    if (cells.codes >= 0).all() and all(text.lower() in ("true", "false") for text in cells.texts):
        return cells.rows([text.lower() == "true" for text in cells.texts])
    dates = to_dates(cells.texts, dayfirst)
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
            return _not_numbers(cells, hints.dayfirst)
        mark = min(marks[i]) if len(marks[i]) == 1 else _settled_mark(name, cells, shown, hints.usual)
        return _as_numbers(name, cells, mark, is_proven=len(marks[i]) == 1)

    return [typed(i, names[i], untyped[i]) if i in untyped else column for i, column in enumerate(columns)]
