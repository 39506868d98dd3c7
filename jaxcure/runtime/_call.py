"""How an algorithm asks for work.

A pipeline is a generator that holds an algorithm's decisions, in NumPy. For anything heavy it yields a `Call` of a
pure JAX function, and is sent the result. So one description serves a single fit, whose lanes are spread over the
workers, and a batch, whose calls are stacked and run under `vmap`.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

from ..numerics import PyTree

Result = TypeVar("Result")


class Call(NamedTuple):
    """`stage(shared, lane, *plan)` for each lane, that is, along the first axis of `lanes`."""

    stage: Callable[..., PyTree]
    shared: PyTree
    lanes: PyTree
    plan: tuple[int, ...] = ()  # loop bounds: they may change without compiling, and are never batched
    together: bool = False  # on a CPU, whether a worker takes its lanes under vmap or one by one
    ahead: bool = False  # only start compiling; the call itself comes later
    progress: tuple[str, int, int] | None = None  # phase, done, total
    room: int = 0  # under vmap, fewer lanes than this are filled up, so that one program serves any number up to it
    # A long loop is run in slices, between which it can be stopped. Then `stage(shared, lane, budget, *plan)` does
    # about `budget` units of work, and returns the lane and whether it is finished. The cuts must change no result.
    sliced: bool = False


Pipeline = Generator[Call, PyTree, Result]
