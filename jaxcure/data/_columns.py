"""The user's data as a frame, and the checked table that a model makes of it."""

import hashlib
import os
from collections.abc import Hashable, Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
import numpy.typing as npt
import pandas as pd
from jax.typing import ArrayLike

from .._arguments import Ambiguous, shortened, suggest
from ..files import tidy


@runtime_checkable
class OtherFrame(Protocol):
    """A frame of Polars, which is not installed with the package, and so cannot be named."""

    def lazy(self) -> Any: ...  # noqa: ANN401  # Polars' own type, which need not be installed


# What formulas mean is that of a saved format, so an old fit keeps its meaning. docs/formats.md lists the changes.
RULES = 4


class Legacy(NamedTuple):
    """Data that are to be read by the rules of an earlier saved format."""

    data: "Data"
    rules: int


def by_rules(data: "Data", rules: int) -> "Data":
    return Legacy(data, rules) if rules < RULES else data


def rules_of(data: "Data") -> int:
    return data.rules if isinstance(data, Legacy) else RULES


def refuse_ambiguous(rules: int, message: str, kind: type[Ambiguous] = Ambiguous) -> None:
    """Refuse input that may mean two things. What was saved before format 4 keeps the meaning that it was given."""
    if rules >= 4:
        raise kind(message)


Data: TypeAlias = pd.DataFrame | Mapping[str, npt.ArrayLike] | OtherFrame | Legacy
Columns: TypeAlias = pd.DataFrame | dict[str, npt.ArrayLike]  # what a simulator is given, and returns


class Episodes(NamedTuple):
    """Rows that belong to fewer subjects, sorted by subject in the order of first appearance, and then by time."""

    id: str  # the column that tells the subjects apart
    frame: pd.DataFrame
    indices: np.ndarray  # of its rows, among those that were given
    subject: np.ndarray  # counted from 0
    since: np.ndarray  # a row's covariates hold from the last one's stop, or from 0

    @property
    def is_first(self) -> np.ndarray:
        return np.diff(self.subject, prepend=-1) != 0

    @property
    def is_last(self) -> np.ndarray:
        return np.diff(self.subject, append=-1) != 0

    @property
    def until(self) -> np.ndarray:
        """When each row's covariates give way to the next one's. A subject's last hold for ever."""
        return np.where(self.is_last, np.inf, np.roll(self.since, -1))


class Table(NamedTuple):
    """Checked columns, under the names that the model gives them. Dates and durations are in days."""

    frame: pd.DataFrame
    dates: frozenset[str] = frozenset()
    readings: tuple[str, ...] = ()  # how the data were understood, to be shown to the user
    dropped: int = 0
    durations: frozenset[str] = frozenset()
    index_digest: str = ""  # of the rows' own labels, where a file has put their places instead
    rest: tuple[str, ...] = ()  # the columns that a dot in a formula stands for
    rules: int = RULES
    kept: np.ndarray | None = None  # the indices of its rows in the data, if some were dropped
    episodes: Episodes | None = None  # with these, `frame` has a row for each subject: its first
    since: np.ndarray | None = None  # the time at which each row begins, if the rows are pieces of subjects' time
    imputed: Mapping[str, np.ndarray] = {}  # by column, the indices of the given rows that lacked it

    def as_given(self) -> pd.DataFrame:
        """The rows that were given, with the imputed cells empty again."""
        frame = self.by_row().frame
        indices = np.arange(len(frame))
        return frame.assign(**{name: frame[name].mask(np.isin(indices, own)) for name, own in self.imputed.items()})

    def by_row(self) -> "Table":
        """The table with the rows that were given, rather than one for each subject."""
        if self.episodes is None:
            return self
        return self._replace(frame=self.episodes.frame.iloc[np.argsort(self.episodes.indices)], episodes=None)

    @property
    def rows_digest(self) -> str:
        """It is the same for two tables whose rows had the same labels, whether or not they have been saved."""
        return self.index_digest or digest_of(self.by_row().frame.index)


def digest_of(index: pd.Index) -> str:
    return hashlib.sha256(repr(list(map(str, index.tolist()))).encode()).hexdigest()


