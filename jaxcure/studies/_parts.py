"""The fits of several completed versions of one data set, as one batch."""

from collections.abc import Callable, Mapping, Sequence

from .._machine import PathLike
from .._plain import Plain
from ..data import Data
from ..fitting import Sampling, Task
from ..posterior import Job, Problem
from ..results import Description, Record
from ..runtime import Engine, Entry, Run
from ._execution import Resources, execute, fit_each


def fitted_parts(
    description: Description,
    sampling: Sampling,
    problems: Sequence[Problem],
    job: Job,
    progress: bool,
    checkpoint: PathLike | None = None,
    identity: Callable[[], Plain] = dict,
    source: Data | None = None,
) -> list[Record]:
    """A record for each problem. If one cannot be fitted, that is an error: the others alone would be biased."""
    first = problems[0]
    job.settings.require_memory(first.size, len(problems))
    resources = Resources(job.precision, None, None, None, checkpoint, progress, first.runs_user_code)
    size = resources.size_for_fits(first, job, len(problems))
    sizes = sampling.batch_sizes(problems) if size > 1 else None  # one by one, each may merge its own like rows

    def work(engine: Engine, some: Mapping[int, Problem]) -> dict[int, Entry]:
        def prepare(index: int, problem: Problem) -> Task:
            return Task(engine, sampling, problem, job, index, sizes)

        return fit_each(engine, some, prepare, lambda _, __, run: run.packed())

    outcomes = execute(work, problems, size, resources, "fit", identity)
    for number, (note, _) in enumerate(outcomes, 1):
        if "error" in note:
            raise ValueError(f"completed data set {number} cannot be fitted: {note['error']}")
    runs = (Run.unpacked(*outcome) for outcome in outcomes)
    return [Record(description, problem, job, run, source=source) for problem, run in zip(problems, runs, strict=True)]
