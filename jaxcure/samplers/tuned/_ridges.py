"""The ridges that lead from a peak.

Each coordinate is walked outward in both directions, with the others at their best. A proposal that only learnt from
its own draws would take many rounds to follow a thin curved ridge, and look converged all the while.
"""

from typing import NamedTuple

import numpy as np

from ...runtime import Pipeline
from .. import Target
from ._climb import Ascent, Climber, Summits
from ._peaks import Peak

_MOST_STEPS = 6
_FIRST_STEP, _STEP_GROWTH = 2.4, 1.2  # in the peak's standard deviations
_TIE = 4.0  # a walk is tied to its aim with a standard deviation of a quarter of its step
_EFFORT, _DIGITS = 25, 2  # a rough top will do
_NEGLIGIBLE = -9.0  # the log of a place's mass over the peak's, under which it is not kept
_WORTH_GOING_ON = -6.5
_SURPRISE = 0.3  # how much higher than the known normals say a place must be
_SAME_WALK = 0.7  # standard deviations


class _Walk(NamedTuple):
    start: Peak
    coordinate: int
    step: float

    def lane(self) -> Ascent:
        """A climb with the coordinate tied one step further on, whitened for that tie."""
        tie = self.start.root[self.coordinate] * _TIE / self.step
        root = self.start.root @ np.linalg.inv(np.linalg.cholesky(np.eye(len(tie)) + np.outer(tie, tie))).T
        return Ascent(self.start.x, root, root[self.coordinate] * _TIE / self.step, np.asarray(_TIE))


def _place(lane: Ascent, end: Summits) -> Peak:
    """The local normal where a walk ended. A part of the tie stays in it, so that it is no longer than a step."""
    tied = np.outer(lane.tie, lane.tie)
    local = Peak.of(end.z, float(end.value), end.slope, end.hessian - tied)
    precision = np.linalg.inv(local.root @ local.root.T) + tied / 5 + 0.03 * np.eye(len(tied))
    root = lane.root @ np.linalg.inv(np.linalg.cholesky(precision)).T
    return Peak(lane.start + lane.root @ end.z, end.value + (lane.tie @ end.z - lane.aim) ** 2 / 2, root, True)


class _Known:
    """The normals of the places so far, side by side."""

    def __init__(self, peak: Peak) -> None:
        self._x, self._values, self._inverses = peak.x[None], np.array([peak.value]), np.linalg.inv(peak.root)[None]

    def add(self, place: Peak) -> None:
        self._x, self._values = np.vstack([self._x, place.x]), np.append(self._values, place.value)
        self._inverses = np.concatenate([self._inverses, np.linalg.inv(place.root)[None]])

    def is_surprised_by(self, place: Peak) -> np.ndarray:
        """For each; the first is the peak's."""
        distances = ((self._inverses @ (place.x - self._x)[:, :, None]) ** 2).sum((1, 2))
        return place.value > self._values - distances / 2 + _SURPRISE


def trace_ridges(target: Target, peak: Peak, climber: Climber) -> Pipeline[list[Peak]]:
    """Local normals along the ways in which the density reaches further than the peak's own normal says."""
    found: list[Peak] = []
    known, spreads = _Known(peak), [float(np.linalg.norm(row)) for row in peak.root]
    walks = [_Walk(peak, j, sign * _FIRST_STEP * spread) for j, spread in enumerate(spreads) for sign in (1, -1)]
    for _ in range(_MOST_STEPS):
        lanes = [walk.lane() for walk in walks]
        ends = yield from climber(target, Ascent(*map(np.array, zip(*lanes, strict=True))), _EFFORT, _DIGITS)
        onward: list[_Walk] = []
        for walk, lane, end in zip(walks, lanes, map(Summits._make, zip(*ends, strict=True)), strict=True):
            if not np.isfinite(end.value + end.hessian.sum()):
                continue
            place = _place(lane, end)
            log_mass = place.value + place.log_volume - peak.value - peak.log_volume
            if log_mass <= _NEGLIGIBLE or not (surprised := known.is_surprised_by(place))[0]:
                continue
            if surprised.all():
                found.append(place)
                known.add(place)
            elif any(np.abs(other.start.standardised(place.x)).max() < _SAME_WALK for other in onward):
                continue
            if log_mass > _WORTH_GOING_ON:
                onward.append(_Walk(place, walk.coordinate, _STEP_GROWTH * walk.step))
        if not (walks := onward):
            break
    return found
