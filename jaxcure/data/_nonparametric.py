"""Model-free survival curves, to hold a fit against."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ._survival import Times

_NEAREST_EVENTS, _FEWEST_LEFT = 0.2, 10  # a share, and a number at risk


class Steps(NamedTuple):
    """A survival curve that drops to `survival[i]` at `time[i]`."""

    time: np.ndarray
    survival: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.append(1.0, self.survival)[np.searchsorted(self.time, times, "right")]


def at_risk(times: Times, weights: np.ndarray, when: np.ndarray) -> np.ndarray:
    """The weight of the rows that entered before each time and are known to be free of the event until it."""

    def before(values: np.ndarray) -> np.ndarray:
        order = np.argsort(values)
        return np.append(0, np.cumsum(weights[order]))[np.searchsorted(values[order], when)]

    return before(np.where(times.entry > 0, times.entry, -1)) - before(times.left)


def kaplan_meier(times: Times, weights: np.ndarray) -> Steps:
    event = times.exact & (weights > 0)
    when, which = np.unique(times.left[event], return_inverse=True)
    return Steps(when, np.cumprod(1 - np.bincount(which, weights[event]) / at_risk(times, weights, when)))


def nelson_aalen(times: Times, weights: np.ndarray) -> np.ndarray:
    """Each row's cumulative hazard over its own time at risk, by Nelson and Aalen's estimate."""
    event = times.exact & (weights > 0)
    when, which = np.unique(times.left[event], return_inverse=True)
    cumulative = np.append(0, np.cumsum(np.bincount(which, weights[event]) / at_risk(times, weights, when)))
    return (
        cumulative[np.searchsorted(when, times.left, "right")] - cumulative[np.searchsorted(when, times.entry, "right")]
    )


def turnbull(times: Times, weights: np.ndarray) -> Steps:
    """The curve under interval censoring, by EM (Turnbull 1976). An interval's mass is drawn at its right end."""
    ends = np.unique(np.append(times.right, np.inf))
    last = np.searchsorted(ends, times.right)
    first = np.minimum(np.searchsorted(ends, times.left, "right"), last)
    mass = np.full(len(ends), 1 / len(ends))
    for _ in range(20_000):
        below = np.append(0, np.cumsum(mass))
        shares = weights / np.maximum(below[last + 1] - below[first], 1e-300) / weights.sum()
        change = np.bincount(first, shares, len(ends) + 1) - np.bincount(last + 1, shares, len(ends) + 1)
        previous, mass = mass, mass * np.cumsum(change)[:-1]
        if np.abs(mass - previous).max() < 1e-8:
            break
    return Steps(ends[:-1], 1 - np.cumsum(mass)[:-1])


def smoothed_hazard(times: Times, weights: np.ndarray, when: np.ndarray) -> np.ndarray:
    """Events over time at risk, both under a normal kernel. It is NaN where too few are left.

    The kernel widens as events thin out. An event in an interval counts at its middle.
    """
    exits = np.where(times.bracketed, (times.left + times.right) / 2, times.left)
    is_event = np.isfinite(times.right)
    if not is_event.any():
        return np.full(len(when), np.nan)
    hazards = []
    for time in when:
        width = max(np.quantile(np.abs(exits[is_event] - time), _NEAREST_EVENTS) / 2, times.last / 50)
        events = weights[is_event] @ np.exp(-(((exits[is_event] - time) / width) ** 2) / 2) / np.sqrt(2 * np.pi) / width
        exposure = weights @ (special.ndtr((exits - time) / width) - special.ndtr((times.entry - time) / width))
        hazards.append(events / exposure if np.sum(exits >= time) >= _FEWEST_LEFT else np.nan)
    return np.array(hazards)
