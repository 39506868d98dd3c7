"""The default sampler, on the cheapest density that gives the posterior.

That is a screen of a few rows where one pays, or else a quick likelihood where there is one, or else the exact density.
The draws of the first two are held against the exact density, and a data set that they do not serve is sampled again.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

from .. import runtime
from .._plain import Plain
from ..numerics import HostValues, on_host
from ..posterior import Job, OnRows, Posterior, Problem, Rowwise
from ..runtime import End, Engine, Run, Start
from ..samplers import FROZEN, USUAL, Request, Tuning
from ._correction import Sample, checked
from ._screening import Screening, screen_pays
from ._task import Task

Ended = tuple[End, Plain]  # with what `fit.info` says of how the draws were made


def runs_quickly_on_all_rows(problem: Problem, job: Job) -> bool:
    """Whether a CPU would sample it by a quick likelihood, and with no screen."""
    is_quick = isinstance(problem.likelihood, Rowwise) and problem.likelihood.quick() is not None and not job.exact
    return is_quick and not problem.effects and not screen_pays(problem.count, problem.size, True, is_quick)


def _made_quick(start: Start) -> Start:
    return start._replace(target=cast(Posterior, start.target).quick() or start.target)


class _Sampler(NamedTuple):
    """What the tasks of one call share. A posterior that runs alone has its exact density in `full`."""

    engine: Engine
    chains: int
    request: Request
    tuning: Tuning
    full: OnRows | None

    def exactly(self, starts: Sequence[Start]) -> list[Ended]:
        return [(end, {}) for end in runtime.drive(self.engine, starts, self.chains, self.request, self.tuning)]

    def quickly(self, tasks: Sequence[Task], starts: Sequence[Start], quick: Sequence[Start]) -> list[Ended]:
        """From the `quick` starts, with a check of each. Where that fails, from the exact ones."""
        alone = self._replace(engine=self.engine.changed(width=1, journal=None))
        posteriors, ends = [cast(Posterior, task.target) for task in tasks], [end for end, _ in self.exactly(quick)]
        rngs = [task.stream(f"screen {self.request.caution}") for task in tasks]
        samples = list(map(Sample.of, ends, rngs))
        points = [sample.x for sample in samples]
        found = [self.full(points[0])] if self.full else runtime.densities_of_each(self.engine, posteriors, points)
        return [
            checked(alone.engine, posterior, *own) or alone.exactly([start])[0]
            for posterior, start, *own in zip(posteriors, starts, ends, samples, found, rngs, strict=True)
        ]

    def ends(self, tasks: Sequence[Task], starts: Sequence[Start]) -> list[Ended]:
        task, target, full = tasks[0], starts[0].target, self.full
        is_quick = isinstance(target, Posterior) and not task.job.exact and target.quick() is not None
        is_screened = False  # an accelerator takes all rows in less time than the host would need to choose a few
        if full and not self.engine.plan.is_accelerator:
            starts = [starts[0]._replace(target=full.in_a_room(), used_rows=full.count)]
            is_screened = not task.last_state and screen_pays(full.count, task.size, target.has_loop, is_quick)
        first = list(map(_made_quick, starts)) if is_quick else starts
        if full:
            full.start_compiling(with_table=is_quick or is_screened)
        if full and is_screened:
            rng = task.stream(f"screen {self.request.caution}")
            screening = Screening(full, first[0], task.job, self.request, self.tuning, rng)
            if ended := screening.end():
                return [ended]
            first = [first[0]._replace(explored=screening.explored)]
        return self.quickly(tasks, starts, first) if is_quick else self.exactly(first)

    def draws(self, starts: Sequence[Start], ends: Sequence[End]) -> list[HostValues]:
        """The parameters at each end's points."""
        if self.full:  # by a program that it has already
            x = ends[0].kept.points.x
            values = on_host(self.full.located(x.reshape(-1, x.shape[-1])).values)
            return [{name: a.reshape(*x.shape[:2], *a.shape[1:]) for name, a in values.items()}]
        targets = [s.target.without_data() if isinstance(s.target, Posterior) else s.target for s in starts]
        return runtime.parameters_at(self.engine, targets, [(end.kept.points.x, end.kept.points.seed) for end in ends])


def by_independence(engine: Engine, tasks: Sequence[Task], tuning: Tuning = USUAL, caution: int = 1) -> list[Run]:
    settings, starts = tasks[0].job.settings, [task.start(f"independence {caution}") for task in tasks]
    warmup = -1 if settings.warmup is None else settings.warmup * settings.chains
    request, target = Request(settings.draws, settings.thin, warmup, caution), starts[0].target
    if tasks[0].last_state:
        starts, tuning = [starts[0]._replace(last_state=tasks[0].last_state)], FROZEN
    else:
        request = request._replace(are_short=settings.are_short)
    full = OnRows.all_of(engine, target) if engine.width == 1 and isinstance(target, Posterior) else None
    sampler = _Sampler(engine, settings.chains, request, tuning, full)
    ends, reports = zip(*sampler.ends(tasks, starts), strict=True)
    runs = []
    for task, end, draws, report in zip(tasks, ends, sampler.draws(starts, ends), reports, strict=True):
        task.modes, run = runtime.Peak.among(end.state), runtime.as_run(end, draws, request)
        runs.append(run._replace(report=run.report | report))
    return runs
