"""What the commands print."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, cast

import pandas as pd

from .._numbers import readable
from .._warnings import warn
from ..files import to_csv
from ..results import TitledTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def show_tables(titled_tables: Iterable[TitledTable]) -> None:
    for exhibit in titled_tables:
        print(f"\n{exhibit.caption}\n{exhibit.table.to_string(float_format='{:,.3f}'.format, na_rep='')}")


def show_table(table: pd.DataFrame, as_csv: bool) -> None:
    print(to_csv(table).rstrip() if as_csv else table.to_string(index=False, float_format=readable, na_rep=""))


def save_plot(ax: "Axes", path: str) -> None:
    cast("Figure", ax.figure).savefig(path, dpi=150)


def show_readings(readings: Iterable[str]) -> None:
    for reading in readings:
        print(f"jaxcure: {reading}", file=sys.stderr)


@contextmanager
def said_once() -> Iterator[list[str]]:
    """Hold back warnings. At the end they are given, less any text that has been added to the list as shown."""
    shown: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as seen:
            yield shown
    finally:
        for warning in seen:
            rest = str(warning.message)
            for text in shown:
                rest = rest.replace(text, "")
            if rest.strip():
                warn(rest.strip(), warning.category)
