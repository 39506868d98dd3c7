"""From rows of cells, as a text file or a sheet has them, to a frame: titles, the header and row names."""

import re
from collections import Counter
from typing import Any

import pandas as pd

from ._cells import NUMBER_LIKE, tidy, typed_columns

Row = tuple[int, list[Any]]  # the line number, and the cells
_TITLE_LINES = 40
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


def _blank(cell: Any) -> bool:
    return not tidy(cell) if isinstance(cell, str) else bool(pd.isna(cell))


def filled_rows(rows: list[Row]) -> list[Row]:
    """Without the empty ones."""
    return [row for row in rows if not all(map(_blank, row[1]))]


def usual_width(rows: list[Row]) -> int:
    """The commonest number of cells; of two as common, the later, as titles come first."""
    return Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0][0]


def header_place(rows: list[Row]) -> int:
    """The first row that names every column, or failing that the first that is not a title."""
    width = usual_width(rows)
    used = sum(
        any(i < len(cells) and not _blank(cells[i]) for _, cells in rows[-len(rows) // 2 :]) for i in range(width)
    )
    fallback = None
    for place, (_, cells) in enumerate(rows[:_TITLE_LINES]):
        filled = [cell for cell in cells if not _blank(cell)]
        if not width - 1 <= len(cells) <= width + 1 or (str(cells[0]).startswith("# ") and len(filled) != width):
            continue
        words = sum(isinstance(cell, str) and not NUMBER_LIKE.fullmatch(tidy(cell)) for cell in filled)
        if len(filled) >= used and words == len(filled) and len(cells) >= width:
            return place
        if len(filled) >= used - 1 and fallback is None:
            fallback = place
        if len(filled) >= used and words < len(filled):
            break
    return fallback or 0


def to_frame(
    rows: list[Row], skip: int | None, decimal: str | None, usual: str | None, dayfirst: bool | None
) -> pd.DataFrame:
    """The table under the header. `skip` is how many lines lie above that."""
    rows = filled_rows([row for row in rows if row[0] > (skip or 0)])
    if not rows:
        raise ValueError("it holds no table")
    (line, header), *body = rows[header_place(rows) if skip is None else 0 :]
    names = ["" if _blank(cell) else " ".join(tidy(str(cell)).split()) for cell in header]
    if skip is None and sum(bool(NUMBER_LIKE.fullmatch(name)) for name in names) > len(names) / 2:
        raise ValueError(
            f"line {line} holds numbers, not column names. Add a header, or point to it with skip= or --skip."
        )
    if body and usual_width(body) == len(names) + 1 and not all(_blank(cells[-1]) for _, cells in body):
        if len({cells[0] for _, cells in body}) < len(body):
            raise ValueError(f"the header on line {line} has one name too few, and the first column is not row names")
        names = ["", *names]  # R's write.table has no name over its row names
    needed = max(i + 1 for i, name in enumerate(names) if name)
    for line, cells in body:
        if len(cells) < needed or not all(map(_blank, cells[len(names) :])):
            raise ValueError(
                f"line {line} has {len(cells)} cells, but the header has {len(names)}. "
                "Mend that line, or set the separator with sep= or --sep and the lines above the header with "
                "skip= or --skip."
            )
    word = next((tidy(str(cell)) for cell in body[-1][1] if not _blank(cell)), "") if body else ""
    if _TOTAL.fullmatch(word) and not any(word in cells for _, cells in body[:-1]):
        raise ValueError(f"line {body[-1][0]} starts with {word!r}, so it sums the rows up and is not one. Delete it.")
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"two columns are named {twice[0]!r}. Rename one.")
    columns = {}
    for i, name in enumerate(names):
        cells = [row[i] if i < len(row) else None for _, row in body]
        counting = i == 0 and any(
            [str(c).strip() for c in cells] == [str(j + k) for j in range(len(cells))] for k in (0, 1)
        )
        if name or not (counting or all(map(_blank, cells))):
            columns[name or f"unnamed_{i + 1}"] = cells
    return pd.DataFrame(typed_columns(columns, decimal, usual, dayfirst))
