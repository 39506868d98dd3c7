"""Rows that are taken for subjects, but may be the episodes or the endpoints of fewer."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from .._arguments import listed
from ._columns import Data, Table, as_frame, matching_labels, refuse_ambiguous
from ._episodes import is_same_time
from ._labels import names_subjects, words_of
from ._survival import Times

_FEWEST = 3  # rows that go on from another, if no column shows whose they are
_MOST_MATCHED, _MORE_EXITS = 0.8, 1.1
_OF_CDISC = {"paramcd", "param", "paramn"}
_MAY_NAME_ENDPOINTS = {"endpoint", "etype", "eventtype", "outcome", "parameter"}
_ENDPOINT = re.compile(r"[A-Z]{1,3}FS|OS|DSS|CSS|TTP|DOR|(?i:[opd]fs|.*(overall|free|specific).survival.*)")


def _goes_on(times: Times, earlier: np.ndarray | slice, later: np.ndarray | slice) -> np.ndarray:
    """Whether each later row starts where the earlier one was censored."""
    return np.isinf(times.right[earlier]) & is_same_time(times.entry[later], times.left[earlier])


def _acts_as_id(column: pd.Series, times: Times, overlapping: np.ndarray) -> bool:
    """Whether rows with one value never overlap, and mostly go on from each other, at once or on the next day."""
    try:
        if column[overlapping].dropna().duplicated().any():  # as most columns do
            return False
        codes = pd.factorize(column)[0]
    except TypeError:  # its cells cannot be compared
        return False
    order = np.lexsort([times.left, times.entry, codes])
    is_pair = (codes[order[1:]] == codes[order[:-1]]) & (codes[order[1:]] >= 0)
    earlier, later = order[:-1][is_pair], order[1:][is_pair]
    at_once, wait = _goes_on(times, earlier, later), times.entry[later] - times.left[earlier]
    if not len(later) or not (at_once | (wait >= 0)).all():
        return False
    was_censored = np.isinf(times.right[earlier])
    if names_subjects(column.name):  # with gaps too. But rows that go on after an event are recurrent events.
        return bool(was_censored.all())
    return bool(len(later) >= _FEWEST and (at_once | (was_censored & (wait == 1))).mean() >= 0.5)


def _are_chained(times: Times) -> bool:
    """Whether most late entries go on from the row above, or come at times when about as many rows are censored."""
    late = times.entry[times.entry > 0]
    if len(late) < _FEWEST:
        return False
    if (_goes_on(times, slice(-1), slice(1, None)) & (times.entry[1:] > 0)).sum() >= max(len(late) / 2, _FEWEST):
        return True
    when, entries = np.unique(late, return_counts=True)
    censored = np.sort(times.left[np.isinf(times.right) & (times.left > times.entry)])
    exits = np.searchsorted(censored, when, "right") - np.searchsorted(censored, when)
    return bool(entries[(entries <= exits) & (exits <= _MORE_EXITS * entries)].sum() >= _MOST_MATCHED * len(late))


def _rows_of(data: Data, table: Table) -> pd.DataFrame:
    return as_frame(data) if table.kept is None else as_frame(data).iloc[table.kept]


def refuse_episodes(data: Data, table: Table, times: Times, response_columns: Collection[str]) -> None:
    """For a model with no id. Any column of the `data` may show that the table's rows are episodes."""
    if not times.entry.any():
        return
    frame, middle = _rows_of(data, table), np.median((times.entry + times.left) / 2)
    overlapping = (times.entry < middle) & (middle < times.left)
    ids = [name for name, own in frame.items() if name not in response_columns and _acts_as_id(own, times, overlapping)]
    if ids or (not any(map(names_subjects, frame)) and _are_chained(times)):
        name = str(max(ids, key=names_subjects)) if ids else "patient"
        refuse_ambiguous(
            table.rules,
            "the rows look like episodes, as some go on where another stops, and each would count as a subject. Name "
            f"the subjects' column, as in id={name!r} (--id). If each row is a subject, name a column of row numbers.",
        )


def _holds_endpoints(column: pd.Series, frame: pd.DataFrame) -> bool:
    """By CDISC's name for it, by its values, or by a likely name and subjects who come once with each value."""
    name, first = "".join(words_of(str(column.name))), column.array[0]
    has_such_values = isinstance(first, str) and _ENDPOINT.fullmatch(first)
    if not (name in _OF_CDISC or name in _MAY_NAME_ENDPOINTS or has_such_values) or column.nunique() < 2:
        return False
    if name in _OF_CDISC:
        return True
    is_plain = sum(bool(_ENDPOINT.fullmatch(str(value))) for value in column.unique()) > 1
    ids = (own for label, own in frame.items() if names_subjects(label))
    is_crossed = (own.duplicated().any() and not pd.concat([own, column], axis=1).duplicated().any() for own in ids)
    return is_plain or (name in _MAY_NAME_ENDPOINTS and any(is_crossed))


def refuse_stacked(data: Data, table: Table) -> None:
    """Refuse rows of several endpoints, if the model does not use the column that tells those apart."""
    if set(as_frame(data).columns.tolist()) <= set(table.frame.columns.tolist()):  # it uses every column
        return
    frame = _rows_of(data, table)
    found = {name: own for name, own in frame.items() if _holds_endpoints(own, frame)}
    if found and not any(matching_labels(found, name) for name in table.frame):
        name, values = next((name, own.dropna().unique().tolist()) for name, own in found.items())
        refuse_ambiguous(
            table.rules,
            f"column {name!r} holds {listed(values, 6)}, so the rows may stack several endpoints of the same subjects. "
            f"Keep one, as in data[data[{name!r}] == {values[0]!r}], or fit each with fit_many and by={name!r} (--by). "
            "To pool them, drop that column.",
        )
