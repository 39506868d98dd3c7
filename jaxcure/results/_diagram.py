"""States, and the transitions between them."""

import graphlib
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from .._arguments import listed, suggest

State: TypeAlias = str | int
Transition: TypeAlias = tuple[State, State]
Part: TypeAlias = Transition | str  # what a fit is of: a transition, or a curve of partitioned survival


def name_of(part: Part) -> str:
    return part if isinstance(part, str) else f"{part[0]} -> {part[1]}"


class Diagram(NamedTuple):
    """Everyone begins in `start`, and none comes back to a state. `states` has each after all that lead to it."""

    transitions: tuple[Transition, ...]
    states: tuple[State, ...]

    @classmethod
    def of(cls, given: Iterable[Transition]) -> "Diagram":
        transitions, sorter = tuple(given), graphlib.TopologicalSorter[State]()
        for origin, target in transitions:
            sorter.add(target, origin)
        try:
            states = tuple(sorter.static_order())
        except graphlib.CycleError as error:
            raise ValueError(
                f"the transitions form a cycle, {' -> '.join(map(str, error.args[1]))}, but there can be no way back. "
                "Give a second stay a state of its own."
            ) from None
        if len(firsts := [state for state in states if all(state != to for _, to in transitions)]) > 1:
            raise ValueError(
                f"everyone must start in one state, but nothing leads to any of {listed(firsts, 6)}. "
                "Check their spelling."
            )
        return cls(transitions, states)

    @property
    def start(self) -> State:
        return self.states[0]

    def onward_from(self, state: State) -> "Diagram":
        """The transitions that can come after a state which has some."""
        reached = {state}
        for own in self.states:
            reached |= {target for _, target in self.exits(own) if own in reached}
        return Diagram.of(transition for transition in self.transitions if transition[0] in reached)

    def exits(self, state: State) -> list[Transition]:
        return [transition for transition in self.transitions if transition[0] == state]

    def stays(self) -> dict[State, "Diagram"]:
        """For each state that can be left, the diagram of a stay in it: its exits, and nothing after them."""
        return {state: Diagram.of(exits) for state in self.states if (exits := self.exits(state))}

    def named(self, argument: str, name: object) -> State:
        """The state that a user's name stands for. The command line gives a number as text."""
        for state in self.states:
            if str(state) == str(name):
                return state
        raise ValueError(f"{argument} names {name!r}, which is not a state. {suggest(name, self.states)}")
