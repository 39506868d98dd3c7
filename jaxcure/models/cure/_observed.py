"""What a cure model keeps of its data beside the likelihood's rows: the subjects' times, and its curves' context."""

from typing import NamedTuple

import numpy as np

from ...data import CHANGES, Gaps, Times
from ...numerics import HostValues
from ...posterior import Problem
from ._background import Background
from ._spline import Spline


def followed_times(problem: Problem) -> tuple[Times, np.ndarray]:
    """The times for which the subjects were really followed, with their weights. A competing event ends that."""
    observed = problem.observed
    return Times(observed["entry"], observed["y"], observed["right"]), observed["weight"]


def observed_times(problem: Problem) -> tuple[Times, np.ndarray]:
    """The same as the model sees them: after a competing event, a subject stays at risk until follow-up would end."""
    (times, weights), ends = followed_times(problem), context_of(problem).ends
    return times if ends is None else times._replace(left=ends[0]), weights


def has_competing(problem: Problem) -> bool:
    """Whether the curve is 1 less a cumulative incidence."""
    return "competing" in problem.observed


def gaps_of(problem: Problem) -> Gaps:
    return context_of(problem).gaps or Gaps.none(problem.count)


def observed_spells(problem: Problem, rows: np.ndarray) -> tuple[Times, np.ndarray]:
    """Some subjects' unbroken spells at risk, with their weights, which is what model-free estimates need."""
    (times, weights), ends = observed_times(problem), context_of(problem).ends
    if ends is not None:  # a row for each time at which follow-up may end, with its share of the weight
        own, count = np.arange(problem.count)[rows], len(ends)
        every = times.of_rows(np.tile(own, count))._replace(left=ends[:, own].ravel())
        return every, np.tile(weights[own], count) / count
    return gaps_of(problem).of_rows(rows).spells(times.of_rows(rows), weights[rows])


def last_time(problem: Problem) -> float:
    """The end of follow-up, among the rows of some weight."""
    times, weights = observed_times(problem)
    return times.of_rows(weights > 0).last


class Context(NamedTuple):
    """What a cure model's curves need besides the parameters."""

    cure_time: float | None = None
    spline: Spline | None = None
    background: Background | None = None
    time_unit: str | None = None
    gaps: Gaps | None = None  # between the fitted subjects' episodes
    ends: np.ndarray | None = None  # with competing events, the times at which each row's follow-up may end

    def with_change_areas(self, rows: HostValues) -> HostValues:
        """The rows, with a spline's integrals up to each of their changes."""
        if self.spline is None or CHANGES not in rows:
            return rows
        times = np.exp(np.where(np.isfinite(rows[CHANGES]), rows[CHANGES], 0))
        return rows | {"change areas": self.spline.bases(times)[1].swapaxes(1, 2)}


def context_of(problem: Problem) -> Context:
    assert isinstance(problem.context, Context)
    return problem.context


def background_log_survival(problem: Problem, since: float = 0.0) -> np.ndarray | None:
    """Each row's log chance of outliving other causes while it is at risk, from the time `since` on.

    Its likelihood leaves that out. Only a life table gives it.
    """
    if (background := context_of(problem).background) is None:
        return None if np.any(problem.observed.get("hazard", 0)) else np.zeros(problem.count)
    (times, _), subjects = observed_times(problem), background.cells.subjects(problem.table)

    def between(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return background.between(subjects, np.maximum(starts, since), ends)

    away = sum(between(left, back) for left, back in zip(*gaps_of(problem), strict=True))
    return away - between(times.entry, times.left)
