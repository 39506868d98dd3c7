"""The fits of several completed versions of one data set, as one batch."""

from collections.abc import Callable, Mapping, Sequence

from .._arguments import errors_in
from .._machine import PathLike
from .._plain import Plain
from ..data import Data
from ..fitting import Forerunner, Sampling, Task, fitted
from ..posterior import Job, Problem
from ..results import Description, Record
from ..runtime import Engine, Entry, Run
from ._execution import Resources, execute, fit_each

_MOST_TRIED = 3  # data sets that are fitted first, until one gives a proposal for the others
_LONGEST_STRIDE = 3  # of a posterior that its proposal suits well


def _lends_proposal(task: Task, run: Run) -> bool:
    """Those that follow search for no modes of their own. So this posterior must have one, and an easy shape."""
    if task.result is None or run.report["sampler"] != "independence":
        return False
    is_easy = len(task.modes) == 1 and task.result.state.drawing.stride <= _LONGEST_STRIDE
    return bool(is_easy) and not run.problems(task.problem.elements(run.draws))


def _first_runs(sampling: Sampling, problems: Sequence[Problem], job: Job) -> tuple[list[Run], Forerunner | None]:
    """The runs of a few data sets, and the proposal of the last if that can serve the others."""
    engine, runs = Engine(job.precision, user_code=problems[0].runs_user_code), list[Run]()
    for index, problem in enumerate(problems[:_MOST_TRIED]):
        with errors_in(f"completed data set {index + 1}"):
            runs += fitted(engine, [task := Task(engine, sampling, problem, job, index)])
        if "screen_rows" in runs[-1].report:  # each one's own screen costs less than all the rows would
            break
        if task.result and _lends_proposal(task, runs[-1]):
            return runs, Forerunner.of(task.result, runs[-1].last_state)
    return runs, None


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

    may_learn = size == 1 and job.sampler == "auto" and job.settings.can_be_judged and not job.settings.are_short
    # Under a COM-Poisson count, a mode that is slight in one data set can hold most of the next one's mass.
    may_learn &= not first.likelihood.has_loop  # which leaves out the gamma latencies too
    first_runs, forerunner = _first_runs(sampling, problems, job) if may_learn else ([], None)
    done = {index: run.packed() for index, run in enumerate(first_runs)}

    def work(engine: Engine, some: Mapping[int, Problem]) -> dict[int, Entry]:
        def prepare(index: int, problem: Problem) -> Task:
            task = Task(engine, sampling, problem, job, index, sizes)
            task.forerunner = forerunner
            return task

        waiting = {index: problem for index, problem in some.items() if index not in done}
        return {i: done[i] for i in some if i in done} | fit_each(
            engine, waiting, prepare, lambda _, __, run: run.packed()
        )

    outcomes = execute(work, problems, size, resources, "fit", identity)
    for number, (note, _) in enumerate(outcomes, 1):
        if "error" in note:
            raise ValueError(f"completed data set {number} cannot be fitted: {note['error']}")
    runs = (Run.unpacked(*outcome) for outcome in outcomes)
    return [Record(description, problem, job, run, source=source) for problem, run in zip(problems, runs, strict=True)]
