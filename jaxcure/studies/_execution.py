"""Running numbered tasks in batches, here or on a Dask cluster, with a checkpoint of those that are done."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

from .._arguments import whole
from .._machine import PathLike
from .._plain import Plain
from ..posterior import Job, Problem, Sampling
from ..runtime import Engine, Entry, Pipeline, checkpointing, progress_bar

Item = TypeVar("Item")
Task = Callable[[int, Item], Pipeline[Entry]]  # an entry's notes hold "error" if its task failed
Client: TypeAlias = Any  # Dask's, which need not be installed
_ELEMENTS_ON_CPU = 4096  # under one vmap; more leave the cache
_TASKS_IN_A_PARCEL, _PARCELS_FOR_A_THREAD = 4, 4
_FEWEST_THREADS = 8  # that are reckoned with, as a cluster's workers may come later


@dataclass(frozen=True)
class Resources:
    """Where and how a study runs. None of it changes the random numbers that a data set gets."""

    precision: str
    batch_size: int | None
    memory: float
    client: Client | None
    checkpoint: PathLike | None
    progress: bool
    user_code: bool

    def size(self, count: int, elements: int | None, bytes_each: float) -> int:
        """How many data sets go under one vmap. `elements` is one's width, or None if it fills a CPU core by itself."""
        engine = Engine(self.precision)
        workers = len(engine.workers)
        if not self.memory > 0:
            raise ValueError(f"memory must be a positive number of bytes, not {self.memory!r}")
        if self.batch_size is not None:
            return min(whole("batch_size", self.batch_size, 1), count)
        most = min(count / workers, self.memory / workers / bytes_each)
        if engine.on_cpu:
            most = min(most, 1 if elements is None else _ELEMENTS_ON_CPU / elements)
        batches = workers * math.ceil(count / (workers * max(int(most), 1)))
        return math.ceil(count / batches)

    def size_for_fits(self, sampling: Sampling, largest: Problem, job: Job, count: int) -> int:
        """`size` for fits of a model, given its largest data set."""
        chains = job.settings.chains
        sweeps = 16 * 40 * largest.count  # 16 points at once, each with some 40 numbers a row
        buffers = largest.size * (4 * 1024 + 3 * job.settings.draws)
        numbers = chains * (sweeps + buffers) + 3 * largest.count * len(largest.rows)
        return self.size(count, None if sampling.fills_a_core(largest, job) else chains * largest.count, 8 * numbers)


class _Parcel(NamedTuple, Generic[Item]):
    """Numbered items, with all that a worker needs for them."""

    task: Task[Item]
    items: Mapping[int, Item]
    precision: str
    user_code: bool
    size: int


def _here(parcel: _Parcel[Item], threads: int | None = None) -> Iterator[tuple[int, Entry]]:
    pipelines = ((i, parcel.task(i, item)) for i, item in parcel.items.items())
    for index, result in Engine(parcel.precision, threads, parcel.user_code).run_many(pipelines, parcel.size):
        yield index, ({"error": str(result)}, []) if isinstance(result, ValueError) else result


def _on_worker(parcel: _Parcel[Item]) -> list[tuple[int, Entry]]:
    return list(_here(parcel, threads=1))


def _on_cluster(client: Client, everything: _Parcel[Item]) -> Iterator[tuple[int, Entry]]:
    """The inputs travel with each parcel, so the scheduler can hand a lost worker's parcels to another."""
    if not hasattr(client, "submit") or not hasattr(client, "scheduler_info"):
        raise ValueError("client must be a dask.distributed.Client; install jaxcure with its 'dask' extra")
    from distributed import as_completed

    items, step = iter(everything.items.items()), everything.size * math.ceil(_TASKS_IN_A_PARCEL / everything.size)
    running = as_completed(loop=client.loop)
    futures: set = set()

    def fill() -> None:
        """Only so many wait at once, so that memory does not grow with the study."""
        room = _PARCELS_FOR_A_THREAD * max(sum(client.nthreads().values()), _FEWEST_THREADS)
        while len(futures) < room and (part := dict(islice(items, step))):
            futures.add(future := client.submit(partial(_on_worker, everything._replace(items=part)), pure=False))
            running.add(future)

    try:
        fill()
        for future in running:
            yield from future.result()
            futures.remove(future)
            future.release()
            fill()
    finally:
        client.cancel([future for future in futures if not future.done()])


def outcomes_of(
    task: Task[Item], items: Mapping[int, Item], size: int, resources: Resources
) -> Iterator[tuple[int, Entry]]:
    """As they finish. One that fails with a ValueError spoils no other."""
    parcel = _Parcel(task, items, resources.precision, resources.user_code, size)
    return _here(parcel) if resources.client is None else _on_cluster(resources.client, parcel)


@contextmanager
def users_part(what: str) -> Iterator[None]:
    """Any error of a user's function becomes a ValueError, and so spoils only its own task."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"{what} failed with {type(error).__name__}: {error}") from error


def execute(
    task: Task[Item], items: Sequence[Item], size: int, resources: Resources, kind: str, identity: Callable[[], Plain]
) -> list[Entry]:
    """Every item's outcome, in order."""
    with checkpointing(resources.checkpoint, kind, identity) as record, progress_bar(resources.progress) as watch:
        done = {note["index"]: (note, arrays) for note, arrays in (record.finished() if record else ())}
        # A batch that was cut short runs again whole, so that each data set has the neighbours of an unbroken run.
        open_batches = {i // size for i in range(len(items)) if i not in done}
        pending = {i: item for i, item in enumerate(items) if i // size in open_batches}
        for index, (note, arrays) in outcomes_of(task, pending, size, resources):
            if index not in done:
                done[index] = (note | {"index": index}, arrays)
                if record:
                    record.record(*done[index])
            if watch:
                watch("fits", min(len(done), len(items)), len(items))
    return [done[i] for i in range(len(items))]
