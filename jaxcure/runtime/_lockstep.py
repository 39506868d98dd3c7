"""Advancing several pipelines together, so that their like calls run under one `vmap`."""

import threading
from collections.abc import Callable, Hashable, Mapping

import jax
import numpy as np

from ..numerics import PyTree
from ._call import Call, Pipeline, Result

# Runs a call on one device. The flag says whether every leaf has a further first axis, over data sets.
Execute = Callable[[Call, bool], PyTree]
_LONG_PHASES = ("warm-up", "pilot", "sampling")


def _stacked(calls: list[Call], size: int) -> Call:
    """Filled up with copies of the first, so that one program serves any number."""
    arguments = [(call.shared, call.lanes) for call in calls]
    arguments += [arguments[0]] * (size - len(calls))
    shared, lanes = jax.tree.map(lambda *leaves: np.stack(leaves), *arguments)
    return calls[0]._replace(shared=shared, lanes=lanes)


def _phase(call: Call) -> int:
    """Later phases make longer calls."""
    return _LONG_PHASES.index(call.progress[0]) + 1 if call.progress and call.progress[0] in _LONG_PHASES else 0


def _next_group(waiting: Mapping[int, Call]) -> list[int]:
    """The most like calls of the earliest phase. All lanes pay for the longest, so those who are ahead wait."""
    groups: dict[Hashable, list[int]] = {}
    earliest = min(map(_phase, waiting.values()))
    for i, call in waiting.items():
        if _phase(call) == earliest:
            leaves, tree = jax.tree.flatten((call.shared, call.lanes))
            groups.setdefault((call.stage, call.plan, tree, tuple(map(np.shape, leaves))), []).append(i)
    return max(groups.values(), key=len)


def in_lockstep(
    pipelines: Mapping[int, Pipeline[Result]], size: int, execute: Execute, stopped: threading.Event
) -> dict[int, Result | ValueError]:
    """The results of up to `size` numbered pipelines. A pipeline's ValueError is its result."""
    results: dict[int, Result | ValueError] = {}
    waiting: dict[int, Call] = {}

    def advance(i: int, value: PyTree) -> None:
        try:
            while (call := pipelines[i].send(value)).ahead:
                value = None
                if i == min(pipelines):
                    execute(_stacked([call], size) if size > 1 else call, size > 1)
            waiting[i] = call
        except StopIteration as end:
            results[i] = end.value
        except ValueError as error:
            results[i] = error

    for i in pipelines:
        advance(i, None)
    while waiting and not stopped.is_set():
        if size == 1:
            i, call = waiting.popitem()
            advance(i, execute(call, False))
        else:
            members = _next_group(waiting)
            outcome = execute(_stacked([waiting.pop(i) for i in members], size), True)
            for place, i in enumerate(members):
                advance(i, jax.tree.map(lambda a, place=place: a[place].copy(), outcome))
    return results
