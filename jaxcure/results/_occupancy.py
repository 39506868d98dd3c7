"""From the hazards of transitions to the chance of each state, on a grid of times that starts at 0.

Arrays have the grid's points, or the cells between them, on their first axis. A transition is given by its `rises`:
those of its cumulative hazard, in each cell. They are exact, so a hazard may be infinite at 0, or jump.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse, special

from ..data import Times, at_risk
from ..runtime import Engine
from ._diagram import Diagram, Part, State

Rises: TypeAlias = Mapping[Part, np.ndarray]
Chances: TypeAlias = dict[State, np.ndarray]
CLOCKS = ("forward", "reset")
_CERTAIN = 1e100  # a rise that nobody comes through
_NUMBERS_AT_ONCE = 512  # rows times draws, whose curves then stay in the cache
_FIRST_CELLS, _MOST_HALVINGS = 32, 24
_TOLERANCE = 3e-5  # of a curve's peak, for its distance from a straight line in any cell
_NEGLIGIBLE = 1e-6  # a peak


def rises_of(log_survival: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(log_survival[1:] == -np.inf, _CERTAIN, np.maximum(log_survival[:-1] - log_survival[1:], 0))


def cumulated(steps: np.ndarray) -> np.ndarray:
    totals = np.zeros((len(steps) + 1, *steps.shape[1:]))
    for cell, step in enumerate(steps):  # with many draws, cumsum along a first axis is far slower
        totals[cell + 1] = totals[cell] + step
    return totals


def markov_chances(diagram: Diagram, rises: Rises, are_jumps: bool = False) -> Chances:
    """The chance of each state, if all hazards run on one clock. The chances sum to 1, however wide the cells.

    In a cell, the hazards keep their proportions and arrivals are even. If the rises `are_jumps`, at a cell's end,
    nobody takes two steps at once.
    """
    arrivals = {state: np.zeros_like(rises[diagram.transitions[0]]) for state in diagram.states}
    chances = {}
    for state in diagram.states:
        if not (exits := diagram.exits(state)):
            chances[state] = cumulated(arrivals[state])
            continue
        total = np.sum([rises[transition] for transition in exits], 0)
        if state == diagram.start:
            chance = np.exp(-cumulated(total))
        else:
            stay, chance = np.exp(-total), np.zeros((len(total) + 1, *total.shape[1:]))
            newcomers = arrivals[state] if are_jumps else arrivals[state] * special.exprel(-total)
            for cell in range(len(total)):
                chance[cell + 1] = chance[cell] * stay[cell] + newcomers[cell]
        chances[state], leavers = chance, np.maximum(chance[:-1] + arrivals[state] - chance[1:], 0)
        for transition in exits:
            arrivals[transition[1]] += leavers * (rises[transition] / np.where(total > 0, total, 1))
    return chances


class Worth(NamedTuple):
    """The sum of the states' chances times their `values`; with a `discount_rate`, its discounted integral from 0."""

    values: Mapping[State, float]
    discount_rate: float | None = None

    def of(self, grid: np.ndarray, chances: Chances) -> np.ndarray:
        total = np.zeros_like(next(iter(chances.values())))
        for state in (state for state in chances if self.values.get(state)):
            total += self.values[state] * chances[state]
        if self.discount_rate is None:
            return total
        discounted = total.T * np.exp(-self.discount_rate * grid)
        return cumulated(((discounted[..., 1:] + discounted[..., :-1]) * np.diff(grid) / 2).T)


class _Convolution:
    """At a point t, the integral over u of e^(-rate u) later(t - u) d arrived(u), with both linear in each cell."""

    def __init__(self, grid: np.ndarray, rate: float) -> None:
        self.grid, self._rate, self._weights = grid, rate, cache(self._weights_at)

    def _weights_at(self, place: int) -> sparse.csr_array:
        """For each cell of u, those of the points of `later` in its discounted mean over the cell."""
        time, own = self.grid[place], self.grid[: place + 1]
        edges = np.union1d(own, time - own)
        middles = (edges[1:] + edges[:-1]) / 2
        cell, other = (np.clip(np.searchsorted(own, u) - 1, 0, place - 1) for u in (middles, time - middles))
        share = np.diff(edges) / np.diff(own)[cell] * np.exp(-self._rate * middles)
        upper = (time - middles - own[other]) / np.diff(own)[other]
        entries = np.append(share * (1 - upper), share * upper), (np.tile(cell, 2), np.append(other, other + 1))
        return sparse.csr_array(entries, (place, len(self.grid)))

    def at(self, places: np.ndarray, arrived: np.ndarray, later: np.ndarray) -> np.ndarray:
        arrivals, columns = np.diff(arrived.reshape(len(arrived), -1), axis=0), later.reshape(len(later), -1)
        totals = np.zeros((len(places), columns.shape[1]))
        for total, place in zip(totals, places.tolist(), strict=True):
            if place:
                total[:] = np.einsum("ij,ij->j", arrivals[:place], self._weights(place) @ columns)
        return totals.reshape(len(places), *later.shape[1:])


