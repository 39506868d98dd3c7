"""Checks of arguments and of inputs' sizes, with errors that name them."""

import difflib
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

# The largest inputs that are taken. They lie far above real use, so that a mistake is refused at once.
MOST_BYTES = 2_000_000_000  # in a file, after decompression
MOST_LINE_BYTES = 2**24
MOST_ROWS = 20_000_000
MOST_FILE_COLUMNS = 100_000
MOST_DESIGN_COLUMNS = 5_000
MOST_FORMULA_CHARACTERS = 100_000
MOST_FORMULA_DEPTH = 50  # of brackets
MOST_FORMULA_PRODUCTS = 100_000  # that crossing its terms takes, before the repeats are merged
MOST_DF, MOST_DEGREE = 1_000, 30  # of a spline or a polynomial
MOST_REPLICATES = 1_000_000
_LONGEST_SHOWN = 100  # characters


class Ambiguous(ValueError):
    """Input that may mean two things. The message names the cause, and the text that settles it."""


def shortened(value: object) -> str:
    """A user's value for a message, which a long note would swamp."""
    text = str(value)
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."


def listed(items: Sequence[object], most: int) -> str:
    shown = ", ".join(map(shortened, items[:most]))
    return f"{shown}, ..." if len(items) > most else shown


def suggest(name: object, known: Iterable[object]) -> str:
    """The nearest known name as a question, or else a list of them."""
    names = {str(other).lower(): str(other) for other in known}
    if nearest := difflib.get_close_matches(str(name).lower(), names, 1):
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"The choices are {listed(list(names.values()), 20)}."


def one_of(argument: str, value: object, choices: Iterable[str]) -> str:
    if value not in (choices := list(choices)):
        raise ValueError(f"{argument}={value!r} is not known. {suggest(value, choices)}")
    return str(value)


def whole(argument: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def probability(argument: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{argument} must lie between 0 and 1, not {value!r}")
    return float(value)


@contextmanager
def errors_in(argument: str) -> Iterator[None]:
    """Say which argument a refusal is about, where a call has several tables."""
    try:
        yield
    except ValueError as error:
        raise (Ambiguous if isinstance(error, Ambiguous) else ValueError)(f"in {argument}, {error}") from None


def no_others(function: Callable[..., object], others: Iterable[str]) -> None:
    """Refuse keywords that the function does not take, with the nearest that it does."""
    code = function.__code__
    names = code.co_varnames[code.co_posonlyargcount : code.co_argcount + code.co_kwonlyargcount]
    for name in others:
        known = [other for other in names if other != "self"]
        raise ValueError(f"there is no option {name!r}. {suggest(name, known)}")


def require_within(amount: float, most: int, what: str, remedy: str) -> None:
    if amount > most:
        raise ValueError(f"{what}: the limit is {most:,}. {remedy}")
