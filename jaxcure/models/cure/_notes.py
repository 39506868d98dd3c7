"""Doubts about how a cure model takes its data: times in a coarse unit, and a baseline far from the rows."""

import numpy as np

from ...data import Times
from ...posterior import Problem
from ._laws import LATENCIES
from ._likelihood import likelihood_of
from ._observed import context_of

_SHARED_TIME = 0.05  # the chance that two events have one time, as among 20 equally likely times
_FEWEST_TIED = 10
_FAR_FROM_ZERO = 3  # standard deviations


def rounding_notes(times: Times, weights: np.ndarray) -> list[str]:
    values, counts = np.unique(times.left[times.exact & (weights > 0)], return_counts=True)
    events, tied = counts.sum(), counts[counts > 1].sum()
    if tied < max(_FEWEST_TIED, events / 2) or counts @ (counts - 1) <= _SHARED_TIME * events * (events - 1):
        return []
    return [
        f"The {events:,} events fall on only {len(values):,} distinct times, which the model takes as exact. "
        "If they were rounded, that biases the latency. Give the limits of each as Interval(left, right) instead."
    ]


def baseline_cautions(problem: Problem) -> list[str]:
    """A caution if the baseline of proportional hazards lies far from the data, and its family is then another."""
    laws, context = likelihood_of(problem).laws, context_of(problem)
    is_closed = laws.latency.law is LATENCIES["weibull"].law and context.cure_time is None
    if is_closed or "theta" not in problem.declared:
        return []
    design = problem.designs["theta"]
    is_far = (design.fitted.min(0) > 0) & (design.fitted.mean(0) > _FAR_FROM_ZERO * design.fitted.std(0))
    return [
        f"In hazard, the baseline is that of {label} = 0, far from the data, and the fit depends on that choice. "
        f"Write center({label})."
        for label in np.array(design.labels)[is_far]
    ]
