"""Running numbered tasks in batches, here or on a Dask cluster, with a checkpoint of those that are done."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import whole
from .._machine import PathLike
from ..models.glm._one_block import worth_a_trial
from ..sampling._checkpoint import checkpointing
from ..sampling._engine import Engine, Pipeline
from ..sampling._progress import progress_bar

Outcome = tuple[dict[str, Any], list[np.ndarray]]  # plain notes, with "error" if the task failed, and arrays
Task = Callable[[int, Any], Pipeline[Outcome]]
_ELEMENTS_ON_CPU, _TASKS_IN_A_PARCEL = 4096, 4


@dataclass(frozen=True)
class Resources:
    """Where and how a study runs. None of it changes the random numbers that a data set gets."""

    precision: str
    batch_size: int | None
    memory: float
    client: Any
    checkpoint: PathLike | None
    progress: bool

    def size(self, count: int, elements: int | None, bytes_each: float) -> int:
        """How many data sets go under one vmap. `elements` is one's width, or None if it fills a CPU core by itself."""
        engine = Engine(self.precision)
        if not self.memory > 0:
            raise ValueError(f"memory must be a positive number of bytes, not {self.memory!r}")
        if self.batch_size is not None:
            return min(whole("batch_size", self.batch_size, 1), count)
        most = min(count / len(engine.workers), self.memory / len(engine.workers) / bytes_each)
        most = min(most, 1 if elements is None else _ELEMENTS_ON_CPU / elements) if engine.on_cpu else most
        batches = len(engine.workers) * -(-count // (len(engine.workers) * max(int(most), 1)))
        return -(-count // batches)


def _here(
    task: Task, items: Mapping[int, Any], precision: str, size: int, threads: int | None = None
) -> Iterator[tuple[int, Outcome]]:
    for index, result in Engine(precision, threads).run_many(((i, task(i, item)) for i, item in items.items()), size):
        yield index, ({"error": str(result)}, []) if isinstance(result, ValueError) else result


def _parcel(task: Task, items: Mapping[int, Any], precision: str, size: int) -> list[tuple[int, Outcome]]:
    return list(_here(task, items, precision, size, threads=1))


def _on_cluster(
    client: Any, task: Task, items: Mapping[int, Any], precision: str, size: int
) -> Iterator[tuple[int, Outcome]]:
    """The inputs travel with each parcel, so the scheduler can hand a lost worker's parcels to another."""
    if not hasattr(client, "submit") or not hasattr(client, "scheduler_info"):
        raise ValueError("client must be a dask.distributed.Client; install jaxcure with its 'dask' extra")
    from distributed import as_completed

    indices, step = list(items), size * -(-_TASKS_IN_A_PARCEL // size)
    parcels = ({i: items[i] for i in indices[start : start + step]} for start in range(0, len(indices), step))
    futures = [client.submit(_parcel, task, parcel, precision, size, pure=False) for parcel in parcels]
    try:
        for future in as_completed(futures, loop=client.loop):
            yield from future.result()
            future.release()
    finally:
        client.cancel([future for future in futures if not future.done()])


def execute(
    task: Task, items: Sequence[Any], size: int, resources: Resources, kind: str, identity: Any
) -> list[Outcome]:
    """Every item's outcome, in order. One that fails with a ValueError spoils no other."""
    with checkpointing(resources.checkpoint, kind, identity) as record, progress_bar(resources.progress) as watch:
        done = {note["index"]: (note, arrays) for note, arrays in (record.entries if record else ())}
        # A batch that was cut short runs again whole, so that each data set has the neighbours of an unbroken run.
        open_batches = {i // size for i in range(len(items)) if i not in done}
        pending = {i: item for i, item in enumerate(items) if i // size in open_batches}
        arguments = (task, pending, resources.precision, size)
        for index, (note, arrays) in (
            _here(*arguments) if resources.client is None else _on_cluster(resources.client, *arguments)
        ):
            if index not in done:
                done[index] = (note | {"index": index}, arrays)
                if record:
                    record.record(*done[index])
            if watch:
                watch("fits", len(done), len(items))
    return [done[i] for i in range(len(items))]


def model_batch_size(problem: Any, job: Any, count: int, resources: Resources) -> int:
    """`Resources.size` for fits of a model, given its largest data set."""
    chains, columns = job.settings.chains, problem.size
    levels = [len(labels) for labels in problem.groups.values()]
    fills_a_core = job.sampler == "nuts" or (worth_a_trial(job, columns, levels) if levels else job.sampler == "auto")
    working = 8 * chains * (problem.count * 16 * 40 + columns * (4 * 1024 + 3 * job.settings.draws))
    return resources.size(
        count, None if fills_a_core else chains * problem.count, working + 8 * problem.count * 3 * len(problem.rows)
    )
