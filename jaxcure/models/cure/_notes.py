"""The note on event times that are too coarse to be exact."""

import numpy as np

from ...data import Times

_SHARED_TIME = 0.05  # the chance that two events have one time, as among 20 equally likely times
_FEWEST_TIED = 10


def rounding_notes(times: Times, weights: np.ndarray) -> list[str]:
    values, counts = np.unique(times.left[times.exact & (weights > 0)], return_counts=True)
    events, tied = counts.sum(), counts[counts > 1].sum()
    if tied < max(_FEWEST_TIED, events / 2) or counts @ (counts - 1) <= _SHARED_TIME * events * (events - 1):
        return []
    return [
        f"The {events:,} events fall on only {len(values):,} distinct times, which the model takes as exact. "
        "If they were rounded, that biases the latency. Give the limits of each as Interval(left, right) instead."
    ]
