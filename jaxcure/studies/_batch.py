"""One model, or one kernel, on many data sets."""

import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._arguments import no_others, suggest
from .._machine import PathLike
from .._warnings import ConvergenceWarning, DataWarning, warn
from ..data._columns import as_frame, find_column, refuse
from ..models._model import Model
from ..models._problem import Problem
from ..models._samplers import Job
from ..sampling import _diagnostics
from ..sampling._checkpoint import digest
from ..sampling._engine import Engine, Pipeline
from ..sampling._runner import Run, Settings, run_chains
from ..sampling._sample import UserProgram, kept_sites, kernel_digest, random_stream, starts_of, to_arviz
from ._execution import Outcome, Resources, execute, model_batch_size


def _packed(run: Run) -> Outcome:
    note = {"draws": list(run.draws), "stats": list(run.stats), "report": run.report}
    return note, [*run.draws.values(), *run.stats.values(), run.diagnostics()]


def _unpacked(note: dict[str, Any], arrays: list[np.ndarray]) -> Run:
    remaining = iter(arrays)
    draws, stats = ({name: next(remaining) for name in note[part]} for part in ("draws", "stats"))
    ends = np.cumsum([values[0, 0].size for values in draws.values()])
    return Run(draws, stats, note["report"], dict(zip(draws, np.split(next(remaining), ends[:-1]), strict=True)))


