"""Runs pipelines on all cores and devices."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from itertools import islice
from queue import SimpleQueue

import jax
import numpy as np
from jax import Device
from jax.stages import Compiled
from jax.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from .._arguments import one_of
from .._machine import cores
from ..numerics import Numbers, PyTree
from ._call import Call, Pipeline, Result
from ._checkpoint import Checkpoint, digest
from ._compiled import OWN_PROGRAMS, Layout, Programs, shapes_of
from ._lockstep import in_lockstep
from ._progress import Watch

Spread = Callable[[Callable[[int], PyTree], range], Iterable[PyTree]]  # `map`, or a pool's
_SLICE_SECONDS = 0.25
_SLICE_GROWTH = 4  # at most, as a short slice tells the pace only roughly


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


class Engine:
    """The workers: a thread for each device, or for each core where the only device is the CPU."""

    def __init__(self, precision: str = "float64", threads: int | None = None, user_code: bool = False) -> None:
        self.x64 = one_of("precision", precision, ["float64", "float32"]) == "float64"
        devices = jax.local_devices()
        self.on_cpu = devices[0].platform == "cpu"
        self.workers = devices * (threads or cores()) if self.on_cpu and len(devices) == 1 else devices
        self.programs = Programs(user_code=True) if user_code else OWN_PROGRAMS
        self._stopped = threading.Event()
        self._budgets: dict[Layout, int] = {}

    def _cast(self, leaf: ArrayLike) -> np.ndarray:
        array = np.asarray(leaf)
        if array.dtype.kind == "f":
            return array.astype(np.float64 if self.x64 else np.float32, copy=False)
        return array.astype(np.int32) if array.dtype == np.int64 and not self.x64 else array

    def pieces(self, call: Call, workers: int, stacked: bool = False) -> tuple[Layout, int, list[list[np.ndarray]]]:
        """The call's program, its number of lanes, and the arguments of each run. The last run is filled up."""
        leaves, tree = jax.tree.flatten((call.shared, call.lanes))
        leaves, cut = [self._cast(leaf) for leaf in leaves], len(jax.tree.leaves(call.shared))
        lane_axis = 1 if stacked else 0
        count = leaves[cut].shape[lane_axis]
        under_vmap = call.together or stacked or not self.on_cpu
        width = math.ceil(max(count, call.room) / workers) if under_vmap else 1
        shared = [np.array((1, *call.plan) if call.sliced else call.plan, np.int32), *leaves[:cut]]
        places = np.minimum(np.arange(math.ceil(count / width) * width), count - 1).reshape(-1, width)
        if width == 1 and not stacked:  # views, which cost no copy
            runs = [shared + [leaf[i : i + 1] for leaf in leaves[cut:]] for i in range(count)]
        else:
            runs = [shared + [leaf.take(rows, lane_axis) for leaf in leaves[cut:]] for rows in places]
        return Layout(call.stage, tree, shapes_of(runs[0]), width, stacked, self.x64), count, runs

    def _in_slices(self, layout: Layout, program: Compiled, plan: np.ndarray, *leaves: Numbers) -> PyTree:
        while not self._stopped.is_set():
            budget, start = self._budgets.get(layout, 1), time.perf_counter()
            lanes, finished = program(np.array([budget, *plan[1:]], np.int32), *leaves)
            finished = np.asarray(finished).all()
            growth = min(_SLICE_SECONDS / (time.perf_counter() - start), 1 if finished else _SLICE_GROWTH)
            self._budgets[layout] = max(int(budget * growth), 1)
            if finished:
                return lanes
            carried = jax.tree.leaves(lanes)
            leaves = (*leaves[: -len(carried)], *carried)
        raise CancelledError

    @contextmanager
    def _pool(self) -> Iterator[ThreadPoolExecutor]:
        """The workers' threads. On the way out nobody waits for them: each ends with its present slice."""
        pool = ThreadPoolExecutor(len(self.workers), "jaxcure")
        try:
            with _blas().limit(limits=1):  # idle BLAS threads spin on the cores that the lanes need
                yield pool
        except BaseException:
            self._stopped.set()
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _journalled(self, call: Call, journal: Checkpoint, spread: Spread) -> PyTree:
        """The call's result: the recorded one only if the call had these very arguments."""
        label = f"{getattr(call.stage, '__name__', type(call.stage).__name__)} {call.plan} {digest(call.lanes)}"
        if (leaves := journal.replay(label)) is None:
            result = self._execute(call, self.workers, spread)
            journal.record(label, jax.tree.leaves(result))
            return result
        if call.sliced:
            return jax.tree.unflatten(jax.tree.structure(call.lanes), leaves)
        layout = self.pieces(call, len(self.workers))[0]
        return jax.tree.unflatten(self.programs.get(layout, self.workers[0]).result().out_tree, leaves)

    def _execute(self, call: Call, devices: Sequence[Device], spread: Spread = map, stacked: bool = False) -> PyTree:
        layout, count, runs = self.pieces(call, len(devices), stacked)
        if call.ahead:
            for device in set(devices[: len(runs)]):
                self.programs.get(layout, device)
            return None

        def run(i: int) -> PyTree:
            program = self.programs.get(layout, devices[i % len(devices)]).result()
            with jax.enable_x64(self.x64):
                result = self._in_slices(layout, program, *runs[i]) if call.sliced else program(*runs[i])
                return jax.tree.map(np.asarray, result)

        parts = list((spread if len(runs) > 1 else map)(run, range(len(runs))))
        if stacked:
            return jax.tree.map(lambda *leaves: np.concatenate(leaves, 1)[:, :count], *parts)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    def call(self, call: Call) -> PyTree:
        """The result of one call."""

        def only() -> Pipeline[PyTree]:
            return (yield call)

        return self.run(only())

    def run(
        self,
        pipeline: Pipeline[Result],
        journal: Checkpoint | None = None,
        watch: Watch | None = None,
        later: Sequence[Call] = (),
    ) -> Result:
        """One pipeline on all workers. A `journal` replays the results that it holds, and is given the new ones.

        The `later` calls are compiled in the background, behind the pipeline's own.
        """
        result = None
        with self._pool() as pool:
            while True:
                try:
                    call = pipeline.send(result)
                except StopIteration as end:
                    return end.value
                if later and not call.ahead:
                    for other in later:
                        Engine()._execute(other._replace(ahead=True), self.workers)
                    later = ()
                if watch and call.progress:
                    watch(*call.progress)
                if journal is None or call.ahead:
                    result = self._execute(call, self.workers, pool.map)
                else:
                    result = self._journalled(call, journal, pool.map)

    def side_by_side(self, function: Callable[[np.ndarray], Result], blocks: Sequence[np.ndarray]) -> list[Result]:
        """A function that mixes calls with NumPy, on several blocks at once, so that no core waits for the host."""
        if len(blocks) == 1:
            return [function(blocks[0])]
        with self._pool() as pool:
            return list(pool.map(function, blocks))

    def run_many(
        self, pipelines: Iterable[tuple[int, Pipeline[Result]]], size: int
    ) -> Iterator[tuple[int, Result | ValueError]]:
        """Numbered pipelines, `size` at a time on each worker. Results come as they finish."""
        free: SimpleQueue = SimpleQueue()
        for device in self.workers:
            free.put(device)
        pending = iter(pipelines)

        def work(batch: dict[int, Pipeline[Result]]) -> dict[int, Result | ValueError]:
            device = free.get()
            try:
                return in_lockstep(
                    batch, size, lambda call, stacked: self._execute(call, [device], map, stacked), self._stopped
                )
            finally:
                free.put(device)

        with self._pool() as pool:
            running: set = set()
            while True:
                while len(running) <= len(self.workers) and (batch := dict(islice(pending, size))):
                    running.add(pool.submit(work, batch))
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    yield from future.result().items()
