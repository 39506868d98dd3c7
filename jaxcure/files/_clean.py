"""The body of a long, regular text table, parsed by pandas. The first lines decide how."""

import io
from collections.abc import Collection
from typing import NamedTuple

import pandas as pd

from ._cells import MISSING, Cells
from ._grid import Body
from ._typing import Hints, may_be_list, possible_marks


class Parsed(NamedTuple):
    """Columns of numbers or of cells, each row's line, and the decimal marks that the numbers show."""

    columns: list[Cells | pd.Series]
    lines: range
    proven: set[str]


def _sample_marks(grid: Body, hints: Hints) -> list[str | None]:
    """For each column: its decimal mark if the first lines prove one, "" if they are whole numbers, else None."""
    found: list[str | None] = []
    for name, cells in zip(grid.names, grid.columns(), strict=True):
        texts = Cells.of(cells).texts
        marks = possible_marks(texts, hints.decimal)
        if name.casefold() in hints.text or not marks:
            found.append(None)
        elif all(text.lstrip("-").isdigit() for text in texts):
            found.append("")
        else:
            found.append(min(marks) if len(marks) == 1 and not may_be_list(texts) else None)
    return found


def parsed_by_pandas(body: str, sep: str, grid: Body, hints: Hints) -> Parsed | None:
    """The body's columns, or None unless each line is one row, with a cell for every name."""
    marks, width, content = _sample_marks(grid, hints), len(grid.names), body.rstrip("\n").encode()
    decimal = "," if "," in marks and "." not in marks and sep != "," else "."

    def read(as_text: Collection[int], only: Collection[int] | None = None) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(content),
            sep=sep,
            header=None,
            usecols=only,
            dtype=dict.fromkeys(as_text, "category"),
            decimal=decimal,
            na_values=list(MISSING),
            keep_default_na=False,
            skipinitialspace=True,
            float_precision="round_trip",
            low_memory=False,
        )

    frame = read([i for i, mark in enumerate(marks) if mark not in ("", decimal)])
    if frame.shape != (content.count(b"\n") + 1, width):
        return None
    numeric = [i for i, mark in enumerate(marks) if frame[i].dtype.kind in ("if" if mark == decimal else "i")]
    if surprises := [i for i in frame if i not in numeric and frame[i].dtype != "category"]:
        frame[surprises] = read(surprises, surprises)
    cells = {i: Cells.of(frame[i]) for i in frame if i not in numeric}
    quoted = sum(int(c.rows([text.count(sep) for text in c.texts]).sum()) for c in cells.values() if b'"' in content)
    # pandas fills a short row up, so the separators are counted.
    if content.count(sep.encode()) - quoted != len(frame) * (width - 1):
        return None
    if not any(frame[i].dtype.kind == "i" for i in numeric) and frame.isna().all(axis=1).any():
        return None
    lines = range(grid.line + 1, grid.line + 1 + len(frame))
    proven = {decimal} if any(marks[i] == decimal for i in numeric) else set()
    return Parsed([cells[i] if i in cells else frame[i] for i in frame], lines, proven)
