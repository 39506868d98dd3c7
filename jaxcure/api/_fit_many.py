"""One model on many data sets."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._arguments import no_others
from .._machine import PathLike
from .._plain import Plain
from .._warnings import DataWarning, warn
from ..data import Data, by_rules, snapshot
from ..fitting import Sampling, Task, kernel_digest
from ..models import Definition, definition_of, fit_of, warn_if_meaning_changed
from ..posterior import GivenStarts, Job, Problem, Sampler
from ..results import Record
from ..runtime import Engine, Entry, Run, first_format, shared_traces, stored_identity
from ..studies import Resources, become_client, execute, fit_each
from ._batch import Batch, Datasets, split_datasets
from ._model import BaseModel, FitOfModel

if TYPE_CHECKING:
    from distributed import Client


def _problem_or_error(definition: Definition, data: Data, external: Data | None, dropna: bool) -> Problem | ValueError:
    try:
        definition.check(problem := definition.problem_with(data, external, dropna))
    except ValueError as error:
        return error
    return problem


@shared_traces()
def _problems(
    definition: Definition, frames: Iterable[Data], external: Data | None, dropna: bool
) -> list[Problem | ValueError]:
    problems = [_problem_or_error(definition, frame, external, dropna) for frame in frames]
    good = [problem for problem in problems if isinstance(problem, Problem)]
    if not good:
        raise ValueError(f"no data set can be fitted. The first: {problems[0]}")
    if dropped := sum(problem.table.dropped for problem in good):
        warn(f"{dropped} rows were dropped for missing values; each fit shows its own.", DataWarning)
    for caution in dict.fromkeys(caution for problem in good for caution in problem.cautions):
        warn(caution, DataWarning)
    warn_if_meaning_changed(definition, good[0])
    # Alone, a column of 1s reads as all events. Beside data sets coded 1/2, it has none.
    for name in {name for problem in good for name in problem.coded_one_two}:
        clash = ValueError(
            f"{name!r} has no 2, but is coded 1/2 in other data sets. Say which value is the event: {name} == 2."
        )
        problems = [clash if isinstance(p, Problem) and name not in p.coded_one_two else p for p in problems]
    return problems


@dataclass(frozen=True)
class _FitTask:
    sampling: Sampling
    job: Job
    sizes: dict[str, int]

    def __call__(self, engine: Engine, problems: Mapping[int, Problem | ValueError]) -> dict[int, Entry]:
        def prepare(index: int, problem: Problem | ValueError) -> Task:
            if isinstance(problem, ValueError):
                raise problem
            return Task(engine, self.sampling, problem, self.job, index, self.sizes)

        return fit_each(engine, problems, prepare, lambda _, __, run: run.packed())


def fit_many(
    model: BaseModel[FitOfModel],
    datasets: Datasets,
    *,
    by: str | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    sampler: Sampler = "auto",
    dropna: bool = False,
    progress: bool = True,
    precision: str = "float64",
    checkpoint: PathLike | None = None,
    batch_size: int | None = None,
    memory: float = 2e9,
    client: "Client | None" = None,
    exact: bool = False,
    init: GivenStarts | None = None,
    external: Data | None = None,
    **unknown: object,
) -> Batch[FitOfModel]:
    """Fit a list or dict of data sets, or one frame split `by` a column, with one compilation. `result[i]` is a `Fit`.

    - `batch_size`: how many data sets a core or device takes under one vmap. By default as many as pay, within
      `memory` bytes of working space.
    - `client`: a `dask.distributed.Client` to run on.

    The other arguments are those of `model.fit`. A data set's random numbers depend on the seed and its position alone.

    >>> jc.fit_many(fit.model, bids, by="regulatn", progress=False)
    2 data sets: 2 converged, 0 did not, 0 could not be fitted
    """
    no_others(fit_many, unknown)
    become_client(client)
    definition = definition_of(model)
    job = Job.of(chains, draws, warmup, thin, sampler, seed, precision, exact=exact, init=init)
    definition.sampling.check(job)
    frames = split_datasets(datasets, by)
    rules = first_format(checkpoint)
    problems = _problems(definition, [by_rules(frame, rules) for frame in frames.values()], external, dropna)
    good = {i: problem for i, problem in enumerate(problems) if isinstance(problem, Problem)}
    largest = max(good.values(), key=lambda problem: problem.count)
    job.settings.require_memory(largest.size, len(good))

    def identity() -> Plain:
        stored = dict(enumerate(stored_identity(checkpoint).get("data", ())))
        data = [good[i].fingerprint(stored.get(i))[:16] if i in good else None for i in range(len(problems))]
        return {
            "model": definition.description.plain(definition.priors),
            "data": data,
            "exact": job.exact,
            "init": job.starts_digest(),
            "kernel": kernel_digest(definition.sampling, largest, job),
        } | job.identity()

    resources = Resources(precision, batch_size, memory, client, checkpoint, progress, largest.runs_user_code)
    size = resources.size_for_fits(largest, job, len(frames))
    task = _FitTask(definition.sampling, job, definition.sampling.batch_sizes(list(good.values())))
    outcomes = execute(task, problems, size, resources, "fit_many", identity)
    if all("error" in note for note, _ in outcomes):
        raise ValueError(f"no data set can be fitted. The first: {outcomes[0][0]['error']}")

    sources = list(map(snapshot, frames.values()))

    def wrap(i: int, run: Run) -> FitOfModel:
        return fit_of(model, Record(definition.description, good[i], job, run, source=sources[i]))

    return Batch(list(frames), by or "dataset", outcomes, wrap, lambda i, run: good[i].elements(run.draws))
