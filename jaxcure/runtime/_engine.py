"""Runs compiled programs on all cores and devices."""

import copy
import math
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, partial
from itertools import islice
from operator import itemgetter
from queue import SimpleQueue
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, Device
from jax.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from .._arguments import one_of
from .._machine import cores
from ..numerics import PyTree, Tree
from ._checkpoint import Checkpoint
from ._compiled import OWN_PROGRAMS, Layout, Partial, Programs
from ._progress import Watch, unwatched

Item = TypeVar("Item")
Result = TypeVar("Result")
_SLICE_SECONDS = 0.25
_SLICE_GROWTH = 4  # at most, as a short slice tells the pace only roughly


class Call(NamedTuple):
    """`stage(shared, lane, *plan)` for each lane, that is, along the first axis of `lanes`."""

    stage: Callable[..., PyTree]
    shared: PyTree
    lanes: PyTree
    plan: tuple[int, ...] = ()  # loop bounds: they may change without compiling, and are never batched
    together: bool = False  # on a CPU, whether a worker takes its lanes under vmap or one by one
    quick: bool = False  # whether compiling costs more than running


def _lanewise(plan: Array, shared: PyTree, lanes: PyTree, stage: Callable[..., PyTree], stacked: bool) -> PyTree:
    """A stage over its lanes, and if it is `stacked`, over a first axis of data sets as well."""

    def of_data_set(shared: PyTree, lanes: PyTree) -> PyTree:
        if len(jax.tree.leaves(lanes)[0]) > 1:
            return jax.vmap(lambda lane: stage(shared, lane, *plan))(lanes)
        # Without vmap a lone lane keeps its real branches.
        return jax.tree.map(lambda a: a[None], stage(shared, jax.tree.map(lambda a: a[0], lanes), *plan))

    return (jax.vmap(of_data_set) if stacked else of_data_set)(shared, lanes)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


