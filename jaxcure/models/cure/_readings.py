"""What is read off survival curves: for each row, for a population, or among those with no event so far."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from ...runtime import Engine
from ._curves import Curves, LogTime, Span
from ._waning import Waned

RowCurves: TypeAlias = Curves | Waned
Blocks: TypeAlias = Callable[[], Iterator[tuple[RowCurves, np.ndarray]]]


def _log_weighted_mean(logs: np.ndarray, log_sizes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of the mean of e^logs, weighted by weights * e^log_sizes; and the log of those weights' total.

    Both are along the first of three axes. The sizes are scaled first, as they may dwarf the values. Where all are 0,
    `weights` alone count.
    """
    log_sizes = np.where(weights[:, None, None] > 0, log_sizes, -np.inf)
    top = log_sizes.max(0, keepdims=True)
    log_shares = np.where(top > -np.inf, log_sizes - top, 0) + np.log(weights)[:, None, None]
    log_total = special.logsumexp(log_shares, 0, keepdims=True)
    terms = np.where(log_shares > -np.inf, log_shares + logs, -np.inf)
    return special.logsumexp(terms, 0, keepdims=True) - log_total, top + log_total


class Averaged(NamedTuple):
    """The curves of a population: `blocks()` yields its rows a few at a time, with weights that sum to 1.

    With `by_row` the rows stay apart. Then each block holds them all, at one value of the effects, with its weight.
    """

    blocks: Blocks
    by_row: bool = False

    def _stacked(self, logs: np.ndarray) -> np.ndarray:
        return logs[None] if self.by_row else logs[:, None]

    def _log_mean(self, part: Callable[[RowCurves], np.ndarray]) -> np.ndarray:
        def of_block(block: tuple[RowCurves, np.ndarray]) -> np.ndarray:
            logs = self._stacked(part(block[0]))
            top = np.nan_to_num(logs.max(0))
            return top + np.log(np.einsum("i,i...->...", block[1], np.exp(logs - top)))

        return reduce(np.logaddexp, Engine().in_order(of_block, self.blocks()))

    def log_survival(self, log_time: LogTime) -> np.ndarray:
        return np.minimum(self._log_mean(lambda curves: curves.log_survival(log_time)), 0)

    def _among_survivors(self, log_time: float, part: Callable[[RowCurves], np.ndarray]) -> np.ndarray:
        """The log of the mean of exp(part) over those with no event so far."""

        def of_block(block: tuple[RowCurves, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            curves, weights = block
            return _log_weighted_mean(
                self._stacked(part(curves)), self._stacked(curves.log_survival(log_time)), weights
            )

        def joined(*blocks: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            log_means, log_sizes = map(np.concatenate, zip(*blocks, strict=True))
            return _log_weighted_mean(log_means, log_sizes, np.ones(len(blocks)))

        return reduce(joined, Engine().in_order(of_block, self.blocks()))[0][0]

    def log_hazard(self, log_time: float) -> np.ndarray:
        return self._among_survivors(log_time, lambda curves: curves.log_hazard(log_time))

    def log_cured(self, log_time: float) -> np.ndarray:
        return np.minimum(self._among_survivors(log_time, lambda curves: curves.log_cured(log_time)), 0)

    def log_uncured_alive(self, log_time: float) -> np.ndarray:
        return self._log_mean(lambda curves: curves.log_uncured_alive(log_time))

    def mean_count(self) -> np.ndarray:
        return np.exp(self._log_mean(lambda curves: np.log(curves.mean_count())))

    def area(self, span: Span) -> np.ndarray:
        return np.exp(self._log_mean(lambda curves: np.log(curves.area(span))))


AnyCurves: TypeAlias = RowCurves | Averaged


class Terms(NamedTuple):
    """A prediction is for those with no event by the time `given`. The others are those of a `Span`."""

    given: float = 0.0
    discount_rate: float = 0.0
    years: float | None = None


# What can be predicted: a function of the curves, of a time or a share, and of the terms.
Reading: TypeAlias = Callable[[AnyCurves, float, Terms], np.ndarray]


def _log_reached(curves: AnyCurves, terms: Terms) -> np.ndarray | float:
    return curves.log_survival(np.log(terms.given)) if terms.given else 0.0


def restricted_mean(curves: AnyCurves, horizon: float, terms: Terms) -> np.ndarray:
    """The discounted time free of the event, from `given` to the horizon."""
    area = curves.area(Span(terms.given, max(horizon, terms.given), terms.discount_rate, terms.years))
    return area / np.exp(_log_reached(curves, terms))


def latent_count(curves: AnyCurves, _: float, terms: Terms) -> np.ndarray:
    return curves.mean_count()


def survival(curves: AnyCurves, time: float, terms: Terms) -> np.ndarray:
    if terms.given and np.isinf(time):
        return cure_probability(curves, terms.given, terms)
    return np.exp(curves.log_survival(np.log(max(time, terms.given))) - _log_reached(curves, terms))


def hazard(curves: AnyCurves, time: float, terms: Terms) -> np.ndarray:
    """The hazard is infinite where nobody is left."""
    return np.exp(curves.log_hazard(np.log(time)))


def cure_probability(curves: AnyCurves, time: float, terms: Terms) -> np.ndarray:
    """P(cured | T > t)."""
    return np.exp(curves.log_cured(np.log(time)))


def uncured_survival(curves: AnyCurves, time: float, terms: Terms) -> np.ndarray:
    """P(T > t | not cured)."""
    return np.exp(np.minimum(curves.log_uncured_alive(np.log(time)) - curves.log_uncured_alive(np.log(terms.given)), 0))


def time_quantile(curves: AnyCurves, q: float, terms: Terms) -> np.ndarray:
    """The time by which a share q has had the event, by bisection over every log time that a float can hold."""
    level = np.log1p(-q) + _log_reached(curves, terms)
    reached = curves.log_survival(700.0) < level
    log_time = np.zeros(reached.shape)
    for step in 700 / 2.0 ** np.arange(1, 42):
        log_time += np.where(curves.log_survival(log_time) > level, step, -step)
    return np.where(reached, np.exp(log_time), np.inf)
