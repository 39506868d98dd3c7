"""A latency whose hazard ratio changes over time, between a subject's episodes or from one period to the next.

Its cumulative hazard adds up over the stretches of time, each with its own ratio. All that this asks of a latency is
the baseline's cumulative hazard at the changes, so every family has it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics import PyTree
from ._laws import Numeric


class Stretch(NamedTuple, Generic[Numeric]):
    """A time with one hazard ratio, and the cumulative hazards at its start: the baseline's, and the subject's own."""

    log_ratio: Numeric
    baseline: Numeric
    cumulative: Numeric


def _next_stretch(last: Stretch[Numeric], begun: tuple[Numeric, Numeric]) -> Stretch[Numeric]:
    """The stretch after the last, from its log ratio and the baseline's cumulative hazard at its start."""
    log_ratio, baseline = begun
    xp = baseline.__array_namespace__()
    gained = xp.exp(last.log_ratio) * xp.maximum(baseline - last.baseline, 0)
    return Stretch(log_ratio, baseline, last.cumulative + gained)


def stretches_at(
    log_times: Sequence[Array],
    first_log_ratio: Array,
    log_changes: Array,
    steps: PyTree,
    begun: Callable[[Array, PyTree], tuple[Array, Array]],
) -> list[Stretch[Array]]:
    """For a likelihood: the stretch that holds each of the times. A time of change belongs to the earlier one.

    `begun(log_change, step)` gives the next log ratio and the baseline's cumulative hazard, for each of the `steps`.
    """
    State = tuple[Stretch[Array], list[Stretch[Array]]]

    def first(like: Array) -> Stretch[Array]:
        zeros = jnp.zeros_like(like)
        return Stretch(first_log_ratio + zeros, zeros, zeros)

    def advanced(log_change: Array, step: PyTree, state: State) -> State:
        latest, found = state
        latest = _next_stretch(latest, begun(log_change, step))
        passed = (partial(jnp.where, log_change < log_time) for log_time in log_times)
        return latest, [jax.tree.map(choose, latest, own) for choose, own in zip(passed, found, strict=True)]

    def next_state(state: State, change: tuple[Array, PyTree]) -> tuple[State, None]:
        is_needed = jnp.stack([(change[0] < log_time).any() for log_time in log_times]).any()
        return lax.cond(is_needed, partial(advanced, *change), lambda same: same, state), None

    return lax.scan(next_state, (first(log_changes[0]), list(map(first, log_times))), (log_changes, steps))[0][1]


@dataclass(frozen=True)
class History:
    """For predictions: `log_ratios` of shape (step, row, draw), and `log_changes` of shape (step - 1, row, 1)."""

    log_ratios: np.ndarray
    log_changes: np.ndarray
    baseline_at: Callable[[np.ndarray], np.ndarray]  # the cumulative hazard, at log times of shape (..., row, 1)

    @cached_property
    def _stretches(self) -> Stretch[np.ndarray]:
        """All of them, along a first axis."""
        baselines = self.baseline_at(np.where(np.isfinite(self.log_changes), self.log_changes, 0))
        first = Stretch(self.log_ratios[0], np.zeros_like(baselines[0]), np.zeros_like(baselines[0]))
        later = zip(self.log_ratios[1:], baselines, strict=True)
        each = accumulate(later, _next_stretch, initial=first)
        return Stretch(*map(np.array, zip(*each, strict=True)))

    def _chosen(self, step: np.ndarray) -> Stretch[np.ndarray]:
        rows, draws = np.arange(self.log_ratios.shape[1])[:, None], np.arange(self.log_ratios.shape[2])
        return Stretch(*(part[step, rows, draws] for part in self._stretches))

    def at(self, log_time: np.ndarray | float) -> Stretch[np.ndarray]:
        return self._chosen(np.sum([log_change < log_time for log_change in self.log_changes], 0))

    def reaching(self, cumulative: np.ndarray) -> Stretch[np.ndarray]:
        """The stretch in which the subject's own cumulative hazard comes to this."""
        is_passed = np.isfinite(self.log_changes) & (self._stretches.cumulative[1:] < cumulative)
        return self._chosen(is_passed.sum(0))
