"""Tables as CSV."""

from typing import Any

import pandas as pd


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and (cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")))
    return "'" + cell if risky else cell


def to_csv(table: pd.DataFrame) -> str:
    """The columns as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return str(table.astype(object).map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n"))
