"""The *worth* of some states: sum over states s of value_s P(in s at t), at a time t or integrated up to it.

One state's chance, the time in it, and quality-adjusted life-years are all worths. An integral may also count the
entries into states, as a cost of dying does. On a reset clock, a history is a series of *stays*, each timed from its
own start, and their worths are joined by convolution.

Arrays have the points of a grid of times on their first axis. Only the first `cells` + 1 count, and the rest are
padding.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._plan import rounded_up
from ...numerics import Numbers, PyTree, Tree, once, padded_to
from ...results import Diagram, State
from ._course import Course, Rises

FEWEST_CELLS = 512  # that a program has room for
_TERMS_AT_ONCE = 8  # of a convolution


def in_full_shape(step: Callable[[Tree], Tree], start: Tree) -> Tree:
    """The start of a loop, broadcast to the shapes that its step gives."""
    return jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape).astype(b.dtype), start, jax.eval_shape(step, start))


class Valuation(NamedTuple):
    """What each worth counts. With `rates`, even of 0, the worths are integrals over time:

    W(T) = sum over s of the integral up to T of e^(-rate t) (value_s P(in s at t) dt + entry_s dP(entered s by t)).
    """

    values: Numbers  # of shape (worth, state)
    rates: Numbers | None = None  # of each worth's discount
    entries: Numbers | None = None  # of shape (worth, state)

    def past_first_state(self) -> np.ndarray:
        """The indices of the worths that count some other state, and at least one. The rest are 0 in a later stay."""
        counted = np.abs(self.values) + (0 if self.entries is None else np.abs(self.entries))
        return np.array(np.flatnonzero(counted[:, 1:].any(1)).tolist() or [0], np.int32)

    def at(self, worths: Numbers | None) -> "Valuation":
        """With only the worths at these indices, or with None all."""
        return self if worths is None else jax.tree.map(lambda a: jnp.asarray(a)[worths], self)

    def discounts(self, grid: Numbers) -> Array | None:
        """e^(-rate t) at each point, of shape (point, worth, 1, 1), if the worths are integrals."""
        if self.rates is None:
            return None
        return once(jnp.exp(-jnp.asarray(grid)[:, None] * self.rates))[..., None, None]


class Convolution(NamedTuple):
    """At some points t of a grid, the integral over u of e^(-rate u) later(t - u) d arrived(u).

    With both linear in each cell, it is a sum over the pieces into which the grid and its mirror image cut (0, t). A
    piece lies in one `cell` of u, and in the cell `other` of t - u, whose ends have the weights `lower` and `upper`.
    These arrays have the shape (group, piece), and each group belongs to one point, its `owner`.
    """

    cell: Numbers
    other: Numbers
    lower: Numbers
    upper: Numbers
    owner: Numbers
    groups: Numbers

    @classmethod
    def of(cls, grid: np.ndarray, indices: np.ndarray) -> "Convolution":
        pieces, owners = [np.zeros((4, 1, _TERMS_AT_ONCE))], [0]
        for owner, place in ((owner, place) for owner, place in enumerate(indices) if place):
            time, own = grid[place], grid[: place + 1]
            edges = np.union1d(own, time - own)
            middles = (edges[1:] + edges[:-1]) / 2
            cell, other = (np.clip(np.searchsorted(own, u) - 1, 0, place - 1) for u in (middles, time - middles))
            share = np.diff(edges) / np.diff(own)[cell]
            upper = (time - middles - own[other]) / np.diff(own)[other]
            table = np.pad(
                [cell, other, share * (1 - upper), share * upper], [(0, 0), (0, -len(cell) % _TERMS_AT_ONCE)]
            )
            pieces.append(table.reshape(4, -1, _TERMS_AT_ONCE))
            owners += [owner] * pieces[-1].shape[1]
        room = rounded_up(len(owners), FEWEST_CELLS, 16)
        cell, other, lower, upper = (padded_to(part, room) for part in np.concatenate(pieces, 1))
        cell, other, of_groups = (a.astype(np.int32) for a in (cell, other, padded_to(np.array(owners), room)))
        return cls(cell, other, lower, upper, of_groups, np.array(len(owners), np.int32))

    def at_points(self, count: int, arrived: Array, later: Array, discounts: Array | None) -> Array:
        """At its `count` points, along a first axis. `discounts` has each worth's mean e^(-rate u) in each cell."""

        def add(group: Array, totals: Array) -> Array:
            total = totals[self.owner[group]]
            for cell, other, lower, upper in zip(*(jnp.asarray(part)[group] for part in self[:4]), strict=True):
                if discounts is not None:
                    lower, upper = discounts[cell] * lower, discounts[cell] * upper
                total += (arrived[cell + 1] - arrived[cell]) * (lower * later[other] + upper * later[other + 1])
            return lax.dynamic_update_index_in_dim(totals, total, self.owner[group], 0)

        blank = jnp.zeros((count, *jnp.broadcast_shapes(arrived.shape[1:], later.shape[1:])))
        return lax.fori_loop(jnp.int32(0), self.groups, add, blank)


def slots_for(indices: np.ndarray, points: int) -> np.ndarray:
    """Where each point of a grid writes its worth: in the slot of the next that is asked for, which writes last."""
    return np.searchsorted(np.sort(indices), np.arange(points)).astype(np.int32)


