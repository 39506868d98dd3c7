"""The unit of a fit's times. It is known from dates, from `time_unit` or from a column's name, and never assumed."""

import math
import numbers

from ..._arguments import one_of
from ...data import SurvivalResponse, Table, refuse_ambiguous, words_of

YEARS_IN = {"years": 1.0, "months": 1 / 12, "weeks": 7 / 365.25, "days": 1 / 365.25}
SET_THE_UNIT = "Give time_unit='years', 'months', 'weeks' or 'days' (--time-unit)."
_WORDS = {
    "years": ("years", "year", "yrs", "yr"),
    "months": ("months", "month", "mths", "mos"),
    "weeks": ("weeks", "week", "wks"),
    "days": ("days", "day"),
}


def _units_in(name: str) -> set[str]:
    """The units among a name's words. Beside a number, as in os_5_years or day_100, a word names a moment instead."""
    words = ["", *words_of(name), ""]
    return {
        unit
        for before, word, after in zip(words, words[1:], words[2:], strict=False)
        for unit, spellings in _WORDS.items()
        if word in spellings and not before.isdigit() and not (after.isdigit() and not word.endswith("s"))
    }


def _named_unit(response: SurvivalResponse) -> str | None:
    """The one unit that the names of the times have, unless the formula scales them."""
    times = [response.first, *([response.second] if response.interval else [])]
    units = {unit for time in times for name in time.columns for unit in _units_in(name)}
    return units.pop() if len(units) == 1 and all(time.keeps_unit for time in times) else None


def time_unit_of(response: SurvivalResponse, table: Table, given: str | None, has_life_table: bool) -> str | None:
    """The unit, or None if it is not known. With a life table it must be."""
    time = response.first
    if time.counts_days(table):
        if given not in (None, "days"):
            refuse_ambiguous(table.rules, f"{time.text!r} counts days, so time_unit cannot be {given!r}")
        return given or "days"
    named = _named_unit(response)
    if given and named not in (None, given):
        remedy = f"Change time_unit; or if the name is wrong, write I({time.source})."
        refuse_ambiguous(table.rules, f"{time.text!r} is named for {named}, but time_unit={given!r}. {remedy}")
    if has_life_table and not given and (not named or table.rules < 4):
        refuse_ambiguous(
            table.rules, f"a life table needs the unit of {time.text!r}, which is not known. {SET_THE_UNIT}"
        )
        return "years"  # as formats 1 to 3 took it, whatever the name
    return given or named


def agreed_unit(known: str | None, given: str | None) -> str | None:
    """The unit of a prediction, from that of the fit and the prediction's own `time_unit`."""
    if given is not None and one_of("time_unit", given, YEARS_IN) != (known or given):
        raise ValueError(f"the fit's times are in {known}, so time_unit cannot be {given!r}")
    return known or given


def discount_rate(discount: float, unit: str | None) -> float:
    """The continuous rate for one unit of time, from a yearly discount."""
    if not (isinstance(discount, numbers.Real) and 0 <= discount < 1):
        raise ValueError(f"discount must be a yearly rate from 0 to under 1, such as 0.035, not {discount!r}")
    if not discount:
        return 0.0
    if unit is None:
        raise ValueError(f"discount is by the year, but the unit of the times is not known. {SET_THE_UNIT}")
    return math.log1p(discount) * YEARS_IN[unit]
