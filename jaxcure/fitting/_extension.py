"""More draws for a run that has ended."""

from dataclasses import replace

import numpy as np

from .._warnings import warn
from ..diagnostics import are_short
from ..posterior import Job, Problem
from ..runtime import Draws, Engine, Run
from ._fall_backs import fitted, runs_by
from ._sandwich import unadjusted_draws, with_sandwich_spread
from ._task import Sampling, Task


def _joined(first: Draws, second: Draws) -> Draws:
    """Each chain's second part after its first. A statistic that only one part has is NaN in the other."""

    def part(arrays: Draws, name: str) -> np.ndarray:
        return arrays[name] if name in arrays else np.full(next(iter(arrays.values())).shape[:2], np.nan)

    return {name: np.concatenate([part(first, name), part(second, name)], 1) for name in first | second}


def _adjusted(task: Task, first: Run, more: Run) -> Run:
    """Under sampling weights, the new draws get the stretch that all the draws together call for."""
    whole = with_sandwich_spread(task, Run(_joined(unadjusted_draws(first), more.draws), {}, more.report))
    new = slice(task.first_draw, None)
    draws, stats = ({name: a[:, new] for name, a in part.items()} for part in (whole.draws, whole.stats))
    return more._replace(draws=draws, stats=more.stats | stats, report=whole.report)


def extended(engine: Engine, sampling: Sampling, problem: Problem, job: Job, run: Run, draws: int) -> Run:
    """The run of this job, with so many more draws in each chain."""
    total, job = job.settings.draws + draws, replace(job, settings=replace(job.settings, draws=draws), init=())
    replace(job.settings, draws=total).require_memory(problem.size)
    report = dict(run.report)
    if run.last_state:
        task = Task(engine, sampling, problem, job, **report["origin"]["task"], earlier=run)
        (more,) = runs_by(engine, report["origin"]["sampler"], [task])
        if more.report.get("exact") is False:  # then not all the draws were weighed by the exact likelihood
            report |= {name: more.report[name] for name in ("quick_error", "checked_draws", "exact")}
        more = _adjusted(task, run, more) if problem.has_sampling_weights else more
    else:
        warn("An earlier release made this fit, and kept no tuning. So the new draws follow a new one.", UserWarning)
        # At another place in a batch, it has other random numbers than the first run had.
        (more,) = fitted(engine, [Task(engine, sampling, problem, job, index=2**31 + total)])
        report["origin"] = more.report["origin"]
    report["problems"] = report.get("problems") or more.report.get("problems", [])
    if not are_short(job.settings.chains, total):
        report.pop("superchains", None)
    return Run(_joined(run.draws, more.draws), _joined(run.stats, more.stats), report, last_state=more.last_state)
