"""A latency whose hazard ratio changes over time, between a subject's episodes or from one period to the next.

Its cumulative hazard adds up over the stretches of time, each with its own ratio. All that this asks of a latency is
the baseline's cumulative hazard at the changes, so every family has it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ...numerics import PyTree, entries, last_place, one_table
from ._laws import Numeric


class Stretch(NamedTuple, Generic[Numeric]):
    """A time with one hazard ratio, and the cumulative hazards at its start: the baseline's, and the subject's own."""

    log_ratio: Numeric
    baseline: Numeric
    cumulative: Numeric


def next_stretch(last: Stretch[Numeric], begun: tuple[Numeric, Numeric]) -> Stretch[Numeric]:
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
        latest = next_stretch(latest, begun(log_change, step))
        passed = (partial(jnp.where, log_change < log_time) for log_time in log_times)
        return latest, [jax.tree.map(choose, latest, own) for choose, own in zip(passed, found, strict=True)]

    def next_state(state: State, change: tuple[Array, PyTree]) -> tuple[State, None]:
        is_needed = jnp.stack([(change[0] < log_time).any() for log_time in log_times]).any()
        return lax.cond(is_needed, partial(advanced, *change), lambda same: same, state), None

    return lax.scan(next_state, (first(log_changes[0]), list(map(first, log_times))), (log_changes, steps))[0][1]


class History(NamedTuple):
    """For a curve, which is read at many times: all the stretches, and the log times at which they start.

    The arrays have the shape (stretch, draw, row).
    """

    log_starts: Array
    stretches: Stretch[Array]

    @classmethod
    def of(cls, log_ratios: Array, log_changes: Array, baselines: Array) -> "History":
        """From each stretch's log ratio, and from each change with the baseline's cumulative hazard by then."""
        zeros = jnp.zeros(jnp.broadcast_shapes(log_ratios.shape[1:], baselines.shape[1:]))

        def step(last: Stretch[Array], begun: tuple[Array, Array]) -> tuple[Stretch[Array], Stretch[Array]]:
            return (following := next_stretch(last, begun)), following

        first = Stretch(log_ratios[0] + zeros, zeros, zeros)
        _, later = lax.scan(step, first, (log_ratios[1:] + zeros, baselines + zeros))
        every = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)
        return cls(one_table([-jnp.inf, log_changes]), every)

    def at(self, log_time: ArrayLike) -> Stretch[Array]:
        """The stretch that holds the time."""
        place = last_place(self.log_starts, log_time, strictly=True)
        return Stretch(*(entries(part, place) for part in self.stretches))
