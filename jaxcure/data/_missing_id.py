"""Noticing that rows with delayed entry are in fact the episodes of fewer subjects."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ._columns import Data, Table, as_frame
from ._episodes import is_same_time
from ._survival import Times

_FEWEST = 3  # rows that go on from another, if no column shows whose they are
_MOST_MATCHED, _MORE_EXITS = 0.8, 1.1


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
    is_next_day = (wait == 1) & np.isinf(times.right[earlier]) & (len(later) >= _FEWEST)
    return bool(len(later) and (at_once | (wait >= 0)).all() and (at_once | is_next_day).mean() >= 0.5)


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


def missing_id_cautions(data: Data, table: Table, times: Times, response_columns: Collection[str]) -> list[str]:
    """A caution if the table's rows look like episodes. Any column of the `data` may show it."""
    if not times.entry.any():
        return []
    frame = as_frame(data) if table.kept is None else as_frame(data).iloc[table.kept]
    middle = np.median((times.entry + times.left) / 2)
    overlapping = (times.entry < middle) & (middle < times.left)
    ids = [name for name, own in frame.items() if name not in response_columns and _acts_as_id(own, times, overlapping)]
    if not ids and not _are_chained(times):
        return []
    name = str(max(ids, key=lambda name: "id" in str(name).casefold())) if ids else "patient"
    return [
        "The rows look like episodes, as many start where another stops. Each is taken for a subject of its own, "
        f"which distorts averages, default priors and criteria. Name the subjects' column, as in id={name!r} (--id)."
    ]
