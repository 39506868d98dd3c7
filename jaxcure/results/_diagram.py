"""States, and the transitions between them."""

import graphlib
from collections.abc import Iterable
from typing import TypeAlias

from .._arguments import listed, suggest

State: TypeAlias = str | int
Transition: TypeAlias = tuple[State, State]
Part: TypeAlias = Transition | str  # what a fit is of: a transition, or a curve of partitioned survival


def name_of(part: Part) -> str:
    return part if isinstance(part, str) else f"{part[0]} -> {part[1]}"


class Diagram:
    """Everyone begins in `start`, and none comes back to a state. `states` has each after all that lead to it."""

    def __init__(self, transitions: Iterable[Transition]) -> None:
        self.transitions, sorter = list(transitions), graphlib.TopologicalSorter[State]()
        for origin, target in self.transitions:
            sorter.add(target, origin)
        try:
            self.states = list(sorter.static_order())
        except graphlib.CycleError as error:
            raise ValueError(
                f"the transitions form a cycle, {' -> '.join(map(str, error.args[1]))}, but there can be no way back. "
                "Give a second stay a state of its own."
            ) from None
        self.start, *others = (state for state in self.states if all(state != to for _, to in self.transitions))
        if others:
            raise ValueError(
                f"everyone must start in one state, but nothing leads to any of {listed([self.start, *others], 6)}. "
                "Check their spelling."
            )

    def exits(self, state: State) -> list[Transition]:
        return [transition for transition in self.transitions if transition[0] == state]

    def stays(self) -> dict[State, "Diagram"]:
        """For each state that can be left, the diagram of a stay in it: its exits, and nothing after them."""
        return {state: Diagram(exits) for state in self.states if (exits := self.exits(state))}

    def named(self, argument: str, name: object) -> State:
        """The state that a user's name stands for. The command line gives a number as text."""
        for state in self.states:
            if str(state) == str(name):
                return state
        raise ValueError(f"{argument} names {name!r}, which is not a state. {suggest(name, self.states)}")
