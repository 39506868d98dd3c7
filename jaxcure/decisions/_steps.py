"""A user's function of years as a step function, and the few periods in which all of them are nearly constant."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_STEPS_IN_A_YEAR, _FEWEST_STEPS = 730, 2000
_STEEPER, _LEAST_JUMP = 3, 1e-5  # than a neighbouring change; and as a share of the function's peak
_HALVINGS, _DECIMALS = 32, 10  # of the search for a jump, and of its time
_TOLERANCE, _LEAST_AREA = 4e-3, 1e-3  # see `periods`


class StepFunction(NamedTuple):
    """It has `values[i]` from `edges[i]` to `edges[i + 1]`, in years."""

    edges: np.ndarray
    values: np.ndarray

    @classmethod
    def constant(cls, value: float, horizon: float) -> "StepFunction":
        return cls(np.array([0, horizon]), np.array([value], float))

    @classmethod
    def of(cls, function: Callable[[np.ndarray], np.ndarray], horizon: float) -> "StepFunction":
        """The function's value in the middle of each half day. Where it jumps, bisection puts an edge on the jump."""
        edges, middles = step_times(horizon)
        values = function(middles)
        changes = np.abs(np.diff(values))
        neighbours = np.minimum(np.append(np.inf, changes[:-1]), np.append(changes[1:], np.inf))
        jumps = np.flatnonzero(changes > np.maximum(_STEEPER * neighbours, _LEAST_JUMP * np.abs(values).max()))
        if len(jumps):
            early, late = middles[jumps], middles[jumps + 1]
            for _ in range(_HALVINGS):
                found = function(middle := (early + late) / 2)
                is_before = np.abs(found - values[jumps]) <= np.abs(found - values[jumps + 1])
                early, late = np.where(is_before, middle, early), np.where(is_before, late, middle)
            edges[jumps + 1] = np.round(late, _DECIMALS)
        return cls(edges, values)

    @classmethod
    def sum_of(cls, functions: Sequence["StepFunction"]) -> "StepFunction":
        edges = _all_edges(functions)
        return cls(edges, np.sum([own.between(edges) for own in functions], 0))

    def between(self, edges: np.ndarray) -> np.ndarray:
        """Its values between other edges, which include all its own."""
        return self.values[np.searchsorted(self.edges, edges[:-1], "right") - 1]

    def means(self, edges: np.ndarray, rate: float) -> np.ndarray:
        """Its mean between each two edges, with time t weighted by e^(-rate t)."""
        fine = np.union1d(self.edges, edges)
        firsts, period = np.searchsorted(fine, edges[:-1]), np.searchsorted(edges, fine[:-1], "right") - 1
        weights = np.diff(fine) * np.exp(-rate * ((fine[:-1] + fine[1:]) / 2 - edges[period]))
        values = self.between(fine)
        changes = values - values[firsts][period]  # so that a constant stays exactly what it is
        return values[firsts] + np.bincount(period, weights * changes) / np.bincount(period, weights)


def _all_edges(functions: Sequence[StepFunction]) -> np.ndarray:
    return np.unique(np.concatenate([own.edges for own in functions]))


def step_times(horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """The edges and the middles of the steps on which functions are read."""
    edges = np.linspace(0, horizon, max(math.ceil(horizon * _STEPS_IN_A_YEAR), _FEWEST_STEPS) + 1)
    return edges, (edges[:-1] + edges[1:]) / 2


def periods(functions: Sequence[StepFunction]) -> np.ndarray:
    """The edges of periods in which each function v may be taken at its mean. Constants need only one.

    Let P(t) be the chance of a state. In a period of length h, taking v at its mean misses the integral of v P by at
    most h range(v) range(P) / 4. So each period is as long as it can be with

        h range(v) <= tolerance (V(start) + V(end)) / 2,    where V(t) is the integral of |v| up to t.

    If P only falls, the sum of V range(P) over the periods is about the integral of |v| P, by parts. So the error is at
    most about tolerance / 4 of that total, or 0.1%. It is that too if P falls to 0 at the very start of the first
    period, where V(start) is 0. A function that starts at 0 would need endless periods, so V gets a thousandth of its
    last value added. That adds a millionth of that value to the bound.
    """
    edges = _all_edges(functions)
    values = np.unique([own.between(edges) for own in functions if np.ptp(own.values)] or [0 * edges[1:]], axis=0)
    areas = np.pad(np.cumsum(np.abs(values) * np.diff(edges), 1), [(0, 0), (1, 0)])  # V at each edge
    allowed = _TOLERANCE * (areas + _LEAST_AREA * areas[:, -1:])
    ends = [0]
    while (start := ends[-1]) < len(edges) - 1:
        ranges = np.maximum.accumulate(values[:, start:], 1) - np.minimum.accumulate(values[:, start:], 1)
        limits = (allowed[:, [start]] + allowed[:, start + 1 :]) / 2
        is_too_long = ((edges[start + 1 :] - edges[start]) * ranges > limits).any(0)
        ends.append(start + int(np.append(is_too_long, True).argmax()))
    return edges[ends]
