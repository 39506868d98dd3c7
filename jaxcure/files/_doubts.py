"""What a file says of a column that its numbers cannot show. It stays in the frame's `attrs` until a model uses it."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import pandas as pd

from ._cells import tidy

_KEY = "doubts"


class Doubt(NamedTuple):
    """Why a column may not be put to some `use`. If it names `values`, it holds only while the column has one."""

    use: Literal["any", "factor", "event"]
    text: str
    values: Sequence[float] = ()


def doubted(column: pd.Series, doubt: Doubt) -> pd.Series:
    column = column.copy(deep=False)
    column.attrs = {_KEY: list(doubt)}  # plain data, which pandas can write to Parquet
    return column


def frame_from(columns: Iterable[tuple[str, pd.Series]]) -> pd.DataFrame:
    """The named columns with their doubts. A name may repeat."""
    columns = list(columns)
    frame = pd.DataFrame({i: column for i, (_, column) in enumerate(columns)}, copy=False)
    frame.columns = pd.Index([name for name, _ in columns])
    if doubts := {tidy(name).casefold(): column.attrs[_KEY] for name, column in columns if _KEY in column.attrs}:
        frame.attrs[_KEY] = doubts
    return frame


def doubt_about(column: pd.Series) -> Doubt | None:
    """For a column of a frame that was read here, unless it has since been mended."""
    doubts = column.attrs.get(_KEY)
    found = doubts.get(tidy(str(column.name)).casefold()) if isinstance(doubts, dict) else None
    if found is None:
        return None
    doubt = Doubt(*found)
    holds = column.isin(doubt.values).any() if doubt.values else column.dtype.kind in "iuf"
    return doubt if holds else None