class Engine:
    """The workers: a thread for each device, or for each core where the only device is the CPU.

    A single fit gives it a `journal` for its state, and a `watch` for its progress.
    """

    def __init__(self, precision: str = "float64", threads: int | None = None, user_code: bool = False) -> None:
        self.x64 = one_of("precision", precision, ["float64", "float32"]) == "float64"
        devices = jax.local_devices()
        self.on_cpu = devices[0].platform == "cpu"
        self.workers = devices * (threads or cores()) if self.on_cpu and len(devices) == 1 else devices
        self.width = 1  # the data sets that go under one vmap
        self.journal: Checkpoint | None = None
        self.watch: Watch = unwatched
        self.later: Sequence[Call] = ()  # calls that will follow the run, and can be compiled meanwhile
        self._programs = Programs(user_code=True) if user_code else OWN_PROGRAMS
        self._stopped = threading.Event()
        self._budgets: dict[Hashable, int] = {}

    def changed(self, **changes: object) -> "Engine":
        """An engine with other `workers`, `width`, `journal` or `watch`, which shares this one's programs."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def _cast(self, leaf: ArrayLike) -> np.ndarray:
        array = np.asarray(leaf)
        if array.dtype.kind == "f":
            return array.astype(np.float64 if self.x64 else np.float32, copy=False)
        return array.astype(np.int32) if array.dtype == np.int64 and not self.x64 else array

    def compiled(
        self, function: Callable[..., Result], *example: PyTree, device: Device | None = None, quick: bool = False
    ) -> Callable[..., Result]:
        """A hashable function as a program for arguments like the example. Its results are NumPy's.

        This starts the compilation, and the first call waits for it.
        """
        leaves, tree = jax.tree.flatten(example)
        layout = Layout.of(function, tree, list(map(self._cast, leaves)), self.x64, quick)
        program = self._programs.get(layout, device or self.workers[0])

        def run(*arguments: PyTree) -> Result:
            compiled = program.future.result()
            if self._stopped.is_set():
                raise CancelledError
            with jax.enable_x64(self.x64):
                results = compiled(program.constants, *map(self._cast, jax.tree.leaves(arguments)))
                return jax.tree.map(np.asarray, results)

        return run

    @contextmanager
    def _pool(self, threads: int) -> Iterator[ThreadPoolExecutor]:
        """On the way out nobody waits for the threads: each ends with its present program."""
        pool = ThreadPoolExecutor(threads, "jaxcure")
        try:
            with _blas().limit(limits=1):  # idle BLAS threads spin on the cores that the lanes need
                yield pool
        except KeyboardInterrupt:
            self._stopped.set()
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def side_by_side(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The function of each item, on all workers at once."""
        if len(items) == 1 or len(self.workers) == 1:
            return list(map(function, items))
        with self._pool(len(self.workers)) as pool:
            return list(pool.map(function, items))

    def started(self, call: Call, stacked: bool = False) -> Callable[[], PyTree]:
        """Start compiling a call's program. Returns the function that makes the call."""
        axis = 1 if stacked else 0
        count = jax.tree.leaves(call.lanes)[0].shape[axis]
        width = math.ceil(count / len(self.workers)) if call.together or not self.on_cpu else 1
        runs: list[partial[PyTree]] = []
        for i, first in enumerate(range(0, count, width)):
            places = np.minimum(np.arange(first, first + width), count - 1)  # the last run is filled up
            index = (slice(None),) * axis + (slice(first, first + width) if first + width <= count else places,)
            arguments = (np.array(call.plan, np.int32), call.shared, jax.tree.map(itemgetter(index), call.lanes))
            if i < len(set(self.workers)):
                function = Partial.of(_lanewise, stage=call.stage, stacked=stacked)
                program = self.compiled(function, *arguments, device=self.workers[i], quick=call.quick)
            else:
                program = runs[i % len(set(self.workers))].func
            runs.append(partial(program, *arguments))

        def joined(*parts: np.ndarray) -> np.ndarray:
            return np.concatenate(parts, 1)[:, :count] if stacked else np.concatenate(parts)[:count]

        return lambda: jax.tree.map(joined, *self.side_by_side(lambda run: run(), runs))

    def call(self, call: Call) -> PyTree:
        """The result of one call, with its lanes spread over the workers."""
        return self.started(call)()

    def call_each(self, calls: Sequence[Call]) -> list[PyTree]:
        """The results of a call for each of up to `width` data sets. Those that are alike go as one program."""
        if self.width == 1:
            return list(map(self.call, calls))
        flat = [jax.tree.flatten((call.shared, call.lanes)) for call in calls]
        groups: dict[Hashable, list[int]] = {}
        for i, (leaves, tree) in enumerate(flat):
            groups.setdefault((calls[i].stage, calls[i].plan, tree, *map(np.shape, leaves)), []).append(i)
        results: dict[int, PyTree] = {}
        for members in groups.values():
            filled = members + members[:1] * (self.width - len(members))  # so that one program serves any number
            stacks = map(np.array, zip(*(flat[i][0] for i in filled), strict=True))
            shared, lanes = jax.tree.unflatten(flat[members[0]][1], stacks)
            call = calls[members[0]]._replace(shared=shared, lanes=lanes)
            leaves, tree = jax.tree.flatten(self.started(call, stacked=True)())
            results |= {
                i: jax.tree.unflatten(tree, [leaf[place] for leaf in leaves]) for place, i in enumerate(members)
            }
        return [results[i] for i in range(len(calls))]

    def to_end(self, calls: Sequence[Call], after_slice: Callable[[PyTree], None] = lambda _: None) -> list[PyTree]:
        """Long loops, run in slices of a fraction of a second, between which they can be stopped.

        `stage(shared, lane, budget, *plan)` does about `budget` units of work, and returns the lane and whether it is
        finished. The cuts must change no result. `after_slice` is shown the first call's lanes.
        """
        stage, lanes, finished = calls[0].stage, [call.lanes for call in calls], False
        while not finished:
            budget, start = self._budgets.get(stage, 1), time.perf_counter()
            sliced = [c._replace(lanes=own, plan=(budget, *c.plan)) for c, own in zip(calls, lanes, strict=True)]
            results = self.call_each(sliced)
            lanes, finished = [own for own, _ in results], all(flags.all() for _, flags in results)
            growth = min(_SLICE_SECONDS / (time.perf_counter() - start), 1 if finished else _SLICE_GROWTH)
            self._budgets[stage] = max(int(budget * growth), 1)
            after_slice(lanes[0])
        return lanes

    def resumed(self, name: str, state: Tree) -> Tree:
        """The state of the named sampler that the journal holds, or else this first one."""
        return self.journal.resumed(name, state) if self.journal else state

    def remember(self, name: str, state: PyTree) -> None:
        """Give the journal, if there is one, the named sampler's state."""
        if self.journal:
            self.journal.remember(name, state)

    def each_on_a_worker(self, work: Callable[["Engine", Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """`work(engine, item)` for each item, given an engine of one worker. Results come as they finish."""
        # An accelerator gets a second thread, which prepares and summarises while the first one's program runs.
        devices = self.workers if self.on_cpu else 2 * self.workers
        free: SimpleQueue[Device] = SimpleQueue()
        for device in devices:
            free.put(device)

        def on_a_worker(item: Item) -> Result:
            device = free.get()
            try:
                return work(self.changed(workers=[device]), item)
            finally:
                free.put(device)

        with self._pool(len(devices)) as pool:
            running: set[Future[Result]] = set()
            pending = iter(items)
            try:
                while running := running | {
                    pool.submit(on_a_worker, item) for item in islice(pending, len(devices) + 1 - len(running))
                }:
                    done, running = wait(running, return_when=FIRST_COMPLETED)
                    yield from (future.result() for future in done)
            finally:
                self._stopped.set()
