"""The default sampler, on the cheapest density that gives the posterior.

That is a screen of a few rows where one pays, or else a quick likelihood where there is one, or else the exact density.
The draws of the first two are held against the exact density, and a data set that they do not serve is sampled again.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

from .. import runtime
from .._plain import Plain
from ..numerics import HostValues, on_host
from ..posterior import Job, Posterior, PosteriorOnRows, Problem, Rowwise
from ..runtime import AutoResult, Engine, Run, Start
from ..samplers import FROZEN, USUAL, Request, Tuning
from ._correction import SpotCheck, can_lead, checked
from ._screening import MOST_TO_EXPLORE, Screening, screen_pays
from ._task import Task

Reported = tuple[AutoResult, Plain]  # with what `fit.info` says of how the draws were made


def runs_quickly_on_all_rows(problem: Problem, job: Job) -> bool:
    """Whether a CPU would sample the problem by a quick likelihood, and with no screen."""
    has_quick_form = isinstance(problem.likelihood, Rowwise) and problem.likelihood.quick() is not None
    if job.exact or problem.effects or not has_quick_form:
        return False
    return not screen_pays(problem.count, problem.size, has_loop=True, is_quick=True)


def _made_quick(start: Start) -> Start:
    return start._replace(target=cast(Posterior, start.target).quick() or start.target)


class _SamplerCall(NamedTuple):
    """One call of the default sampler, for one data set or for several side by side.

    `full` is the exact density of a built-in model's data set that runs alone, and otherwise None.
    """

    engine: Engine
    chains: int
    request: Request
    tuning: Tuning
    full: PosteriorOnRows | None

    def exactly(self, starts: Sequence[Start]) -> list[Reported]:
        """The results from these starts, with no check and so with no entries for `fit.info`."""
        return [(result, {}) for result in runtime.drive(self.engine, starts, self.chains, self.request, self.tuning)]

    def quickly(self, tasks: Sequence[Task], quick: Sequence[Start]) -> list[Reported | None]:
        """The results from starts with a quick likelihood, with None for each that fails its check."""
        posteriors = [cast(Posterior, task.target) for task in tasks]
        results = [result for result, _ in self.exactly(quick)]
        rngs = [task.stream(f"screen {self.request.caution}") for task in tasks]
        spot_checks = list(map(SpotCheck.of, results, rngs))
        points = [spot_check.x for spot_check in spot_checks]
        exact = [self.full(points[0])] if self.full else runtime.densities_of_each(self.engine, posteriors, points)
        return list(map(checked, results, spot_checks, exact, [posterior.row_count for posterior in posteriors]))

    def alone(self) -> "_SamplerCall":
        """For work on one data set that a checkpoint does not hold."""
        return self._replace(engine=self.engine.changed(width=1, checkpoint=None))

    def on_a_cpu(self, full: PosteriorOnRows, task: Task, start: Start, is_quick: bool) -> Reported:
        """The result for one data set alone, on a screen where that pays."""
        # Where a few rows stand for very many subjects, a quick likelihood's errors add up, and it is not worth a try.
        if full.count <= MOST_TO_EXPLORE < full.rows["weight"].sum():
            is_quick = False
        to_try = _made_quick(start) if is_quick else start
        is_screened = not start.last_state and screen_pays(full.count, task.size, start.target.has_loop, is_quick)
        full.start_compiling(with_table=is_quick or is_screened)
        if is_screened:
            rng = task.stream(f"screen {self.request.caution}")
            screening = Screening(full, to_try, task.job, self.request, self.tuning, rng)
            quick = partial(runtime.densities_at, self.engine, to_try.target)
            if is_quick and screening.explored and not can_lead(screening.explored, quick, full):
                return self.on_a_cpu(full, task, start, is_quick=False)
            if screened := screening.result():
                return screened
            to_try = to_try._replace(explored=screening.explored)  # no screen served, but its exploration may
        if not is_quick:
            return self.exactly([to_try])[0]
        if found := self.quickly([task], [to_try])[0]:
            return found
        return self.alone().exactly([start])[0] if is_screened else self.alone().on_a_cpu(full, task, start, False)

    def results(self, tasks: Sequence[Task], starts: Sequence[Start]) -> list[Reported]:
        """The results by the cheapest density that serves: a screen, a quick likelihood, or the exact one."""
        task, target, full = tasks[0], starts[0].target, self.full
        is_quick = isinstance(target, Posterior) and not task.job.exact and target.quick() is not None
        # An accelerator has no screen: it takes all rows in less time than the host would need to choose a few.
        if full and not self.engine.plan.is_accelerator:
            return [self.on_a_cpu(full, task, starts[0]._replace(target=full.padded(), used_rows=full.count), is_quick)]
        if full:
            full.start_compiling(with_table=is_quick)
        if not is_quick:
            return self.exactly(starts)
        found = self.quickly(tasks, list(map(_made_quick, starts)))
        return [own or self.alone().exactly([start])[0] for own, start in zip(found, starts, strict=True)]

    def draws(self, starts: Sequence[Start], results: Sequence[AutoResult]) -> list[HostValues]:
        """The parameters' values at each result's points, of shape (chain, draw, ...)."""
        if self.full:  # by the program that its checks have compiled already
            x = results[0].kept.points.x
            values = on_host(self.full.located(x.reshape(-1, x.shape[-1])).values)
            return [{name: a.reshape(*x.shape[:2], *a.shape[1:]) for name, a in values.items()}]
        targets = [s.target.without_data() if isinstance(s.target, Posterior) else s.target for s in starts]
        return runtime.parameters_at(
            self.engine, targets, [(result.kept.points.x, result.kept.points.seed) for result in results]
        )


def by_independence(
    engine: Engine, tasks: Sequence[Task], tuning: Tuning = USUAL, caution: int = 1, follows: bool = False
) -> list[Run]:
    """A run of the default sampler for each task. `caution` multiplies the stride.

    One that `follows` takes its proposal from its forerunner.
    """
    settings, starts = tasks[0].job.settings, [task.start(f"independence {caution}") for task in tasks]
    warmup = -1 if settings.warmup is None else settings.warmup * settings.chains
    request, target = Request(settings.draws, settings.thin, warmup, caution), starts[0].target
    full = PosteriorOnRows.all_of(engine, target) if engine.width == 1 and isinstance(target, Posterior) else None
    if follows and (before := tasks[0].forerunner):
        log_p = full(before.x) if full else runtime.densities_at(engine, target, before.x, before.seeds)
        starts, tuning = [starts[0]._replace(last_state=before.moved(log_p, starts[0].key_data))], FROZEN
    elif tasks[0].last_state:  # more draws of a finished run
        starts, tuning = [starts[0]._replace(last_state=tasks[0].last_state)], FROZEN
    else:
        request = request._replace(are_short=settings.are_short)
    sampler = _SamplerCall(engine, settings.chains, request, tuning, full)
    results, reports = zip(*sampler.results(tasks, starts), strict=True)
    runs = []
    for task, result, draws, report in zip(tasks, results, sampler.draws(starts, results), reports, strict=True):
        task.result, task.modes = result, runtime.Peak.among(result.state)
        run = runtime.as_run(result, draws, request)
        runs.append(run._replace(report=run.report | report))
    return runs
