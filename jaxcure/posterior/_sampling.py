"""The samplers that serve every model, as pipelines from a problem to its draws."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._arguments import one_of
from ..diagnostics import diagnose_each, has_mixed, smallest_ess
from ..numerics import HostValues, for_device, on_host
from ..runtime import Call, Pipeline, random_stream
from ..samplers import Program, Run, Settings, run_population
from ..samplers.tuned import HOPELESS, cheapest_climber, evaluate, find_peaks, tuned
from ._job import Job
from ._log_density import LogDensity
from ._mode import Mode, find_mode
from ._posterior import Posterior
from ._problem import Problem
from ._programs import WholeVector, from_peaks
from ._setup import Setup, set_up

_MOST_FOR_INDEPENDENCE = 120  # parameters. With more, hardly any proposal of the whole vector is accepted.
MOST_FOR_POPULATION = 40  # with more, its steps are so short that NUTS does better even at an edge
LATENT = "N"  # the draws of each row's latent variable, if they are kept


class Sampling:
    """How a posterior is sampled. As it stands it serves any model; one that knows better overrides a part."""

    names: tuple[str, ...] = ("auto", "population", "nuts", "random_walk")
    simple = False  # whether the posterior is known to have one smooth mode

    def check(self, job: Job) -> None:
        """Refuse a job that cannot be done."""
        one_of("sampler", job.sampler, self.names)
        if job.keep_latent and not self.has_latent(job):
            raise ValueError("keep_latent needs a cure model and sampler='exchange': other samplers sum the counts out")

    def has_latent(self, job: Job) -> bool:
        """Whether the job's sampler draws a latent variable for each row."""
        return False

    def fills_a_core(self, problem: Problem, job: Job) -> bool:
        """Whether one data set does, so that a CPU gains nothing from stacking several."""
        return job.sampler in ("auto", "population", "nuts")

    def afterwards(self) -> list[Call]:
        """Calls that a fit makes after sampling, which can be compiled meanwhile."""
        return []

    def coordinates(self, problem: Problem, setup: Setup) -> Setup:
        """The same posterior, in the coordinates that suit samplers best."""
        return setup

    def condensed(self, rows: HostValues, job: Job) -> HostValues:
        """Rows with the same weighted log-likelihood, that cost less."""
        return rows

    def starts(self, problem: Problem, setup: Setup, rng: np.random.Generator) -> np.ndarray:
        """Values of x from which to seek modes: the typical one, and three that are further and further from it."""
        return setup.start + np.array([0, 0.3, 0.6, 0.6])[:, None] * rng.standard_normal((4, len(setup.start)))

    def program(self, job: Job) -> Program:
        """The chains of a sampler that is a kernel."""
        return WholeVector(job.sampler)

    def run(self, problem: Problem, setup: Setup, rng: np.random.Generator, job: Job) -> Pipeline[Run]:
        """The job's sampler."""
        posterior, starts = setup.posterior, self.starts(problem, setup, rng)
        if job.sampler == "population":
            return (yield from run_population(posterior, starts, rng, job.settings, job.choose_stride))
        if job.sampler == "auto" and posterior.size <= _MOST_FOR_INDEPENDENCE:
            return (yield from _automatic(posterior, starts, rng, job, self.simple))
        peaks = yield from find_peaks(posterior, starts, rng)
        if job.sampler == "auto":
            return (yield from from_peaks(posterior, peaks, rng, job, "nuts", WholeVector("nuts")))
        return (yield from from_peaks(posterior, peaks, rng, job, job.sampler, self.program(job)))

    def log_density(self, problem: Problem, precision: str) -> LogDensity:
        """For other people's samplers."""
        return LogDensity(*self.coordinates(problem, set_up(problem)), precision)

    def mode(self, problem: Problem, with_prior: bool, rng: np.random.Generator) -> Pipeline[Mode]:
        """Of the posterior of the values, or of the likelihood."""
        setup = set_up(problem, flat=not with_prior)
        return find_mode(replace(setup.posterior, jacobian=False), self.starts(problem, setup, rng), rng)

    def batch_sizes(self, problems: Sequence[Problem]) -> dict[str, int]:
        """The shape that a batch's data sets are filled up to, so that they share their programs."""
        levels = {name: max(len(problem.effects[name].levels) for problem in problems) for name in problems[0].effects}
        return levels | {"rows": max(problem.count for problem in problems)}

    def pipeline(
        self, problem: Problem, job: Job, index: int = 0, sizes: Mapping[str, int] | None = None
    ) -> Pipeline[Run]:
        """A whole fit. In a batch, `index` is the data set's place, and `sizes` the shape that all are filled up to."""
        setup = self.coordinates(problem, set_up(problem, sizes=sizes))
        if sizes is None:
            rows = for_device(self.condensed(on_host(setup.posterior.rows), job))
            setup = setup._replace(posterior=replace(setup.posterior, rows=rows))
        job.settings.require_memory(setup.posterior.size + (problem.count if job.keep_latent else 0))
        run = yield from self.run(problem, setup, random_stream(job.seed, index), job)
        if "log_evidence" in run.report:
            run.report["log_evidence"] += setup.posterior.missing_constant()
        # JAX sorts a dict's keys, and a batch fills up the groups and rows.
        order = [name for name in [*problem.labels, LATENT] if name in run.draws]
        counts = {name: len(effects.levels) for name, effects in problem.effects.items()} | {LATENT: problem.count}
        draws = {name: run.draws[name][:, :, : counts[name]] if name in counts else run.draws[name] for name in order}
        if matrices := [site for site in setup.posterior.sites if site.prior_on == "root"]:
            wholes = {site.name: np.asarray(site.whole(draws[site.name])) for site in matrices}
            tables = run.tables and run.tables | diagnose_each(wholes)
            return Run(draws | wholes, run.stats, run.report | {"structured": list(wholes)}, tables)
        return run._replace(draws=draws)


def serves(run: Run, settings: Settings) -> bool:
    """Whether there is no call for another sampler."""
    return not run.report.get("problems") and (has_mixed(run.diagnostics()) or not settings.can_be_judged)


def _automatic(
    posterior: Posterior, starts: np.ndarray, rng: np.random.Generator, job: Job, simple: bool
) -> Pipeline[Run]:
    """The tuned sampler, and another where its mixture does not serve."""
    climber = cheapest_climber(posterior, posterior.size, job.precision)
    yield next(evaluate(posterior, starts))._replace(ahead=True)
    peaks = yield from find_peaks(posterior, starts, rng, climber)
    first = yield from tuned(posterior, peaks, rng, job.settings, simple, climber)
    if first is not None and serves(first, job.settings):
        return first
    if posterior.size <= MOST_FOR_POPULATION:
        centres = np.array([peak.x for peak in peaks if peak.value > peaks[0].value - HOPELESS])
        second = yield from run_population(posterior, centres, rng, job.settings, True)
    else:
        second = (yield from from_peaks(posterior, peaks, rng, job, "nuts", WholeVector("nuts"))).diagnosed()
    return better_run(first, second)


def better_run(first: Run | None, second: Run) -> Run:
    """Of a run that did not serve, and the one that followed it."""
    if first is None or has_mixed(second.diagnostics()):
        return second
    return max(first, second, key=lambda run: smallest_ess(run.diagnostics()))