class Batch:
    """The results for many data sets. `batch[i]` is by position, and `batch[key]` by a key that is not an integer.

    A data set that could not be fitted is in `errors`; indexing it raises that error, and iterating gives None for it.
    """

    def __init__(
        self,
        keys: list[Any],
        key_name: str,
        outcomes: list[Outcome],
        wrap: Callable[[int, Run], Any],
        labels: Callable[[int, Run], list[str]],
    ) -> None:
        self.keys, self._key_name, self._wrap, self._labels = keys, key_name, wrap, labels
        self.errors = {key: note["error"] for key, (note, _) in zip(keys, outcomes, strict=True) if "error" in note}
        self._runs = {i: _unpacked(*outcome) for i, outcome in enumerate(outcomes) if "error" not in outcome[0]}
        self._wrapped: dict[int, Any] = {}
        sound = {i for i, run in self._runs.items() if not run.problems(labels(i, run))}
        self.converged = np.array([i in sound for i in range(len(keys))])
        if self.errors:
            key, message = next(iter(self.errors.items()))
            warn(
                f"{len(self.errors)} of {len(keys)} data sets could not be fitted; see .errors. For {key!r}: {message}",
                DataWarning,
            )
        if shaky := [keys[i] for i in self._runs if i not in sound]:
            warn(
                f"{len(shaky)} of {len(keys)} fits have not converged, among them {shaky[:5]}; see .converged.",
                ConvergenceWarning,
            )

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, numbers.Integral) and key not in self.keys:
            raise KeyError(f"there is no data set {key!r}. {suggest(key, self.keys)}")
        i = range(len(self))[int(key)] if isinstance(key, numbers.Integral) else self.keys.index(key)
        if i not in self._runs:
            raise ValueError(f"data set {self.keys[i]!r} could not be fitted: {self.errors[self.keys[i]]}")
        if i not in self._wrapped:
            self._wrapped[i] = self._wrap(i, self._runs[i])
        return self._wrapped[i]

    def __iter__(self) -> Iterator[Any]:
        return (self[i] if i in self._runs else None for i in range(len(self)))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each data set and parameter. A data set that failed has one row, with its `error`."""
        index, blocks, columns = [], [], _diagnostics.SUMMARY_COLUMNS
        for i in range(len(self)):
            run = self._runs.get(i)
            blocks.append(
                np.full((1, len(columns)), np.nan)
                if run is None
                else _diagnostics.summarise(run.draws, run.diagnostics(), prob)
            )
            index += [(i, label) for label in ([""] if run is None else self._labels(i, run))]
        labels = pd.MultiIndex.from_tuples(
            [(self.keys[i], label) for i, label in index], names=[self._key_name, "parameter"]
        )
        table = pd.DataFrame(np.vstack(blocks), labels, list(columns))
        return table.assign(
            converged=[self.converged[i] for i, _ in index], error=[self.errors.get(self.keys[i], "") for i, _ in index]
        )

    def __repr__(self) -> str:
        shaky = len(self._runs) - self.converged.sum()
        return (
            f"{len(self)} data sets: {self.converged.sum()} converged, {shaky} did not, {len(self.errors)} could "
            "not be fitted"
        )


def _split(datasets: Any, by: str | None) -> tuple[list[Any], list[Any]]:
    if by is not None:
        frame = as_frame(datasets, "datasets")
        column = frame[find_column(frame, by)]
        refuse(column.isna(), frame, f"column {by!r} has missing values", "Every row needs a data set.")
        datasets = {
            key.item() if isinstance(key, np.generic) else key: part
            for key, part in frame.groupby(column, observed=True)
        }
    if hasattr(datasets, "columns") or not len(
        datasets := datasets if isinstance(datasets, Mapping) else dict(enumerate(datasets))
    ):
        raise ValueError("datasets must be a list or dict of data sets, not empty, or one frame with by='column'")
    return list(datasets), list(datasets.values())


def _problems(model: Model, frames: list[Any], dropna: bool) -> list[Problem | ValueError]:
    problems: list[Any] = []
    for frame in frames:
        try:
            model._check_estimable(problem := model._problem(frame, dropna))
            problems.append(problem)
        except ValueError as error:
            problems.append(error)
    good = [problem for problem in problems if isinstance(problem, Problem)]
    if not good:
        raise ValueError(f"no data set can be fitted. The first: {problems[0]}")
    if dropped := sum(problem.table.dropped for problem in good):
        warn(f"{dropped} rows were dropped for missing values; each fit shows its own.", DataWarning)
    # Alone, a column of 1s reads as all events. Beside data sets coded 1/2, it has none.
    for reading in {text for problem in good for text in problem.readings if " is read as 2 = event" in text}:
        name = reading.partition(" is read as")[0]
        clash = ValueError(
            f"{name!r} has no 2, but is coded 1/2 in other data sets. Say which value is the event: {name} == 2."
        )
        problems = [clash if isinstance(p, Problem) and reading not in p.readings else p for p in problems]
    return problems


@dataclass(frozen=True)
class _FitTask:
    model: Model
    job: Job
    sizes: dict[str, int]

    def __call__(self, index: int, problem: Problem | ValueError) -> Pipeline[Outcome]:
        if isinstance(problem, ValueError):
            raise problem
        return _packed((yield from self.model._pipeline(problem, self.job, index, self.sizes)))


def fit_many(
    model: Model,
    datasets: Any,
    *,
    by: str | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int = 1,
    seed: int = 0,
    sampler: str = "auto",
    dropna: bool = False,
    progress: bool = True,
    precision: str = "float64",
    checkpoint: PathLike | None = None,
    batch_size: int | None = None,
    memory: float = 2e9,
    client: Any = None,
    **unknown: Any,
) -> Batch:
    """Fit a list or dict of data sets, or one frame split `by` a column, with one compilation. `result[i]` is a `Fit`.

    - `batch_size`: how many data sets a core or device takes under one vmap. By default as many as pay, within
      `memory` bytes of working space.
    - `client`: a `dask.distributed.Client` to run on.

    The other arguments are those of `model.fit`. A data set's random numbers depend on the seed and its position alone.
    """
    no_others(fit_many, unknown)
    job, resources = (
        model._job(Settings(chains, draws, warmup, thin), sampler, seed, precision),
        Resources(precision, batch_size, memory, client, checkpoint, progress),
    )
    keys, frames = _split(datasets, by)
    problems: list[Any] = _problems(model, frames, dropna)
    good = [problem for problem in problems if isinstance(problem, Problem)]
    largest = max(good, key=lambda problem: problem.count)
    sizes = {"rows": largest.count} | {f"u_{g}": max(len(p.groups[g]) for p in good) for g in largest.groups}
    job.settings.require_memory(largest.size, len(good))

    def identity() -> dict[str, Any]:
        data = [problem.fingerprint()[:16] if isinstance(problem, Problem) else None for problem in problems]
        return {"model": model._description(), "data": data, **job.identity()}

    size = model_batch_size(largest, job, len(keys), resources)
    outcomes = execute(_FitTask(model, job, sizes), problems, size, resources, "fit_many", identity)
    if all("error" in note for note, _ in outcomes):
        raise ValueError(f"no data set can be fitted. The first: {outcomes[0][0]['error']}")

    def wrap(i: int, run: Run) -> Any:
        return model._fit_class(model, problems[i], job, run)

    return Batch(keys, by or "dataset", outcomes, wrap, lambda i, run: problems[i].elements(run.draws))


@dataclass(frozen=True)
class _KernelTask:
    program: UserProgram
    init: Any
    settings: Settings
    seed: int
    x64: bool

    def __call__(self, index: int, data: Any) -> Pipeline[Outcome]:
        rng = random_stream(self.seed, index)
        starts = starts_of(self.init, self.settings.chains, rng, self.x64)
        return _packed((yield from run_chains(self.program, data, starts, rng, self.settings)))


def sample_many(
    make_kernel: Callable[[Any], Any],
    init: Any,
    datasets: Sequence[Any],
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int = 1,
    seed: int = 0,
    keep: str | Sequence[str] | None = None,
    progress: bool = True,
    precision: str = "float64",
    checkpoint: PathLike | None = None,
    batch_size: int | None = None,
    memory: float = 2e9,
    client: Any = None,
    **unknown: Any,
) -> Batch:
    """`sample` for many data sets at once. `result[i]` is ArviZ data.

    `make_kernel(data)` builds the kernel from one data set, a pytree of arrays, and is traced under `jit` and `vmap`.
    Data sets of one shape share a compilation. The other arguments are those of `sample` and `fit_many`.
    """
    no_others(sample_many, unknown)
    (keys, items), settings, engine = _split(datasets, None), Settings(chains, draws, warmup, thin), Engine(precision)
    items = [jax.tree.map(np.asarray, item, is_leaf=lambda a: isinstance(a, list)) for item in items]
    program, resources = (
        UserProgram(make_kernel, kept_sites(keep), True),
        Resources(precision, batch_size, memory, client, checkpoint, progress),
    )
    starts = starts_of(init, chains, random_stream(seed), engine.x64)
    state, data = (sum(leaf.size for leaf in jax.tree.leaves(tree)) for tree in (starts, items[0]))
    settings.require_memory(1 if keep else state // chains, len(items))

    def identity() -> dict[str, Any]:
        own = {"kernel or init": kernel_digest(engine, program, items[0], starts, chains), "data": digest(items)}
        return own | {"seed": int(seed), "precision": precision} | asdict(settings)

    def labels(_: int, run: Run) -> list[str]:
        return [f"{k}{list(i) if i else ''}" for k, values in run.draws.items() for i in np.ndindex(values.shape[2:])]

    size = resources.size(len(items), state + chains * data, 8 * (40 * chains * data + 3 * draws * state))
    outcomes = execute(
        _KernelTask(program, init, settings, seed, engine.x64), items, size, resources, "sample_many", identity
    )
    if all("error" in note for note, _ in outcomes):
        raise ValueError(f"no data set can be sampled. The first: {outcomes[0][0]['error']}")
    return Batch(keys, "dataset", outcomes, lambda _, run: to_arviz(run), labels)
