"""Survival curves for rows and posterior draws, and what is read off them. Arrays have shape (row, draw)."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._counts import COUNTS
from .._elementwise import elementwise
from .._posterior import Values
from ._latencies import LATENCIES
from ._likelihood import CureLikelihood

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_W_EDGES = np.array([-20, -10, -6, -4, -3, -2.25, -1.5, -1, -0.5, 0, 0.75, 1.5, 2.5, 4, 7, 12, 24])
_BELOW_HORIZON = np.array([0, 1, 2.5, 5, 9, 15, 30])


class Curves(NamedTuple):
    """Each row's own curves."""

    likelihood: CureLikelihood
    eta: np.ndarray
    delta: np.ndarray
    location: np.ndarray
    sigma: Any
    xi: Any

    @classmethod
    def of(cls, likelihood: CureLikelihood, rows: Values, values: Values) -> "Curves":
        """From designs of shape (terms, rows), and parameters with the draws on their first axis."""
        location = rows["alpha"].T @ values["alpha"].T
        eta, delta = (rows[k].T @ values[k].T if k in rows else np.zeros_like(location) for k in ("beta", "gamma"))
        eta = eta + rows["offset"][:, None] if "offset" in rows else eta
        return cls(likelihood, eta, delta, location, values.get("sigma", 1.0), values.get("xi", 0.0))

    def _at(self, log_time: Any, order: int) -> np.ndarray:
        w = (log_time - self.location) / self.sigma
        return elementwise(self.likelihood.curve, self.eta, self.delta, w, self.xi, order)

    def log_survival(self, log_time: Any) -> np.ndarray:
        """Of the whole population; at an infinite time, the log cure fraction."""
        return np.minimum(self._at(log_time, 0), 0)

    def log_density(self, log_time: Any) -> np.ndarray:
        """Of the event time."""
        return self._at(log_time, 1) - np.log(self.sigma) - log_time

    def mean_count(self) -> np.ndarray:
        """E[N] = G'(1)."""
        return np.exp(self._at(-np.inf, 1))

    def restricted_mean(self, horizon: float) -> np.ndarray:
        """The area under the curve, by Gauss-Legendre in log time, on panels that follow both the curve and dt."""
        end = np.log(horizon)
        with np.errstate(divide="ignore"):
            kink = np.divide(-1, self.xi) if self.likelihood.latency == "loggev" else 0.0
        edges = [self.location + self.sigma * w for w in (*_W_EDGES, kink)] + [end - gap for gap in _BELOW_HORIZON]
        ordered = np.sort(np.clip(np.broadcast_arrays(*edges), end - _BELOW_HORIZON[-1], end), 0)
        area = np.exp(ordered[0])
        for low, high in zip(ordered[:-1], ordered[1:], strict=True):  # noqa: RUF007
            if (high > low).any():
                points = low + (high - low) * (_NODES[:, None, None] + 1) / 2
                area = area + (high - low) / 2 * np.tensordot(_WEIGHTS, np.exp(self.log_survival(points) + points), 1)
        return area

    def draw_times(self, rng: np.random.Generator) -> np.ndarray:
        """Event times; infinite for the cured. The earliest of N latencies has S(T) = U^(1 / N)."""
        counts = COUNTS[self.likelihood.count].draw(rng, self.eta, self.delta)
        with np.errstate(divide="ignore", over="ignore"):
            log_s = -rng.standard_exponential(counts.shape) / np.maximum(counts, 1)
            w = LATENCIES[self.likelihood.latency].inverse(log_s, self.xi)
            return np.where(counts > 0, np.exp(self.location + self.sigma * w), np.inf)


class Averaged(NamedTuple):
    """The curves of a population: `blocks()` yields its rows a few at a time, with weights that sum to 1."""

    blocks: Callable[[], Iterator[tuple[Curves, np.ndarray]]]

    def _log_mean(self, part: Callable[[Curves], np.ndarray]) -> np.ndarray:
        total = np.array(-np.inf)
        for curves, weights in self.blocks():
            logs = part(curves)
            top = np.nan_to_num(logs.max(0, keepdims=True))
            total = np.logaddexp(total, top + np.log(weights @ np.exp(logs - top)))
        return total

    def log_survival(self, log_time: Any) -> np.ndarray:
        return np.minimum(self._log_mean(lambda curves: curves.log_survival(log_time)), 0)

    def log_density(self, log_time: Any) -> np.ndarray:
        return self._log_mean(lambda curves: curves.log_density(log_time))

    def mean_count(self) -> np.ndarray:
        return np.exp(self._log_mean(lambda curves: np.log(curves.mean_count())))

    def restricted_mean(self, horizon: float) -> np.ndarray:
        return np.exp(self._log_mean(lambda curves: np.log(curves.restricted_mean(horizon))))


def survival(curves: Curves | Averaged, time: float) -> np.ndarray:
    """P(T > t)."""
    return np.exp(curves.log_survival(np.log(time)))


def hazard(curves: Curves | Averaged, time: float) -> np.ndarray:
    """Infinite where nobody is left."""
    log_survival = curves.log_survival(np.log(time))
    return np.where(log_survival > -np.inf, np.exp(curves.log_density(np.log(time)) - log_survival), np.inf)


def cure_probability(curves: Curves | Averaged, time: float) -> np.ndarray:
    """P(cured | T > t)."""
    log_cured = curves.log_survival(np.inf)
    return np.where(log_cured > -np.inf, np.exp(log_cured - curves.log_survival(np.log(time))), 0)


def uncured_survival(curves: Curves | Averaged, time: float) -> np.ndarray:
    """P(T > t | not cured)."""
    log_cured = curves.log_survival(np.inf)
    return (np.expm1(log_cured) - np.expm1(curves.log_survival(np.log(time)))) / np.expm1(log_cured)


def time_quantile(curves: Curves | Averaged, q: float) -> np.ndarray:
    """The time by which a share q has had the event, by bisection over every log time that a float can hold."""
    level = np.log1p(-q)
    reached = curves.log_survival(700.0) < level
    log_time = np.zeros(reached.shape)
    for step in 700 / 2.0 ** np.arange(1, 42):
        log_time += np.where(curves.log_survival(log_time) > level, step, -step)
    return np.where(reached, np.exp(log_time), np.inf)
