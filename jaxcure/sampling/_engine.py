"""Runs pipelines on all cores and devices.

A pipeline is a generator that holds an algorithm's decisions, in NumPy. For anything heavy it yields a `Call` of a
pure JAX function, and is sent the result. So one description serves a single fit, whose lanes are spread over the
workers, and a batch, whose calls are stacked and run under `vmap`.
"""

import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from functools import cache
from itertools import islice
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from .._arguments import one_of
from .._machine import cores
from ._compiled import Layout, compiled, shapes_of

T = TypeVar("T")


class Call(NamedTuple):
    """`stage(shared, lane, *plan)` for each lane, that is, along the first axis of `lanes`."""

    stage: Callable[..., Any]
    shared: Any
    lanes: Any
    plan: tuple[int, ...] = ()  # loop bounds: they may change without compiling, and are never batched
    together: bool = False  # on a CPU, whether a worker takes its lanes under vmap or one by one
    ahead: bool = False  # only start compiling; the call itself comes later
    progress: tuple[str, int, int] | None = None  # phase, done, total
    room: int = 0  # under vmap, fewer lanes than this are filled up, so that one program serves any number up to it


Pipeline = Generator[Call, Any, T]


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


class Engine:
    """The workers: a thread for each device, or for each core where the only device is the CPU."""

    def __init__(self, precision: str = "float64", threads: int | None = None) -> None:
        self.x64 = one_of("precision", precision, ["float64", "float32"]) == "float64"
        devices = jax.local_devices()
        self.on_cpu = devices[0].platform == "cpu"
        self.workers = devices * (threads or cores()) if self.on_cpu and len(devices) == 1 else devices

    def _cast(self, leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        if leaf.dtype.kind == "f":
            return leaf.astype(np.float64 if self.x64 else np.float32, copy=False)
        return leaf.astype(np.int32) if leaf.dtype == np.int64 and not self.x64 else leaf

    def pieces(self, call: Call, workers: int, stacked: bool = False) -> tuple[Layout, int, list[list[np.ndarray]]]:
        """The call's program, its number of lanes, and the arguments of each run. The last run is filled up."""
        leaves, tree = jax.tree.flatten((call.shared, call.lanes))
        leaves, cut = [self._cast(leaf) for leaf in leaves], len(jax.tree.leaves(call.shared))
        count = leaves[cut].shape[stacked]
        width = -(-max(count, call.room) // workers) if call.together or stacked or not self.on_cpu else 1
        shared = [np.array(call.plan, np.int32), *leaves[:cut]]
        places = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
        runs = [shared + [leaf.take(rows, int(stacked)) for leaf in leaves[cut:]] for rows in places]
        return Layout(call.stage, tree, shapes_of(runs[0]), width, stacked, self.x64), count, runs

    def _execute(self, call: Call, devices: Sequence[Any], spread: Callable = map, stacked: bool = False) -> Any:
        layout, count, runs = self.pieces(call, len(devices), stacked)
        if call.ahead:
            for device in set(devices[: len(runs)]):
                compiled(layout, device, background=True)
            return None

        def run(i: int) -> Any:
            program = compiled(layout, devices[i % len(devices)]).result()
            with jax.enable_x64(self.x64):
                return jax.tree.map(np.asarray, program(*runs[i]))

        parts = list((spread if len(runs) > 1 else map)(run, range(len(runs))))
        keep = (slice(None),) * stacked + (slice(count),)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, int(stacked))[keep], *parts)

    def call(self, call: Call) -> Any:
        """The result of one call."""

        def only() -> Pipeline[Any]:
            return (yield call)

        return self.run(only())

    def run(
        self,
        pipeline: Pipeline[T],
        journal: Any = None,
        watch: Callable[..., None] | None = None,
        later: Sequence[Call] = (),
    ) -> T:
        """One pipeline on all workers. A `journal` replays the results that it holds, and is given the new ones.

        The `later` calls are compiled in the background, behind the pipeline's own.
        """
        pool, result = ThreadPoolExecutor(len(self.workers), "jaxcure"), None
        try:
            with _blas().limit(limits=1):  # idle BLAS threads spin on the cores that the lanes need
                while True:
                    call = pipeline.send(result)
                    if later and not call.ahead:
                        for other in later:
                            Engine()._execute(other._replace(ahead=True), self.workers)
                        later = ()
                    if watch and call.progress:
                        watch(*call.progress)
                    if journal is None or call.ahead:
                        result = self._execute(call, self.workers, pool.map)
                    else:
                        layout, count, _ = self.pieces(call, len(self.workers))
                        tree = compiled(layout, self.workers[0]).result().out_tree
                        name = getattr(call.stage, "__name__", type(call.stage).__name__)
                        label = f"{name} {count} {call.plan} {tree.num_leaves}"
                        if (leaves := journal.replay(label)) is None:
                            leaves = jax.tree.leaves(self._execute(call, self.workers, pool.map))
                            journal.record(label, leaves)
                        result = tree.unflatten(leaves)
        except StopIteration as end:
            return end.value
        finally:
            pool.shutdown(cancel_futures=True)

    def _lockstep(
        self, pipelines: dict[int, Pipeline], size: int, device: Any, stop: threading.Event
    ) -> dict[int, Any]:
        """Advance the pipelines together, stacking like calls. A pipeline's ValueError is its result."""
        results: dict[int, Any] = {}
        waiting: dict[int, Call] = {}

        def stacked(calls: list[Call]) -> Call:
            calls = calls + calls[:1] * (size - len(calls))
            return calls[0]._replace(shared=_stack([c.shared for c in calls]), lanes=_stack([c.lanes for c in calls]))

        def advance(i: int, value: Any) -> None:
            try:
                while (call := pipelines[i].send(value)).ahead:
                    value = None
                    if i == min(pipelines):
                        self._execute(stacked([call]) if size > 1 else call, [device], stacked=size > 1)
                waiting[i] = call
            except StopIteration as end:
                results[i] = end.value
            except ValueError as error:
                results[i] = error

        for i in pipelines:
            advance(i, None)
        while waiting and not stop.is_set():
            if size == 1:
                i, call = waiting.popitem()
                advance(i, self._execute(call, [device]))
                continue
            groups: dict[Any, list[int]] = {}
            for i, call in waiting.items():
                leaves, tree = jax.tree.flatten((call.shared, call.lanes))
                groups.setdefault((call.stage, call.plan, tree, tuple(map(np.shape, leaves))), []).append(i)
            members = max(groups.values(), key=len)
            outcome = self._execute(stacked([waiting.pop(i) for i in members]), [device], stacked=True)
            for place, i in enumerate(members):
                advance(i, jax.tree.map(lambda a, place=place: a[place].copy(), outcome))
        return results

    def run_many(self, pipelines: Iterable[tuple[int, Pipeline[T]]], size: int) -> Iterator[tuple[int, T | ValueError]]:
        """Numbered pipelines, `size` at a time on each worker. Results come as they finish."""
        free: SimpleQueue = SimpleQueue()
        for device in self.workers:
            free.put(device)
        stop, pending = threading.Event(), iter(pipelines)

        def work(batch: dict[int, Pipeline]) -> dict[int, Any]:
            device = free.get()
            try:
                return self._lockstep(batch, size, device, stop)
            finally:
                free.put(device)

        with ThreadPoolExecutor(len(self.workers), "jaxcure") as pool, _blas().limit(limits=1):
            running: set = set()
            try:
                while True:
                    while len(running) <= len(self.workers) and (batch := dict(islice(pending, size))):
                        running.add(pool.submit(work, batch))
                    if not running:
                        return
                    done, running = wait(running, return_when=FIRST_COMPLETED)
                    for future in done:
                        yield from future.result().items()
            finally:
                stop.set()
