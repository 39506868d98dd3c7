"""The data's own estimate of the states' chances, which their plot shows."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._plan import rounded_up
from ...data import Times, at_risk
from ...numerics import padded_to
from ...results import Part
from ...runtime import Engine, Optimisation, Partial
from ._course import CERTAIN, Course
from ._worths import FEWEST_CELLS, Schedule, Valuation, joined, slots_for, walk


def _rises(course: Course, spells: Mapping[Part, tuple[Times, np.ndarray]], when: np.ndarray) -> list[np.ndarray]:
    """For each part, the rise at each of these times with which as many leave as did."""
    jumps = {}
    for part in course.parts:
        times, weights = spells[part]
        events = np.bincount(np.searchsorted(when, times.left[times.exact]), weights[times.exact], len(when))
        jumps[part] = events / np.where(events > 0, at_risk(times, weights, when), 1)
    rises = []
    for part, jump in jumps.items():
        total = np.sum([jumps[own] for own in course.diagram.exits(part[0])], 0) if isinstance(part, tuple) else jump
        whole_rise = np.where(total < 1, -np.log1p(-np.where(total < 1, total, 0)), CERTAIN)
        rises.append(whole_rise * jump / np.where(total > 0, total, 1))
    return rises


def _chances(rises: Array, events: Schedule, reached: Array, schedule: Schedule, *, course: Course) -> Array:
    def rises_in(cell: Array) -> dict[Part, Array]:
        return dict(zip(course.parts, rises[cell, :, None, None], strict=True))

    (lead, *others), _ = walk(course, rises_in, events, are_jumps=True)
    arrived, others = jax.tree.map(lambda a: a[reached], (lead.arrived, others))
    return jnp.squeeze(joined(course, [lead._replace(arrived=arrived), *others], schedule), (2, 3))


def observed_chances(course: Course, spells: Mapping[Part, tuple[Times, np.ndarray]], grid: np.ndarray) -> np.ndarray:
    """Of shape (time, state), from each part's spells at risk with their weights: the product-limit estimate.

    If the clock is reset, each stay has its own estimate, and they are joined as the models' are.
    """
    when = np.unique(np.concatenate([times.left[times.exact] for times, _ in spells.values()]))
    schedule = Schedule.of(course, grid, np.arange(len(grid)), Valuation(np.eye(len(course.diagram.states))))
    room = rounded_up(len(when), 2 * FEWEST_CELLS)
    rises = np.pad(np.transpose(_rises(course, spells, when)), [(0, room - len(when)), (0, 0)])
    reached, engine = padded_to(np.searchsorted(when, grid, "right"), len(schedule.grid)), Engine()
    asked, cells = reached[schedule.indices], np.array(len(when), np.int32)
    events = schedule._replace(grid=np.zeros(room + 1), cells=cells, indices=asked, slots=slots_for(asked, room + 1))
    given = engine.cast((rises, events, reached, schedule))
    return np.asarray(engine.compiled(Partial.of(_chances, course=course), Optimisation.MEDIUM, *given)(*given))[
        : len(grid)
    ]