def _reset_worth(
    diagram: Diagram, convolution: _Convolution, stays: Mapping[State, Chances], worth: Worth, places: np.ndarray
) -> np.ndarray:
    """The worth at some places of the grid, if each state starts a new clock. `stays` has the chances in each stay.

    That of one who enters a state at time 0 is that of the stay, and of the states that follow it from when they do.
    """
    grid, from_entry = convolution.grid, Chances()
    for state, stay in reversed(list(stays.items())):
        wanted = places if state == diagram.start else np.arange(len(grid))
        total = worth.of(grid, {own: stay[own] for own in stay if own == state or own not in stays})[wanted]
        for _, target in diagram.exits(state):
            if target in stays and from_entry[target].any():
                total += convolution.at(wanted, stay[target], from_entry[target])
        from_entry[state] = total
    return from_entry[diagram.start]


class Course:
    """A diagram with its clock."""

    estimate = "Aalen–Johansen"  # the name of that which `observed` gives

    def __init__(self, diagram: Diagram, clock: str) -> None:
        self.diagram, self.clock = diagram, clock

    def _stays(self) -> dict[State, Diagram]:
        """The diagrams that each run on one clock, by their first state."""
        return self.diagram.stays() if self.clock == "reset" else {self.diagram.start: self.diagram}

    def _chances(self, rises: Rises) -> dict[State, Chances]:
        return {state: markov_chances(own, rises) for state, own in self._stays().items()}

    def _curves(self, rises: Rises) -> list[np.ndarray]:
        """Those that a grid must follow."""
        return [curve for own in self._chances(rises).values() for curve in own.values()]

    def crosses(self, rises: Rises) -> np.ndarray:
        """For each row and draw, whether the fits contradict each other. Those of transitions cannot."""
        return np.zeros(next(iter(rises.values())).shape[1:], bool)

    def _worth(
        self, convolution: _Convolution, parts: Mapping[State, Chances], worth: Worth, places: np.ndarray
    ) -> np.ndarray:
        if self.clock == "reset":
            return _reset_worth(self.diagram, convolution, parts, worth, places)
        return worth.of(convolution.grid, parts[self.diagram.start])[places]

    def worths(self, grid: np.ndarray, rises: Rises, worths: Sequence[Worth], times: np.ndarray) -> np.ndarray:
        """Of shape (worth, time, row, draw). The times are points of the grid, and the worths share their discount."""
        convolution, places = _Convolution(grid, worths[0].discount_rate or 0.0), np.searchsorted(grid, times)
        _, rows, draws = next(iter(rises.values())).shape
        size = max(_NUMBERS_AT_ONCE // rows, 1)

        def of_draws(first: int) -> np.ndarray:
            some = {transition: own[..., first : first + size] for transition, own in rises.items()}
            parts = self._chances(some)
            return np.array([self._worth(convolution, parts, worth, places) for worth in worths])

        return np.concatenate(Engine().side_by_side(of_draws, range(0, draws, size)), -1)

    def grid(self, times: np.ndarray, rises_on: Callable[[np.ndarray], Rises], discount_rate: float) -> np.ndarray:
        """A grid through the times, whose cells are halved until every curve is all but straight in each.

        `rises_on(grid)` has shape (cell, row, draw). Each row is served, at its average over the draws.
        """
        grid = np.union1d(np.linspace(0, times.max() or 1, _FIRST_CELLS + 1), times)
        for _ in range(_MOST_HALVINGS):
            shares = np.append(1 / 8, np.full(len(grid) - 2, 1 / 2))  # a curve may start as a power of the time
            inner = grid[:-1] + shares * np.diff(grid)
            finer = np.insert(grid, np.arange(1, len(grid)), inner)
            is_bent = np.zeros(len(inner), bool)
            for curve in [*self._curves(rises_on(finer)), np.exp(-discount_rate * finer)[:, None, None]]:
                straight = curve[:-1:2] + shares[:, None, None] * (curve[2::2] - curve[:-1:2])
                peak = np.maximum(curve.mean(2).max(0), _NEGLIGIBLE)
                is_bent |= (np.abs(curve[1::2] - straight).mean(2) > _TOLERANCE * peak).any(1)
            if not is_bent.any():
                break
            grid = np.union1d(grid, inner[is_bent])
        return grid

    def observed(self, spells: Mapping[Part, tuple[Times, np.ndarray]], grid: np.ndarray) -> Chances:
        """The model-free chances on a grid, from each transition's spells at risk with their weights.

        If the clock is reset, each stay has its own estimate, and they are joined as the models' are.
        """
        parts = {state: _product_limit(own, spells, grid) for state, own in self._stays().items()}
        convolution, places = _Convolution(grid, 0.0), np.arange(len(grid))
        return {state: self._worth(convolution, parts, Worth({state: 1.0}), places) for state in self.diagram.states}


def _product_limit(diagram: Diagram, spells: Mapping[Part, tuple[Times, np.ndarray]], at: np.ndarray) -> Chances:
    when = np.unique(np.concatenate([times.left[times.exact] for times, _ in spells.values()]))
    jumps, rises = {}, dict[Part, np.ndarray]()
    for transition in diagram.transitions:
        times, weights = spells[transition]
        events = np.bincount(np.searchsorted(when, times.left[times.exact]), weights[times.exact], len(when))
        jumps[transition] = events / np.where(events > 0, at_risk(times, weights, when), 1)
    for transition, jump in jumps.items():
        total = np.sum([jumps[own] for own in diagram.exits(transition[0])], 0)
        whole_rise = np.where(total < 1, -np.log1p(-np.where(total < 1, total, 0)), _CERTAIN)
        rises[transition] = whole_rise * jump / np.where(total > 0, total, 1)
    chances = markov_chances(diagram, rises, are_jumps=True)
    return {state: own[np.searchsorted(when, at, "right")] for state, own in chances.items()}
