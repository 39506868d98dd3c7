"""Costs and utilities, from what a user gives to their draws in each period.

Each is a sum of addends. An addend is a step function of years, times either 1 or the draws of one unknown.
"""

import math
import numbers
import zlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np
from numpyro.distributions import Distribution

from .._arguments import shortened
from .._numbers import readable
from .._warnings import DataWarning, warn
from ..posterior import describe_prior
from ..predict import draws_as_ratio, draws_of_law
from ..results import Diagram, State, evenly_spaced
from ..runtime import random_stream
from ._steps import StepFunction, step_times

OfYears: TypeAlias = Callable[[Any], Any]  # a user's own, for an array of years or for one
Amount: TypeAlias = float | Distribution | OfYears | Sequence[float | Distribution | OfYears]
AmountsByState: TypeAlias = Mapping[Any, Amount]  # a Mapping's keys cannot be a union without spoiling users' types
Summands: TypeAlias = tuple[float | Distribution | OfYears, ...]  # an amount, once it is checked


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) or (getattr(value, "shape", None) == () and hasattr(value, "__float__"))


def _checked_law(what: str, law: Distribution) -> Distribution:
    if math.prod(law.shape()) != 1:
        raise ValueError(f"the distribution of {what} must be of one number, but has the shape {law.shape()}")
    return law


def checked_amount(what: str, amount: object, may_change: bool = True) -> Summands:
    """Its summands. `what` names it, as in "the cost of 'free'"."""
    items = (list(amount) or [0]) if isinstance(amount, list | tuple) else [amount]
    if sum(map(_is_number, items)) > 1 or getattr(amount, "ndim", 0) > 0:
        raise ValueError(
            f"{what} has several numbers, which may mean a sum, years, draws, or thousands after a comma. Give one "
            "number, a function of years, or a NumPyro distribution."
        )
    found: list[float | Distribution | OfYears] = []
    for item in items:
        if isinstance(item, Distribution):
            found.append(_checked_law(what, item))
        elif callable(item) and not isinstance(item, type):
            if not may_change:
                raise ValueError(f"{what} falls at time 0, so it cannot be a function of years")
            found.append(item)
        elif _is_number(item) and not isinstance(item, bool) and math.isfinite(item):
            found.append(float(item))
        else:
            raise ValueError(
                f"{what} must be a finite number, a NumPyro distribution or a function of years, not "
                f"{shortened(repr(item))}"
            )
    return tuple(found)


def checked_amounts(argument: str, noun: str, given: object, diagram: Diagram) -> dict[State, Summands]:
    """Those of the `argument`, by state. Messages call each of them the `noun` of its state."""
    if not isinstance(given, Mapping):
        raise ValueError(f"{argument} must be a dict by state, such as {{{diagram.start!r}: ...}}")
    return {
        diagram.named(argument, name): checked_amount(f"the {noun} of {name!r}", own) for name, own in given.items()
    }


class Addend(NamedTuple):
    unknown: Distribution | None
    factor: StepFunction


def _refuse_fresh(what: str, function: OfYears, year: float) -> None:
    """Two distribution objects are never equal."""
    if (value := function(year)) != function(year) and not (_is_number(value) and math.isnan(value)):
        raise ValueError(
            f"the function for {what} gives a new distribution or number at each call, so its doubt would average out "
            "over time. Make one NumPyro distribution outside the function, and give that."
        )


def _one_by_one(what: str, function: OfYears, years: np.ndarray) -> dict[Distribution | None, np.ndarray]:
    found: dict[Distribution | None, np.ndarray] = {None: np.zeros(len(years))}
    for place, year in enumerate(years):
        if isinstance(value := function(year), Distribution):
            if value not in found:
                _refuse_fresh(what, function, year)
                found[_checked_law(what, value)] = np.zeros(len(years))
            found[value][place] = 1
        elif _is_number(value):
            found[None][place] = value
        else:
            raise ValueError(
                f"the function for {what} must give a number or a NumPyro distribution, but at {readable(year)} years "
                f"it gives {shortened(repr(value))}"
            )
    _refuse_fresh(what, function, years[np.abs(found[None]).argmax()])
    return found


