"""Tables as the sheets of an Excel workbook, in which text stays text."""

import io
import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from .._arguments import require_within
from .._machine import PathLike, writable

_MOST_ROWS, _MOST_CHARACTERS = 1_048_575, 32_767  # of a sheet under its header, and of a cell
_NARROWEST, _WIDEST = 11, 90  # characters in a column
# The format writes a character that XML cannot hold as _xHHHH_, so an underscore that begins such text needs that too.
_TO_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def workbook_path(path: PathLike) -> Path:
    if (path := writable(path)).suffix.lower() != ".xlsx":
        raise ValueError(f"cannot write {path}: Excel opens a workbook only if its name ends in .xlsx")
    return path


def to_workbook(sheets: Mapping[str, pd.DataFrame]) -> bytes:
    """The file's content, without the tables' indices. Each column's header stays in view."""
    from openpyxl import Workbook  # slow to import
    from openpyxl.cell import Cell, WriteOnlyCell
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    def cell_of(value: object) -> Cell:
        if not isinstance(value, str):
            cell = WriteOnlyCell(sheet, None if pd.isna(value) else value)
            if isinstance(value, float):  # for the eye: the cell keeps all its digits
                cell.number_format = "#,##0" if abs(value) >= 1000 or value.is_integer() else "0.0000"
            return cell
        text = _TO_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", value)
        require_within(len(text), _MOST_CHARACTERS, "a text is too long for a cell of Excel", "Shorten it.")
        cell = WriteOnlyCell(sheet, text)
        cell.data_type, cell.quotePrefix = "s", True  # so =1+1 is no formula, even after it has been edited
        cell.alignment = as_text
        return cell

    for name, table in sheets.items():
        require_within(len(table), _MOST_ROWS, f"the sheet {name} has too many rows for Excel", "Use fewer draws.")
    as_text = Alignment("left", indent=1)
    book, bold = Workbook(write_only=True), Font("Calibri", 11, bold=True)
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for place, (label, column) in enumerate(table.items()):
            lengths = [len(text) for text in (str(label), *column.unique()) if isinstance(text, str)]
            width = min(max(*lengths, _NARROWEST) + 3, _WIDEST)
            sheet.column_dimensions[get_column_letter(place + 1)].width = width
        header = [cell_of(str(label)) for label in table.columns]
        for cell, dtype in zip(header, table.dtypes, strict=True):
            cell.font, cell.alignment = bold, Alignment("right") if dtype.kind in "iuf" else as_text
        sheet.append(header)
        for row in table.itertuples(index=False, name=None):
            sheet.append(list(map(cell_of, row)))
    book.save(file := io.BytesIO())
    return file.getvalue()
