"""Which sampler runs, and which follows it: one table for built-in models, users' models and group effects."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._plan import rounded_up
from ..diagnostics import has_mixed, smallest_ess
from ..posterior import Job, Problem
from ..runtime import Checkpoint, Engine, Peak, Run, diagnosed_together, run_to_end, working_seconds
from ..samplers import BRIEF
from ._independence import by_independence
from ._samplers import by_groups, by_kernel, by_population
from ._sandwich import with_sandwich_spread
from ._task import Sampling, Task

MOST_NOISE = 1.0  # the log-density's standard deviation over the effects. Past it a chain holds lucky draws for long.
_STUCK_ESS = 40  # effective sizes under this do not rank failed runs, and the later sampler's is kept


def _suits_brief(task: Task) -> bool:
    """Past a few parameters, an adapted proposal pays for its compilation."""
    return task.sampling.is_concave and task.size <= 6 and task.job.settings.warmup is None


def _suits_one_proposal(task: Task) -> bool:
    """Past these sizes hardly any proposal of all parameters is accepted, and a factorisation's cost is cubic."""
    if not (mixed := task.mixed):
        return not task.has_counts and task.size <= (120 if task.sampling.is_familiar else 60)
    is_small = 0 < mixed.besides <= 30 and mixed.largest <= 10_000 and mixed.elimination.dense <= 60
    return is_small and task.job.precision == "float64" and mixed.matched.noise < MOST_NOISE


def _suits_iwls(task: Task) -> bool:
    return task.mixed is not None and task.mixed.predictor is not None


def _suits_groups(task: Task) -> bool:
    """IWLS costs less where it applies, but is slow to pass variance between nested factors."""
    mixed = task.mixed
    if not mixed or not mixed.groupings or (_suits_iwls(task) and not mixed.elimination.nested):
        return False
    return 0 < mixed.besides <= 60 and mixed.elimination.dense <= 100


def _suits_population(task: Task) -> bool:
    """Past 40 parameters the walkers' steps are so short that NUTS does better, even at an edge."""
    return not task.problem.group_effects and (task.size <= 40 or not (task.has_gradient or task.has_counts))


def _suits_nuts(task: Task) -> bool:
    return not (_suits_iwls(task) or _suits_population(task) or task.has_counts)


# Under sampler="auto", each sampler that suits a data set runs in turn, until one serves.
FALL_BACKS: dict[str, Callable[[Task], bool]] = {
    "following independence": lambda task: task.forerunner is not None,
    "brief independence": _suits_brief,
    "independence": _suits_one_proposal,
    "cautious independence": _suits_one_proposal,
    "groups": _suits_groups,
    "iwls": _suits_iwls,
    "gibbs": lambda task: task.has_counts,
    "population": _suits_population,
    "nuts": _suits_nuts,
}
_NOT_KERNELS: dict[str, Callable[[Engine, Sequence[Task]], list[Run]]] = {
    "following independence": partial(by_independence, follows=True),
    "brief independence": partial(by_independence, tuning=BRIEF),
    "independence": by_independence,
    "cautious independence": partial(by_independence, caution=3),
    "groups": by_groups,
    "population": by_population,
}


def _in_turn(task: Task) -> dict[str, Callable[[Task], bool]]:
    """The samplers to try, in order, each with the test of whether it suits a task."""
    sampler = task.job.sampler
    if sampler == "auto":
        return FALL_BACKS
    if task.mixed and not task.mixed.predictor and sampler in ("random_walk", "iwls"):  # neither has moves for these
        return {"groups": _suits_groups, "nuts": lambda task: not _suits_groups(task)}
    return {sampler: lambda _: True}


def _serves(run: Run, task: Task) -> bool:
    """Whether the run is good enough that no other sampler need be tried."""
    has_failed = task.job.settings.can_be_judged and not has_mixed(run.diagnostics()[run.judged()])
    return not run.report.get("problems") and not has_failed


def _worth(run: Run) -> float:
    """What ranks failed runs: their smallest effective sample size."""
    return max(smallest_ess(run.diagnostics()[run.judged()]), _STUCK_ESS)


def runs_by(engine: Engine, sampler: str, tasks: Sequence[Task]) -> list[Run]:
    """The named sampler's runs, with their diagnostics. A checkpoint keeps one that fails, so as not to repeat it."""
    checkpoint = engine.checkpoint
    for note, arrays in checkpoint.entries if checkpoint else ():
        if note.get("tried") == sampler:
            tasks[0].modes = [
                Peak(np.array(x), log_p, np.array(root), True) for x, log_p, root in note.get("modes", ())
            ]
            return [Run.unpacked(note, arrays)]
    runs = []
    for task, run in zip(tasks, _NOT_KERNELS.get(sampler, partial(by_kernel, sampler))(engine, tasks), strict=True):
        shown = "independence" if sampler.endswith("independence") else sampler
        report = {"sampler": shown, **run.report, "origin": {"sampler": sampler, "task": task.origin()}}
        runs.append(task.sampling.finished(task, run._replace(report=report)))
    runs = diagnosed_together(engine, runs)
    if checkpoint and not _serves(runs[0], tasks[0]):
        note, arrays = runs[0].packed()
        modes = [(peak.x.tolist(), peak.log_p, peak.root.tolist()) for peak in tasks[0].modes]  # for the next sampler
        checkpoint.record(note | {"tried": sampler, "modes": modes}, arrays)
    return runs


def fitted(engine: Engine, tasks: Sequence[Task]) -> list[Run]:
    """A run for each of up to `engine.width` tasks, which share their model and settings.

    Those that a sampler does not serve are gathered, and go to the next one together.
    """
    best: dict[Task, Run] = {}
    width, unserved, began = engine.width, list(tasks), working_seconds()
    for sampler, suits in _in_turn(tasks[0]).items():
        if waiting := list(filter(suits, unserved)):
            if engine.plan.is_accelerator and sampler.endswith("independence"):
                width = engine.width  # empty slots cost it nearly nothing, and another program would
            elif best:  # padded to a power of 2, so that few programs serve any number
                width = min(engine.width, rounded_up(len(waiting), 1, 2))
            for task, run in zip(waiting, runs_by(engine.changed(width=width), sampler, waiting), strict=True):
                if _serves(run, task):
                    best[task] = run
                    unserved.remove(task)
                else:
                    best[task] = max(run, best.get(task, run), key=_worth)
    for task in tasks:
        task.seconds = (working_seconds() - began) / len(tasks)
    return [with_sandwich_spread(task, best[task]) for task in tasks]


def fitted_one(
    sampling: Sampling, problem: Problem, job: Job, progress: bool, checkpoint: Checkpoint | None = None
) -> Run:
    """The run of a single fit, with its progress and its checkpoint."""

    def work(engine: Engine) -> Run:
        return fitted(engine, [Task(engine, sampling, problem, job)])[0]

    return run_to_end(Engine(job.precision, user_code=problem.runs_user_code), work, checkpoint, progress)
