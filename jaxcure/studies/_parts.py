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
_LONGEST_STRIDE, _MOST_ADAPTATIONS = 2, 2  # of a posterior that is nearly normal


def _first_ones(
    sampling: Sampling, problems: Sequence[Problem], job: Job
) -> tuple[dict[int, Entry], Forerunner | None]:
    """The entries of a few fits, and the proposal of the last if that can serve the others.

    Those others search for no modes of their own. So this posterior must have one mode, and be nearly normal. A
    COM-Poisson's is never taken to be: a mode that is negligible in one data set can hold much of the next one's mass.
    """
    engine, done = Engine(job.precision, user_code=problems[0].runs_user_code), dict[int, Entry]()
    is_wanted = job.sampler == "auto" and job.settings.can_be_judged and not job.settings.are_short
    is_wanted &= not problems[0].likelihood.has_loop
    for index, problem in enumerate(problems[: _MOST_TRIED if is_wanted else 0]):
        with errors_in(f"completed data set {index + 1}"):
            (run,) = fitted(engine, [task := Task(engine, sampling, problem, job, index)])
        done[index], report = run.packed(), run.report
        if "screen_rows" in report:  # each one's own screen costs less than all the rows would
            break
        if task.result and report["sampler"] == "independence" and not run.problems(problem.elements(run.draws)):
            drawing = task.result.state.drawing
            if len(task.modes) == 1 and drawing.stride <= _LONGEST_STRIDE and drawing.adaptations <= _MOST_ADAPTATIONS:
                return done, Forerunner.of(task.result, run.last_state)
    return done, None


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

    done, forerunner = _first_ones(sampling, problems, job) if size == 1 else ({}, None)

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