class Schedule(NamedTuple):
    """A grid from time 0, the points on it that are asked for, and what is counted at them."""

    grid: Numbers
    cells: Numbers
    indices: Numbers
    slots: Numbers
    valuation: Valuation
    later_worths: Numbers | None  # on a reset clock, the only ones that later stays need
    at_places: Convolution | None  # for the first stay, on that clock
    everywhere: Convolution | None  # and for any later one that another can follow

    @classmethod
    def of(cls, course: Course, grid: np.ndarray, indices: np.ndarray, valuation: Valuation) -> "Schedule":
        leads_on = [bool(_later(course, own)) for own in course.stays]
        room, asked = rounded_up(len(grid) - 1, FEWEST_CELLS, 2) + 1, padded_to(indices, rounded_up(len(indices), 4))
        return cls(
            padded_to(grid, room),
            np.array(len(grid) - 1, np.int32),
            asked.astype(np.int32),
            slots_for(asked, room),
            valuation,
            valuation.past_first_state() if leads_on[0] else None,
            Convolution.of(grid, indices) if leads_on[0] else None,
            Convolution.of(grid, np.arange(len(grid))) if any(leads_on[1:]) else None,
        )


def _later(course: Course, stay: Diagram) -> list[State]:
    """The states that end this stay and begin another."""
    return [own.start for own in course.stays if own.start in stay.states[1:]]


class Stay(NamedTuple):
    """For one who begins it at time 0: its own worth, and the chance that each later stay has begun."""

    worth: Array  # of shape (worth, draw, row)
    arrived: list[Array]


def _for_tables(stays: list[Stay], usual: ArrayLike, of_first_worth: ArrayLike) -> list[Stay]:
    """A number for each array of the stays."""
    lead, *others = jax.tree.map(lambda _: usual, stays)
    return [lead._replace(worth=of_first_worth), *others]


def walk(
    course: Course, rises_in: Callable[[Array], Rises], schedule: Schedule, are_jumps: bool = False
) -> tuple[list[Stay], Array]:
    """Each stay at each point of the grid, and whether the fits ever contradict each other.

    No stay leads to the first, so its worth is kept only at the points that are asked for.
    """
    grid, slots = jnp.asarray(schedule.grid), jnp.asarray(schedule.slots)
    valuations = [schedule.valuation, *[schedule.valuation.at(schedule.later_worths)] * (len(course.stays) - 1)]
    discounts = [valuation.discounts(grid) for valuation in valuations]

    def weighted_sum(weights: Numbers, chances: Mapping[State, Array]) -> Array:
        parts = [chance * weights[:, course.diagram.states.index(s), None, None] for s, chance in chances.items()]
        return sum(parts[1:], parts[0])

    def stays_now(carried: PyTree) -> list[Stay]:
        found = []
        for diagram, own, valuation in zip(course.stays, course.chances(carried), valuations, strict=True):
            chances = dict(zip(diagram.states, own, strict=True))
            arrived = [chances.pop(state) for state in _later(course, diagram)]
            found.append(Stay(weighted_sum(valuation.values, chances), arrived))
        return found

    def advanced(cell: Array, state: PyTree) -> PyTree:
        before, stays, has_crossed = state
        after, arrivals = course.step(before, rises_in(cell), are_jumps)
        later = stays_now(after)
        for place, (so_far, old, new) in enumerate(zip(stays, stays_now(before), later, strict=True)):
            if (own := discounts[place]) is not None:  # by the trapezoid rule
                left, right, width = own[cell] / 2, own[cell + 1] / 2, grid[cell + 1] - grid[cell]
                worth = so_far.worth + left * width * old.worth + right * width * new.worth
                if (entries := valuations[place].entries) is not None:
                    worth += (left + right) * weighted_sum(entries, arrivals[place])
                later[place] = new._replace(worth=worth)
        return after, later, has_crossed | course.crosses(after)

    def step(cell: Array, state: PyTree) -> PyTree:
        now, places = advanced(cell, state[0]), _for_tables(state[1], cell + 1, slots[cell + 1])
        return now, jax.tree.map(partial(lax.dynamic_update_index_in_dim, axis=0), state[1], now[1], places)

    stays = stays_now(carried := course.at_start())
    if schedule.valuation.rates is not None:
        stays = [stay._replace(worth=0 * stay.worth) for stay in stays]
    first = in_full_shape(lambda state: advanced(jnp.int32(0), state), (carried, stays, course.crosses(carried)))
    lengths = _for_tables(first[1], len(grid), len(schedule.indices) + 1)
    tables = jax.tree.map(lambda a, length: jnp.broadcast_to(a, (length, *a.shape)), first[1], lengths)
    last, (lead, *others) = lax.fori_loop(jnp.int32(0), schedule.cells, step, (first, tables))
    return [lead._replace(worth=lead.worth[slots[schedule.indices]]), *others], last[2]


def joined(course: Course, stays: list[Stay], schedule: Schedule) -> Array:
    """The worths at the times that are asked for, of shape (time, worth, draw, row).

    For one who enters a state at time 0, with A_k(u) the chance of having gone on to the state k by u,

        W(t) = the stay's own worth at t + sum over k of the integral of e^(-rate u) W_k(t - u) dA_k(u).

    The last states come first, so that each W_k is ready when it is needed.
    """
    from_entry, discounts = dict[State, Array](), schedule.valuation.at(schedule.later_worths).discounts(schedule.grid)
    in_cells = None if discounts is None else once((discounts[:-1] + discounts[1:]) / 2)
    for diagram, stay in reversed(list(zip(course.stays, stays, strict=True))):
        total, is_first = stay.worth, diagram.start == course.diagram.start
        convolution = schedule.at_places if is_first else schedule.everywhere
        for state, arrived in zip(_later(course, diagram), stay.arrived, strict=True):
            assert convolution is not None
            onward = convolution.at_points(len(total), arrived[:, None], from_entry[state], in_cells)
            if is_first:  # it has all the worths
                blank = jnp.zeros((*total.shape[:2], *onward.shape[2:]))
                onward = blank.at[:, schedule.later_worths].set(onward)
            total += onward
        from_entry[diagram.start] = total
    return from_entry[course.diagram.start]
