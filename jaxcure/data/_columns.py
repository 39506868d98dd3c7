"""The columns that a model uses, found in the user's data and checked: each ends up numeric or categorical."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._arguments import suggest
from ._cells import DATE_LIKE, NUMBER_LIKE, decimal_marks, tidy, to_dates, to_number, to_text


class Table(NamedTuple):
    """Checked columns, under the names that the model gives them. Dates and durations are in days."""

    frame: pd.DataFrame
    dates: frozenset[str] = frozenset()
    readings: tuple[str, ...] = ()  # how the data were understood, to be shown to the user
    dropped: int = 0


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """A pandas or Polars frame, or a dict of arrays, as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars"):
        data = data.lazy().collect()
        levels = {c.name: c.dtype.categories.to_list() for c in data if type(c.dtype).__name__ == "Enum"}
        data = {c.name: pd.Categorical(c.to_list(), levels[c.name]) if c.name in levels else c.to_numpy() for c in data}
    if not isinstance(data, Mapping):
        hint = " Read a file with jaxcure.read_table." * (isinstance(data, str) or hasattr(data, "__fspath__"))
        raise ValueError(f"{argument} must be a data frame or a dict of arrays, not {type(data).__name__}.{hint}")
    columns = {k: v if isinstance(v, list | pd.Series | pd.Categorical) else np.asarray(v) for k, v in data.items()}
    shapes = {name: np.shape(column) for name, column in columns.items() if np.ndim(column)}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise ValueError(f"the columns of {argument} must be vectors of one length, but have the shapes {shapes}")
    return pd.DataFrame(columns if shapes else {name: np.atleast_1d(column) for name, column in columns.items()})


def refuse(bad: Any, frame: pd.DataFrame, what: str, remedy: str, values: Any = None) -> None:
    """If any row is bad, raise an error that names the first few."""
    if len(rows := np.flatnonzero(bad)):
        shown = [f"{frame.index[i]}" + ("" if values is None else f" ({np.asarray(values)[i]})") for i in rows[:4]]
        more = f" and {len(rows) - 4} more" if len(rows) > 4 else ""
        raise ValueError(f"{what} in row{'s' * (len(rows) > 1)} {', '.join(shown)}{more}. {remedy}")


def find_column(frame: pd.DataFrame, name: str) -> Any:
    """The frame's own label for a column, whatever its letter case."""
    found = [label for label in frame.columns.tolist() if label == name]
    found = found or [label for label in frame.columns if tidy(str(label)).casefold() == tidy(name).casefold()]
    if len(found) > 1:
        raise ValueError(f"several columns match {name!r}: {found}. Rename one, or spell it exactly.")
    if not found:
        raise ValueError(f"there is no column {name!r}. {suggest(name, frame.columns)}")
    return found[0]


def _from_text(frame: pd.DataFrame, name: str, column: pd.Series, factor: bool) -> Any:
    text = to_text(column)
    cells = text.dropna().unique()
    numbers = {cell: to_number(cell, ".") for cell in cells if "." in decimal_marks(cell) and "," not in cell}
    if len(numbers) == len(cells) and not (factor and len(set(numbers.values())) < len(cells)):
        return pd.Series([numbers.get(cell, np.nan) for cell in text])
    if not factor:
        if (dates := to_dates(text)) is not None:
            return dates
        if (
            text.isin([cell for cell in cells if DATE_LIKE.fullmatch(cell) or cell[4:5] == cell[7:8] == "-"]).mean()
            > 0.5
        ):
            raise ValueError(
                f"column {name!r} holds dates such as {cells[0]} that are not all valid, or whose day and month cannot "
                "be told apart. Mend them, or read the file with dayfirst=True or False (--dayfirst, --no-dayfirst)."
            )
        if text.isin([cell for cell in cells if NUMBER_LIKE.fullmatch(cell)]).sum() >= text.notna().sum() / 2:
            remedy = f"Mend those cells or leave them empty; if it is a factor, write C({name})."
            refuse(
                text.notna() & ~text.isin(list(numbers)),
                frame,
                f"column {name!r} holds numbers, but has text",
                remedy,
                text,
            )
    return pd.Series(pd.Categorical(text.astype("str")))


def _converted(frame: pd.DataFrame, name: str, factor: bool) -> tuple[Any, str]:
    """The column's values, and whether they were "dates" or "durations"."""
    column = frame[find_column(frame, name)]
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return column.to_numpy(float if column.dtype.kind == "f" else np.int64), ""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array, ""
    if column.dtype == object:
        column = column.infer_objects()
        if pd.api.types.infer_dtype(column) == "boolean":
            column = column.astype("boolean")
    if column.dtype.kind not in "biufmM":
        column = _from_text(frame, name, column, factor)
    if column.dtype.kind == "M":
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
        return (column / pd.Timedelta(days=1)).to_numpy(float), "dates"
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(float), "durations"
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array, ""
    exact = column.dtype.kind in "biu" and not column.hasnans
    return column.to_numpy(np.int64) if exact else column.to_numpy(float, na_value=np.nan), ""


def checked_table(
    data: Any,
    names: Iterable[str],
    factors: Collection[str] = (),
    open_ended: Collection[str] = (),
    dropna: bool = False,
) -> Table:
    """The named columns. `factors` may mix numbers and text; the `open_ended` may be missing or infinite."""
    frame = as_frame(data)
    converted = {name: _converted(frame, name, name in factors) for name in names}
    if not len(frame):
        raise ValueError("the data have no rows")
    complete = np.ones(len(frame), bool)
    gaps: list[str] = []
    for name, (values, _) in converted.items():
        if name not in open_ended:
            if (missing := pd.isna(values)).any():
                remedy = "Fill them in, or drop those rows with dropna=True (--dropna)."
                refuse(missing & (not dropna), frame, f"column {name!r} has missing values", remedy)
                complete, gaps = complete & ~missing, [*gaps, name]
            if values.dtype.kind == "f":
                refuse(np.isinf(values), frame, f"column {name!r} is infinite", "Mend or remove those rows.")
    if not complete.any():
        raise ValueError(f"no rows are left: each has a missing value in {', '.join(gaps)}")
    columns = {name: values[complete] for name, (values, _) in converted.items()}
    columns |= {k: v.remove_unused_categories() for k, v in columns.items() if isinstance(v, pd.Categorical)}
    readings = [f"{name} holds {kind}, counted in days" for name, (_, kind) in converted.items() if kind]
    if dropped := int((~complete).sum()):
        readings.append(f"{dropped} of {len(frame)} rows were dropped for missing values in {', '.join(gaps)}")
    dates = frozenset(name for name, (_, kind) in converted.items() if kind == "dates")
    return Table(
        pd.DataFrame(columns, frame.index[complete] if dropped else frame.index), dates, tuple(readings), dropped
    )
