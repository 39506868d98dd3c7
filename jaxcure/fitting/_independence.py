"""The default sampler, on the cheapest density that gives the posterior.

That is a screen of a few rows where one pays, or else a quick likelihood where there is one, or else the exact density.
The draws of the first two are held against the exact density, and a data set that they do not serve is sampled again.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

from .. import runtime
from .._plain import Plain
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
    """What the tasks of one call share."""

    engine: Engine
    chains: int
    request: Request
    tuning: Tuning

    def exactly(self, starts: Sequence[Start]) -> list[Ended]:
        return [(end, {}) for end in runtime.drive(self.engine, starts, self.chains, self.request, self.tuning)]

    def quickly(self, tasks: Sequence[Task], starts: Sequence[Start], quick: Sequence[Start]) -> list[Ended]:
        """From the `quick` starts, with a check of each. Where that fails, from the exact ones."""
        alone = self._replace(engine=self.engine.changed(width=1, journal=None))
        posteriors = [cast(Posterior, task.target) for task in tasks]
        if self.engine.width == 1:  # by the program that the notes and criteria need anyway
            (full := OnRows.all_of(alone.engine, posteriors[0])).start_compiling()
        ends = [end for end, _ in self.exactly(quick)]
        rngs = [task.stream(f"screen {self.request.caution}") for task in tasks]
        samples = list(map(Sample.of, ends, rngs))
        if self.engine.width == 1:
            found = [full(samples[0].x)]
        else:
            found = runtime.densities_of_each(self.engine, posteriors, [sample.x for sample in samples])
        return [
            checked(alone.engine, posterior, *own) or alone.exactly([start])[0]
            for posterior, start, *own in zip(posteriors, starts, ends, samples, found, rngs, strict=True)
        ]

    def ends(self, tasks: Sequence[Task], starts: Sequence[Start]) -> list[Ended]:
        job, target = tasks[0].job, starts[0].target
        if not isinstance(target, Posterior):
            return self.exactly(starts)
        is_quick = not job.exact and target.quick() is not None
        # An accelerator takes all rows in less time than the host would need to choose a few.
        full = None if self.engine.width > 1 or self.engine.plan.is_accelerator else OnRows.all_of(self.engine, target)
        starts = [starts[0]._replace(target=full.in_a_room(), used_rows=full.count)] if full else starts
        first = list(map(_made_quick, starts)) if is_quick else starts
        if full and not tasks[0].last_state and screen_pays(full.count, target.size, target.has_loop, is_quick):
            full.start_compiling()
            rng = tasks[0].stream(f"screen {self.request.caution}")
            screening = Screening(full, first[0], job, self.request, self.tuning, rng)
            if ended := screening.end():
                return [ended]
            first = [first[0]._replace(explored=screening.explored)]
        if is_quick:
            return self.quickly(tasks, starts, first)
        if full and tasks[0].sampling.has_notes_by_row and len(self.engine.workers) > 1:
            full.start_compiling(table_only=True)
        return self.exactly(first)


def by_independence(engine: Engine, tasks: Sequence[Task], tuning: Tuning = USUAL, caution: int = 1) -> list[Run]:
    settings, starts = tasks[0].job.settings, [task.start(f"independence {caution}") for task in tasks]
    warmup = -1 if settings.warmup is None else settings.warmup * settings.chains
    request = Request(settings.draws, settings.thin, warmup, caution)
    if tasks[0].last_state:
        starts, tuning = [starts[0]._replace(last_state=tasks[0].last_state)], FROZEN
    else:
        request = request._replace(are_short=settings.are_short)
    # Without its data, a posterior's program for the parameters serves any likelihood and rows.
    targets = [s.target.without_data() if isinstance(s.target, Posterior) else s.target for s in starts]
    if engine.width == 1:
        engine.started(runtime.parameters_call(targets[0], starts[0].points))
    ends, reports = zip(*_Sampler(engine, settings.chains, request, tuning).ends(tasks, starts), strict=True)
    for task, end in zip(tasks, ends, strict=True):
        task.modes = runtime.Peak.among(end.state)
    runs = runtime.as_runs(engine, targets, ends, request)
    return [run._replace(report=run.report | report) for run, report in zip(runs, reports, strict=True)]