def _factors(what: str, function: OfYears, years: np.ndarray) -> dict[Distribution | None, np.ndarray]:
    """The function's numbers under None, and for each distribution that it gives, 1 where it does so.

    One that is written for single numbers, as with `if`, fails on an array or gives another shape.
    """
    found: dict[Distribution | None, np.ndarray] = {}
    with suppress(Exception):  # a fault of its own shows again below
        if (values := np.asarray(function(years.copy()), float)).shape == years.shape:
            found = {None: values}
    factors = found or _one_by_one(what, function, years)
    for year in years[~np.isfinite(factors[None])][:1]:
        raise ValueError(f"the function for {what} is not finite at {readable(year)} years")
    return factors


def _of_function(what: str, function: OfYears, horizon: float) -> list[Addend]:
    def steps_of(unknown: Distribution | None) -> StepFunction:
        return StepFunction.of(lambda years: _factors(what, function, years).get(unknown, 0 * years), horizon)

    found = [Addend(unknown, steps_of(unknown)) for unknown in _factors(what, function, step_times(horizon)[1])]
    if is_zero(found):
        warn(
            f"The function for {what} is 0 up to the horizon. It gives the amount at each time in years, so a single "
            "moment counts for nothing.",
            DataWarning,
        )
    return found


def addends_of(what: str, summands: Summands, horizon: float) -> list[Addend]:
    """`horizon` is in years."""
    found = []
    for summand in summands:
        if isinstance(summand, Distribution):
            found.append(Addend(summand, StepFunction.constant(1, horizon)))
        elif isinstance(summand, float):
            found.append(Addend(None, StepFunction.constant(summand, horizon)))
        else:
            found += _of_function(what, summand, horizon)
    return found


def is_zero(addends: Sequence[Addend]) -> bool:
    return not any(addend.factor.values.any() for addend in addends)


class Unknowns:
    """The draws of each distribution. One object is one unknown, also if it is a curve's hazard ratio.

    Any other's draws follow from the seed, its parameters, and how many with those came before. So the same call gives
    the same result, and adding a cost leaves the draws of the others as they were.
    """

    def __init__(self, count: int, seed: int) -> None:
        self._count, self._seed = count, seed
        self._draws, self._seen = dict[Distribution, np.ndarray](), Counter[int]()

    def draws(self, law: Distribution) -> np.ndarray:
        if law not in self._draws:
            if (draws := draws_as_ratio(law)) is None:
                of_parameters = zlib.crc32(describe_prior(law).encode())
                index = of_parameters + 2**32 * self._seen[of_parameters]
                draws = draws_of_law(law, random_stream(self._seed, index, purpose=5))
                self._seen[of_parameters] += 1
            if not np.isfinite(draws).all():
                raise ValueError(f"{describe_prior(law)} gives draws that are not finite. Check its parameters.")
            self._draws[law] = evenly_spaced(draws, self._count)  # as a curve takes them
        return self._draws[law]

    def to_follow(self, addends: Sequence[Addend]) -> list[StepFunction]:
        """What the periods must follow for an amount: its mean, and when each of its unknowns counts."""
        means = [1 if law is None else self.draws(law).mean() for law, _ in addends]
        parts = [factor._replace(values=mean * factor.values) for mean, (_, factor) in zip(means, addends, strict=True)]
        return [StepFunction.sum_of(parts), *(factor for law, factor in addends if law is not None)]

    def in_periods(self, addends: Sequence[Addend], edges: np.ndarray, rate: float) -> np.ndarray:
        """An amount's draws, of shape (draw, period). `rate` is that of the discount, for a year."""
        total = np.zeros((self._count, len(edges) - 1))
        for unknown, factor in addends:
            total += factor.means(edges, rate) * (1 if unknown is None else self.draws(unknown)[:, None])
        return total

    def in_words(self, summands: Summands, addends: Sequence[Addend]) -> str:
        """Each unknown has a number, which shows where else it stands. All must have been drawn."""

        def of_law(law: Distribution) -> str:
            return f"{describe_prior(law)} [unknown {list(self._draws).index(law) + 1}]"

        words = [readable(own, 6) for own in summands if isinstance(own, float)]
        words += [of_law(own) for own in summands if isinstance(own, Distribution)]
        for function in (own for own in summands if not isinstance(own, float | Distribution)):
            name = getattr(function, "__name__", "<lambda>")
            words.append("a function of years" + ("" if name == "<lambda>" else f" ({name})"))
        if within := [of_law(law) for law, factor in addends if law is not None and len(factor.values) > 1]:
            words[-1] += f", with {' and '.join(within)}"
        return " + ".join(words)