def as_array(column: object) -> np.ndarray:
    """The values, with text as objects. NumPy's own strings would each take the room of the longest."""
    has_text = isinstance(column, list | tuple) and any(isinstance(value, str) for value in column)
    return np.asarray(column, object if has_text else None)


def shape_of(column: object) -> tuple[int, ...]:
    return tuple(column.shape if hasattr(column, "shape") else as_array(column).shape)


def as_given(data: Data) -> Data:
    return data.data if isinstance(data, Legacy) else data


def snapshot(data: Data) -> Data:
    """The same columns with no copy of their values, safe from rows that are later sorted or dropped in place."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    return dict(data) if isinstance(data, Mapping) else data


@lru_cache(maxsize=64)
def _header(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


def frame_of(columns: Mapping[str, np.ndarray | pd.Categorical], index: pd.Index) -> pd.DataFrame:
    """A frame that owns these columns. A batch's frames share one header, which costs pandas more than the rest."""
    frame = pd.DataFrame(dict(enumerate(columns.values())), index, copy=False)
    frame.columns = _header(tuple(columns))
    return frame


def as_frame(data: Data, argument: str = "data") -> pd.DataFrame:
    data = as_given(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, OtherFrame):
        polars = data.lazy().collect()
        levels = {c.name: c.dtype.categories.to_list() for c in polars if type(c.dtype).__name__ == "Enum"}
        data = {
            c.name: pd.Categorical(c.to_list(), levels[c.name], ordered=True) if c.name in levels else c.to_numpy()
            for c in polars
        }
    if not isinstance(data, Mapping):
        hint = " Read a file with jaxcure.read_table." if isinstance(data, str | os.PathLike) else ""
        raise ValueError(f"{argument} must be a data frame or a dict of arrays, not {type(data).__name__}.{hint}")
    columns = {k: v if isinstance(v, list | pd.Series | pd.Categorical) else as_array(v) for k, v in data.items()}
    shapes = {name: shape for name, column in columns.items() if (shape := shape_of(column))}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise ValueError(f"the columns of {argument} must be vectors of one length, but have the shapes {shapes}")
    return pd.DataFrame(columns if shapes else {name: np.atleast_1d(column) for name, column in columns.items()})


def framed(data: Data) -> Data:
    """The data as a frame, under their own rules, so that several readers need not each convert them."""
    return by_rules(as_frame(data), rules_of(data))


def refuse(
    bad: ArrayLike, frame: pd.DataFrame, what: str, remedy: str, values: np.ndarray | pd.Series | None = None
) -> None:
    """If any row is bad, raise an error that names the first few."""
    if len(rows := np.flatnonzero(bad)):
        shown = [
            f"{frame.index[i]}" + ("" if values is None else f" ({shortened(np.asarray(values)[i])})") for i in rows[:4]
        ]
        more = f" and {len(rows) - 4} more" if len(rows) > 4 else ""
        raise ValueError(f"{what} in {'rows' if len(rows) > 1 else 'row'} {', '.join(shown)}{more}. {remedy}")


def matching_labels(labels: Iterable[Hashable], name: str) -> list[Hashable]:
    """The labels that are this name, or else those that differ from it only in letter case or stray spaces."""
    exact: list[Hashable] = [label for label in labels if label == name]
    return exact or [label for label in labels if tidy(str(label)).casefold() == tidy(name).casefold()]


def find_column(columns: pd.DataFrame | Mapping[str, object], name: str) -> Hashable:
    found = matching_labels(list(columns), name)
    if len(found) > 1:
        raise ValueError(f"several columns match {name!r}: {found}. Rename one, or spell it exactly.")
    if not found:
        raise ValueError(f"there is no column {name!r}. {suggest(name, columns)}")
    return found[0]


def levels_of(column: pd.Series) -> list[Hashable]:
    return list(pd.Categorical(column).remove_unused_categories().categories.tolist())


def level_label(level: object) -> str:
    return str(int(level) if isinstance(level, float | bool) and float(level).is_integer() else level)


def refuse_new_levels(new: np.ndarray, frame: pd.DataFrame, name: str, column: pd.Series, levels: pd.Index) -> None:
    if new.any():
        what = f"column {name!r} has a level that was not in the fitted data"
        refuse(new, frame, what, suggest(column.iloc[int(np.argmax(new))], levels), column)
