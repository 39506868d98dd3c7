"""Partitioned survival: the states lie between the curves of progression-free and of overall survival."""

from collections.abc import Mapping

import numpy as np

from ..data import Times, kaplan_meier
from ._diagram import Diagram, Part, State
from ._occupancy import Chances, Course, Rises, cumulated

CURVES = PROGRESSION_FREE, OVERALL = "progression_free", "overall"
_SLIGHT = 0.001  # near time 0, any two curves may cross by less


def _between(free: np.ndarray, alive: np.ndarray) -> Chances:
    free = np.minimum(free, alive)
    return {"free": free, "progressed": alive - free, "dead": 1 - alive}


class Partition(Course):
    estimate = "Kaplan–Meier"

    def __init__(self) -> None:
        super().__init__(Diagram([("free", "progressed"), ("progressed", "dead")]), "forward")

    def _curves(self, rises: Rises) -> list[np.ndarray]:
        return [np.exp(-cumulated(rises[curve])) for curve in CURVES]

    def _chances(self, rises: Rises) -> dict[State, Chances]:
        return {self.diagram.start: _between(*self._curves(rises))}

    def crosses(self, rises: Rises) -> np.ndarray:
        free, alive = self._curves(rises)
        return (free - alive).max(0) > _SLIGHT

    def observed(self, spells: Mapping[Part, tuple[Times, np.ndarray]], grid: np.ndarray) -> Chances:
        return _between(*(kaplan_meier(*spells[curve]).at(grid) for curve in CURVES))
