"""What a cure fit's data cannot tell: whether the curve levels off, and the times within a coarse unit."""

import numpy as np

from ..._numbers import readable
from ...data import Times, kaplan_meier, turnbull
from ...posterior import Problem
from ...results import Record
from ._checks import some_curves
from ._laws import LATENCIES
from ._likelihood import context_of, last_time, likelihood_of, observed_times

_STILL_TO_COME = 0.1  # of all events, by the model, after the last time
_STILL_FALLING = 0.1  # of the observed curve's whole fall, in the last third of follow-up
_NONE_LEFT = 0.05  # a curve that ends under this leaves no room for doubt about cure
_FEWEST_AT_RISK = 10  # with fewer, one event is a large step, and says little
_SHARED_TIME = 0.05  # the chance that two events have one time, as among 20 equally likely times
_FEWEST_TIED = 10
_FAR_FROM_ZERO = 3  # standard deviations


def _share_after(record: Record, time: float) -> float:
    """The share of all events that the model puts after this time."""
    curves = some_curves(record, np.linspace(0, record.problem.count - 1, 64).astype(int), 128)
    alive, cured = np.exp([curves.log_survival(np.log(time)), curves.log_survival(np.inf)]).mean(1)
    return float(np.mean((alive - cured) / np.maximum(1 - cured, 1e-12)))


def late_fall(times: Times, weights: np.ndarray) -> float | None:
    """The share of the model-free curve's fall that comes in the last third of follow-up; None if there is no curve."""
    has_intervals = times.bracketed.any()
    if has_intervals and times.entry.any():
        return None
    steps = turnbull(times, weights) if has_intervals else kaplan_meier(times, weights)
    exits = np.sort(times.left[weights > 0])
    end = exits[-max(min(_FEWEST_AT_RISK, len(exits) // 10), 1)]
    before, at_end = steps.at(np.array([2 * end / 3, end]))
    if steps.at(np.array(np.inf)) < _NONE_LEFT and at_end < 2 * _NONE_LEFT:
        return 0.0
    return float((before - at_end) / (1 - at_end)) if at_end < 1 else 1.0


def follow_up_notes(record: Record) -> list[str]:
    times, weights = observed_times(record.problem)
    end = last_time(record.problem)
    to_come = _share_after(record, end)
    # With a background hazard, the observed fall would count other deaths too.
    fall = None if likelihood_of(record.problem).background else late_fall(times, weights)
    by_model = f"the model puts {to_come:.0%} of the events after the last time, {readable(end, 4)}"
    if fall is not None and fall > _STILL_FALLING:
        reason = f"{fall:.0%} of the observed curve's fall comes in its last third, and {by_model}"
    elif to_come <= _STILL_TO_COME:
        return []
    elif fall is None:
        reason = by_model
    else:
        return [
            f"The observed curve falls little at its end, yet {by_model}. The cure fraction then rests on the "
            "latency's tail. Compare other latencies."
        ]
    return [
        f"Follow-up may be too short to tell cure from late events: {reason}. The cure fraction then rests on the "
        "latency's shape; survival within follow-up is safer."
    ]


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
