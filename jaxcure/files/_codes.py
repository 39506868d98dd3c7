"""What the numbers of Stata, SPSS, SAS and R stand for: labels, dates and durations.

pyreadstat's own conversion would not do: it turns a duration of 30 hours into 06:00, and leaves the dates of common
formats, such as Stata's `%tm` and SAS's `MONYY7.`, as bare numbers.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._doubts import Doubt, doubted
from ._words import EVENT_WORDS, is_missing_mark

DAY = 86_400.0  # seconds
_LONGEST = 1e12  # seconds, or 30,000 years
_FOR_UNKNOWN = re.compile(r"9+[6-9]?|77+|88+")  # the codes that surveys and registries keep for that


class _Clock(NamedTuple):
    """The display formats under which a number counts so many `seconds`, from an `origin` or else as a duration."""

    formats: str
    seconds: float
    origin: str | None


# The first that matches holds. A format of SAS or SPSS stands without its width.
_CLOCKS = {
    "Stata": [
        _Clock(r"%-?t[cC]([Hh]{2}|MM|SS|[ap]\.?m|[AP]\.?M|[hs:._])+", 1e-3, None),
        _Clock(r"%-?t[cC].*", 1e-3, "1960-01-01"),
        _Clock(r"%-?t?d.*", DAY, "1960-01-01"),
    ],
    "SPSS": [
        _Clock(r"[DM]?TIME", 1, None),
        _Clock(r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS", 1, "1582-10-14"),
    ],
    "SAS": [
        _Clock(r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|(B|E|IS|ND)8601(T[MXZ]|LZ)", 1, None),
        _Clock(
            r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)|NLDATM.*|[A-Z]{3}DFDT"
            r"|(B|E|IS|ND)8601(D[NTXZ]|LX)",
            1,
            "1960-01-01",
        ),
        _Clock(
            r"DATE|DAY|DOWNAME|JUL(DAY|IAN)|PDJUL[GI]|MON(NAME|TH|YY)|QTRR?|YEAR|YYMON|(YY)?WEEK[UVW]|WEEKDAY"
            r"|(WEEK|WORD)DAT[EX]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|NENGO|MINGUO|H(EB)?DATE"
            r"|NLDATE.*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|(B|E|IS|ND)8601DA",
            DAY,
            "1960-01-01",
        ),
    ],
}
_PERIODS_IN_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}  # of Stata, whose last week of a year is longer


def as_bare_numbers(column: pd.Series, reason: str) -> pd.Series:
    """A column whose numbers stand for something that cannot be read."""
    remedy = "Convert it in the program that wrote it. To use the bare numbers, wrap its name in I(), or rename it."
    return doubted(column, Doubt("any", f"{reason}. {remedy}"))


def as_times(column: pd.Series, seconds: float, origin: str | None) -> pd.Series:
    """Dates from an origin, or durations. An infinite one, as R's `min` gives of nothing, is missing."""
    counted = column.to_numpy(float, na_value=np.nan) * seconds
    if (np.abs(counted[np.isfinite(counted)]) > _LONGEST).any():
        return as_bare_numbers(column, "is marked as dates or durations, but is too large for those")
    durations = np.where(np.isfinite(counted), np.round(counted * 1e6), np.nan).astype("timedelta64[us]")
    return pd.Series(durations if origin is None else np.datetime64(origin) + durations, column.index)


def _first_days(column: pd.Series, period: str) -> pd.Series:
    """Stata's weeks, months, quarters and half-years since 1960, as the dates on which they start."""
    is_known = column.notna().to_numpy()
    years, within = np.divmod(column.fillna(0).to_numpy().astype(np.int64), _PERIODS_IN_A_YEAR[period])
    new_year = np.datetime64("1960", "Y") + years.astype("timedelta64[Y]")
    if period == "w":
        dates = new_year.astype("datetime64[D]") + within.astype("timedelta64[W]")
    else:
        dates = new_year.astype("datetime64[M]") + within * np.timedelta64(12 // _PERIODS_IN_A_YEAR[period], "M")
    return pd.Series(dates.astype("datetime64[us]"), column.index).where(is_known)


def by_display_format(column: pd.Series, program: str, shown: str) -> pd.Series:
    """The column as dates or durations, if the program shows it so. Stata's years are plain numbers."""
    if program != "Stata":
        shown = re.sub(r"\d*\.?\d*$", "", shown.strip().upper())
    elif period := re.match(r"%-?t([wmqh])", shown):
        return _first_days(column, period[1])
    elif re.match(r"%-?tb", shown):
        return as_bare_numbers(column, "counts the days of a business calendar")
    for clock in _CLOCKS[program]:
        if re.fullmatch(clock.formats, shown):
            return as_times(column, clock.seconds, clock.origin)
    return column


def _stands_apart(code: float, label: str, others: np.ndarray) -> bool:
    """Whether a labelled code is no measurement like the others, as 999 is among ages. A scale's end is one."""
    gap = max(others.min() - code, code - others.max())
    is_far = gap > 1 and (gap > np.ptp(others) or _FOR_UNKNOWN.fullmatch(f"{code:.0f}"))
    return bool(is_far or code < 0 <= others.min() or is_missing_mark(label))


def _partly_labelled(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """The codes. One that stands apart becomes its label, so that nothing can take it for a number."""
    others = np.setdiff1d(column.dropna().to_numpy(float), list(labels))
    apart = [code for code in labels if len(others) >= len(labels) and _stands_apart(code, labels[code], others)]
    if apart:
        texts = column.map({code: f"{code:g} = {labels[code]}" for code in apart})
        numbers = column.convert_dtypes().astype(object).where(column.notna(), np.nan)
        return numbers.where(texts.isna(), texts)
    (code, label), *_ = labels.items()
    if {*labels, *others} == {0, 1} and label.lower() not in (pair[code == 0] for pair in EVENT_WORDS):
        text = f"has a label only for {code:g}, {label!r}. Say which code is the event, by adding == 0 or == 1."
        return doubted(column, Doubt("event", text, [float(code)]))
    return column


def labelled(column: pd.Series, labels: Mapping[float | str, str]) -> pd.Series:
    """A factor whose levels follow their codes, if every value has a label. Labels of missing values are no levels."""
    is_text = pd.api.types.infer_dtype(column) == "string"
    codes = sorted(code for code in labels if isinstance(code, str) == is_text and pd.notna(code))
    has_label = (column[column != ""] if is_text else column).dropna().isin(codes)
    if has_label.all():
        levels = list(dict.fromkeys(labels[code] for code in codes))
        return pd.Series(pd.Categorical(column.map({code: labels[code] for code in codes}), levels), column.index)
    if is_text or not has_label.any():
        return column
    return _partly_labelled(column, {code: labels[code] for code in codes if (column == code).any()})
