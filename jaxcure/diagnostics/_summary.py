"""Means, spreads and intervals of draws."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._arguments import probability
from ._mixing import Mixing

_ELEMENTS_AT_ONCE = 256


class Estimates(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    hpd_low: np.ndarray
    hpd_high: np.ndarray


SUMMARY_COLUMNS = (*Estimates._fields, *Mixing._fields)


def hpd(draws: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """The shortest interval that holds `prob` of the draws, along the last axis. Draws may be infinite."""
    return shortest_interval(np.sort(draws), prob)


def shortest_interval(ordered: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    count = ordered.shape[-1]
    inside = min(int(prob * count), count - 1)
    low, high = ordered[..., : count - inside], ordered[..., inside:]
    with np.errstate(invalid="ignore"):
        best = np.where(low == high, 0, high - low).argmin(-1)[..., None]
    return np.take_along_axis(low, best, -1)[..., 0], np.take_along_axis(high, best, -1)[..., 0]


def estimates(draws: Mapping[str, np.ndarray], prob: float) -> Estimates:
    prob, parts = probability("prob", prob), []
    for values in draws.values():
        columns = values.reshape(values.shape[0] * values.shape[1], -1).T
        for start in range(0, len(columns), _ELEMENTS_AT_ONCE):
            block = np.ascontiguousarray(columns[start : start + _ELEMENTS_AT_ONCE], float)
            sd = block.std(1, ddof=1 if block.shape[1] > 1 else 0)
            parts.append([block.mean(1), sd, *hpd(block, prob)])
    return Estimates(*np.concatenate(parts, 1))


def summarise(draws: Mapping[str, np.ndarray], table: np.ndarray, prob: float) -> np.ndarray:
    return np.column_stack([*estimates(draws, prob), table])
