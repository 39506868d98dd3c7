"""Dates that are written as text."""

import datetime
import re
from collections.abc import Sequence

import pandas as pd

from .._warnings import DataWarning, warn

_CLOCK = r"(?:[ T,:]+(?P<clock>\d{1,2}:\d\d.*))?"
DATE_LIKE = re.compile(rf"(?P<first>\d{{1,2}})[./-](?P<second>\d{{1,2}})[./-](?P<year>\d{{4}}|\d{{2}}){_CLOCK}")
_DAY, _MONTH, _YEAR = r"(?P<day>\d{1,2})", r"(?P<month>[A-Za-z]{3,9})", r"(?P<year>\d{4}|\d{2})"
_NAMED_MONTH = [
    re.compile(rf"{_DAY}[ /-]?{_MONTH}[ /-]?{_YEAR}{_CLOCK}"),  # Excel's 02-Jan-20, SAS's 02JAN2020:00:00:00
    re.compile(rf"{_MONTH} {_DAY},? {_YEAR}{_CLOCK}"),
]
_YEAR_FIRST = re.compile(r"\d{4}[./-]\d{1,2}[./-]\d{1,2}(?:[ T]\d.*)?")
_YEARS_AHEAD = 5  # a year of two digits is the latest that is no further in the future, as a planned visit may be


def looks_like_date(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (_YEAR_FIRST, DATE_LIKE, *_NAMED_MONTH))


def _full_year(digits: str) -> int:
    latest = datetime.date.today().year + _YEARS_AHEAD
    return int(digits) if len(digits) == 4 else latest - (latest - int(digits)) % 100


def _spelled_out(cell: str) -> str:
    for pattern in _NAMED_MONTH:
        if match := pattern.fullmatch(cell):
            return f"{match['day']} {match['month']} {_full_year(match['year'])} {match['clock'] or ''}".strip()
    return cell


def _in_iso_order(name: str, matches: list[re.Match[str]], dayfirst: bool | None) -> list[str] | None:
    """The dates as year-month-day, or None if day and month cannot be told apart."""
    first_is_day, second_is_day = (any(int(match[part]) > 12 for match in matches) for part in ("first", "second"))
    if dayfirst is None:
        if first_is_day == second_is_day:
            return None
        dayfirst = first_is_day
        if dayfirst and all(len(match["year"]) == 2 and 1 <= int(match["year"]) <= 31 for match in matches):
            warn(
                f"Column {name!r} has dates such as {matches[0][0]}, which are read as day, month, year. The year "
                "may come first instead: if so, write it with four digits. If not, say dayfirst=True (--dayfirst).",
                DataWarning,
            )
    if second_is_day if dayfirst else first_is_day:
        return None
    day, month = ("first", "second") if dayfirst else ("second", "first")
    return [f"{_full_year(m['year'])}-{m[month]:0>2}-{m[day]:0>2} {m['clock'] or ''}".strip() for m in matches]


def to_dates(name: str, cells: Sequence[str], dayfirst: bool | None = None) -> pd.DatetimeIndex | None:
    """A column's distinct cells as dates; None if they are not all dates that can be read in one way."""
    if not all(map(looks_like_date, cells)):
        return None
    matches = {cell: match for cell in cells if (match := DATE_LIKE.fullmatch(cell))}
    ordered = _in_iso_order(name, list(matches.values()), dayfirst) if matches else []
    if ordered is None:
        return None
    rewritten = dict(zip(matches, ordered, strict=True))
    plain = [rewritten.get(cell) or _spelled_out(cell) for cell in cells]
    try:
        return pd.to_datetime(plain, format="mixed", utc=True).tz_localize(None)
    except ValueError:
        return None
