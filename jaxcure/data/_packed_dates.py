"""Dates that are stored as numbers, such as 20200102. The difference of two is no duration."""

import numpy as np
import pandas as pd

_FIRST, _LAST = 18_500_101, 21_501_231
_OTHER_LAYOUTS = {"%Y%m": 6, "%y%m%d": 6, "%d%m%Y": 8, "%m%d%Y": 8, "%Y%m%d%H%M": 12, "%Y%m%d%H%M%S": 14}
_SAMPLE = 500  # distinct values, which are plenty to tell a layout


def _as_dates(values: np.ndarray, layout: str, digits: int) -> pd.DatetimeIndex:
    distinct, codes = np.unique(values, return_inverse=True)
    texts = [f"{value:0{digits}.0f}" if value.is_integer() else "" for value in distinct.astype(float).tolist()]
    return pd.to_datetime(texts, format=layout, errors="coerce")[codes]


def unpacked(values: np.ndarray) -> pd.DatetimeIndex | None:
    """The dates, with NaT for any that is not valid, if most are written as yyyymmdd."""
    known = values[~np.isnan(values)]
    if np.count_nonzero((known >= _FIRST) & (known <= _LAST)) <= len(known) / 2:
        return None
    dates = _as_dates(values, "%Y%m%d", 8)
    return dates if dates.notna().sum() >= len(known) / 2 else None


def packing_cautions(name: str, values: np.ndarray) -> list[str]:
    known = np.unique(values[np.isfinite(values)])[:_SAMPLE]
    for layout, digits in _OTHER_LAYOUTS.items():
        fits = len(known) and known[0] >= 10 ** (digits - 2) and known[-1] < 10**digits
        if fits and _as_dates(known, layout, digits).notna().all():
            return [
                f"Column {name!r} has numbers such as {known[0]:.0f}, which look like dates, but are taken as plain "
                "numbers. If they are dates, convert them with pandas.to_datetime, or write them as 2020-01-31."
            ]
    return []
