"""From the hazards of transitions to the chance of each state, one cell of a grid of times after another.

A transition is given by its `rises`: those of its cumulative hazard, in a cell. They are exact, so a hazard may be
infinite at 0, or jump. Arrays have the shape (draw, row), with length 1 along an axis on which they do not depend.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from ...numerics import PyTree, once
from ...results import Diagram, Part, State

Rises: TypeAlias = Mapping[Part, Array]
Chances: TypeAlias = list[Array]  # in the order of a diagram's states
Arrivals: TypeAlias = dict[State, Array]  # the chance of entering each state within a cell
CLOCKS = ("forward", "reset")
CURVES = ("progression_free", "overall")
CERTAIN = 1e100  # a rise that nobody comes through
_SLIGHT = 0.001  # near time 0, any two curves may cross by less


def rise_between(earlier: Array, later: Array) -> Array:
    """The rise of a cumulative hazard, from the log survival at two times."""
    return jnp.where(later == -jnp.inf, CERTAIN, jnp.maximum(earlier - later, 0))


def markov_step(diagram: Diagram, before: Chances, rises: Rises, are_jumps: bool) -> tuple[Chances, Arrivals]:
    """The chances after one more cell, and the arrivals in it, if all hazards run on one clock.

    The chances sum to 1, however wide the cell.

    In a cell, the hazards keep their proportions and arrivals are even. So of those who arrive in a state whose exits
    rise by R in all, the share (1 - e^-R) / R is still there at the end. If the rises `are_jumps`, at the cell's end,
    nobody takes two steps at once.
    """
    arrivals, after = Arrivals(), Chances()
    for state, chance in zip(diagram.states, before, strict=True):
        arrived = arrivals.get(state, jnp.zeros(()))
        if not (exits := diagram.exits(state)):
            after.append(chance + arrived)
            continue
        total = sum((rises[transition] for transition in exits[1:]), rises[exits[0]])
        divisor, still_there = jnp.where(total > 0, total, 1), jnp.ones(())
        if state in arrivals and not are_jumps:
            still_there = jnp.where(total > 0, -jnp.expm1(-total) / divisor, 1)
        after.append(once(chance * jnp.exp(-total) + arrived * still_there))
        leavers = jnp.maximum(chance + arrived - after[-1], 0)
        for transition in exits:
            arrivals[transition[1]] = arrivals.get(transition[1], 0) + leavers * (rises[transition] / divisor)
    return after, arrivals


@dataclass(frozen=True)
class Course:
    """A diagram with its clock. What it carries from one cell to the next is the chances in each of its `stays`."""

    diagram: Diagram
    clock: str
    estimate = "Aalen–Johansen"  # the name of the data's own

    @property
    def parts(self) -> tuple[Part, ...]:
        """The transitions, or the curves, that each need a fit."""
        return self.diagram.transitions

    @property
    def stays(self) -> list[Diagram]:
        """The diagrams that each run on one clock, each before those that can follow it."""
        return list(self.diagram.stays().values()) if self.clock == "reset" else [self.diagram]

    def is_later(self, part: Part) -> bool:
        """Whether it is a transition out of a state other than the first."""
        return isinstance(part, tuple) and part[0] != self.diagram.start

    def at_start(self) -> PyTree:
        return [[jnp.full((1, 1), float(state == own.start)) for state in own.states] for own in self.stays]

    def step(self, carried: PyTree, rises: Rises, are_jumps: bool = False) -> tuple[PyTree, list[Arrivals]]:
        """What is carried after one more cell, and the arrivals in each stay."""
        steps = [markov_step(*stay, rises, are_jumps) for stay in zip(self.stays, carried, strict=True)]
        return [chances for chances, _ in steps], [arrivals for _, arrivals in steps]

    def chances(self, carried: PyTree) -> list[Chances]:
        """The states' chances in each stay."""
        return list(carried)

    def crosses(self, carried: PyTree) -> Array:
        """Whether the fits contradict each other here. Those of transitions cannot."""
        return jnp.zeros((1, 1), bool)


@dataclass(frozen=True)
class Partition(Course):
    """Partitioned survival: the states lie between progression-free and overall survival, which are what it carries."""

    diagram: Diagram = Diagram.of([("free", "progressed"), ("progressed", "dead")])  # noqa: RUF009
    clock: str = "forward"
    estimate = "Kaplan–Meier"

    @property
    def parts(self) -> tuple[Part, ...]:
        return CURVES

    def at_start(self) -> PyTree:
        return [jnp.ones((1, 1)) for _ in CURVES]

    def step(self, carried: PyTree, rises: Rises, are_jumps: bool = False) -> tuple[PyTree, list[Arrivals]]:
        """Only the deaths are known as arrivals. The curves do not say how many of those had progressed."""
        after = [alive * jnp.exp(-rises[curve]) for alive, curve in zip(carried, CURVES, strict=True)]
        return after, [{"dead": carried[1] - after[1]}]

    def chances(self, carried: PyTree) -> list[Chances]:
        free, alive = jnp.minimum(*carried), carried[1]
        return [[free, alive - free, 1 - alive]]

    def crosses(self, carried: PyTree) -> Array:
        return carried[0] - carried[1] > _SLIGHT
