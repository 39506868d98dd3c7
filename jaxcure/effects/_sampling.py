"""The samplers of a model whose predictors hold effects."""

from dataclasses import dataclass

import numpy as np

from .. import kernels
from ..numerics import HALF_LOG_2PI, PyTree
from ..posterior import BySites, Job, Posterior, Problem, Sampling, Setup, WholeVector, better_run, serves
from ..runtime import Pipeline
from ..samplers import Program, Run, run_chains, run_population
from ._by_groups import by_groups
from ._conditional import Elimination
from ._grouping import Grouping
from ._moves import Geometry, effect_moves, geometry_of
from ._one_block import MOST_NOISE, Matched, every_peak, first_mixture, matched, one_block, worth_a_trial
from ._parabolas import AtEffects, AtPredictor, Expansion
from ._predictor import Predictor, iwls_move

_ROWS_THAT_FILL_A_CORE = 5000  # with more, chains gain nothing from going under one vmap
# Past these, NUTS costs less: parameters besides the effects, and effects that are factorised whole.
_MOST_BESIDES, _MOST_FACTORISED = 60, 100
_START_SPREAD, _FIRST_VARIANCE = 0.5, 0.1  # in the whitened coordinates, as there is no joint mode to start from


def walk_of(posterior: Posterior, names: list[str]) -> dict[str, kernels.Kernel]:
    """One random walk for these sites, if there are any."""
    if not names:
        return {}
    spread, support = 4 / posterior.row_count, posterior.supports()
    return {"_".join(names): kernels.random_walk(posterior.log_joint, names, covariance=spread, support=support)}


@dataclass(frozen=True)
class Sweep(BySites):
    """Metropolis within Gibbs: the other parameters by `sampler`, and then each factor's effects.

    With random intercepts, `shared[1]` is their `Geometry`.
    """

    predictor: Predictor
    sampler: str

    def other_moves(self, posterior: Posterior) -> dict[str, kernels.Kernel]:
        """For all but the effects and their standard deviations."""
        theirs = {name for grouping in self.predictor.groupings for name in (grouping.effects, grouping.sd)}
        names, own = [site.name for site in posterior.sites if site.name not in theirs], self.predictor.coefficients
        if self.sampler == "iwls" and own in names:
            names.remove(own)
            return {own: iwls_move(self.predictor, posterior, posterior.site(own))} | walk_of(posterior, names)
        return walk_of(posterior, names)

    def kernel(self, shared: tuple[Posterior, Geometry]) -> kernels.Kernel:
        """The whole sweep."""
        posterior, geometry = shared
        return kernels.compose(**self.other_moves(posterior), **effect_moves(self.predictor, posterior, geometry))


def _from_anywhere(
    setup: Setup, rng: np.random.Generator, job: Job, sampler: str, program: Program, extra: PyTree
) -> Pipeline[Run]:
    posterior, settings = setup.posterior, job.settings
    starts = setup.start + rng.uniform(-_START_SPREAD, _START_SPREAD, (settings.chains, posterior.size))
    together = sampler != "nuts" and posterior.row_count < _ROWS_THAT_FILL_A_CORE
    run = yield from run_chains(program, (posterior, extra), starts, rng, settings, together, job.pace(sampler))
    run.report["sampler"] = sampler
    return run


class EffectsSampling(Sampling):
    """For any likelihood that adds the effects of these groupings to its predictors by `plus_effects`."""

    def __init__(self, groupings: tuple[Grouping, ...]) -> None:
        self.groupings = groupings

    def expansion(self, problem: Problem, posterior: Posterior) -> Expansion:
        """Where the parabolas touch at first."""
        return AtEffects.first(self.groupings, problem, posterior)

    def _elimination(self, problem: Problem, posterior: Posterior) -> Elimination:
        return Elimination.of(self.groupings, problem.rows, {site.name: site.size for site in posterior.effects})

    def _matched(self, problem: Problem, setup: Setup, rng: np.random.Generator, job: Job) -> Pipeline[Matched]:
        nested = self._elimination(problem, setup.posterior).nested
        return matched(setup, self.expansion(problem, setup.posterior), nested, rng, job)

    def run(self, problem: Problem, setup: Setup, rng: np.random.Generator, job: Job) -> Pipeline[Run]:
        """The job's sampler."""
        if not self.groupings:
            return (yield from super().run(problem, setup, rng, job))
        if job.sampler == "population":
            return (yield from self._by_population(problem, setup, rng, job))
        if job.sampler == "nuts":
            return (yield from _from_anywhere(setup, rng, job, "nuts", WholeVector("nuts"), _FIRST_VARIANCE))
        return (yield from self.by_structure(problem, setup, rng, job))

    def _by_population(self, problem: Problem, setup: Setup, rng: np.random.Generator, job: Job) -> Pipeline[Run]:
        """Its walkers carry the effects as noise."""
        posterior = setup.posterior
        if len(posterior.effects) == len(posterior.sites):
            run = yield from run_population(posterior, setup.start[None], rng, job.settings, job.choose_stride)
            run.report["log_evidence"] -= posterior.size * HALF_LOG_2PI  # as noise, the effects bring their own
            return run
        found = yield from self._matched(problem, setup, rng, job)
        return (yield from run_population(found.target, found.peak.x[None], rng, job.settings, job.choose_stride))

    def by_structure(self, problem: Problem, setup: Setup, rng: np.random.Generator, job: Job) -> Pipeline[Run]:
        """All in one proposal where that serves, else group by group, and else by NUTS."""
        posterior, sizes = setup.posterior, [site.size for site in setup.posterior.effects]
        dense = self._elimination(problem, posterior).dense
        if not 0 < posterior.size - sum(sizes) <= _MOST_BESIDES or dense > _MOST_FACTORISED:
            return (yield from _from_anywhere(setup, rng, job, "nuts", WholeVector("nuts"), _FIRST_VARIANCE))
        found = yield from self._matched(problem, setup, rng, job)
        peaks = yield from every_peak(found, self.starts(problem, setup, rng)[1:], rng, job)
        is_promising = found.noise < MOST_NOISE and worth_a_trial(job, posterior.size, sizes, dense)
        if is_promising and (run := (yield from one_block(found, peaks, rng, job))):
            return run
        run = yield from by_groups(found.target, (yield from first_mixture(found, peaks, job)), rng, job)
        if run and (job.sampler != "auto" or serves(run := run.diagnosed(), job.settings)):
            return run
        last = yield from _from_anywhere(setup, rng, job, "nuts", WholeVector("nuts"), _FIRST_VARIANCE)
        return better_run(run, last.diagnosed())


class PredictorSampling(EffectsSampling):
    """Adds IWLS, which random intercepts use too if the predictor has its working values."""

    def __init__(self, predictor: Predictor) -> None:
        super().__init__(predictor.groupings)
        self.predictor, self.names = predictor, (*Sampling.names, "iwls")

    def sweep(self, sampler: str) -> Program:
        """The program of a sampler that moves a block at a time."""
        return Sweep(self.predictor, sampler)

    def program(self, job: Job) -> Program:
        """Without effects, NUTS and the random walk move everything at once."""
        return super().program(job) if job.sampler in Sampling.names else self.sweep(job.sampler)

    def fills_a_core(self, problem: Problem, job: Job) -> bool:
        """A sweep does not, so `auto` does only where it tries one block."""
        if problem.effects and job.sampler == "auto" and self.predictor.has_working:
            sizes = {name: len(effects.levels) for name, effects in problem.effects.items()}
            dense = Elimination.of(self.groupings, problem.rows, sizes).dense
            return worth_a_trial(job, problem.size, list(sizes.values()), dense)
        return super().fills_a_core(problem, job)

    def expansion(self, problem: Problem, posterior: Posterior) -> Expansion:
        """At the predictor, whose parabolas need no differences."""
        if self.predictor.has_working:
            return AtPredictor.first(self.predictor, posterior)
        return super().expansion(problem, posterior)

    def by_structure(self, problem: Problem, setup: Setup, rng: np.random.Generator, job: Job) -> Pipeline[Run]:
        """All in one proposal where that serves, and otherwise by a sweep, whose cost is linear in every factor.

        A sweep is slow to pass variance between nested factors, so those are first tried group by group.
        """
        if not self.predictor.has_working:
            return (yield from super().by_structure(problem, setup, rng, job))
        posterior, sampler = setup.posterior, "iwls" if job.sampler == "auto" else job.sampler
        nested, dense = self._elimination(problem, posterior)
        if worth_a_trial(job, posterior.size, [site.size for site in posterior.effects], dense):
            found = yield from self._matched(problem, setup, rng, job)
            if found.noise < MOST_NOISE or nested:
                starts = setup.start[: len(found.peak.x)] + rng.uniform(-2, 2, (2, len(found.peak.x)))
                peaks = yield from every_peak(found, starts, rng, job)
            if found.noise < MOST_NOISE and (run := (yield from one_block(found, peaks, rng, job))):
                return run
            if nested:
                run = yield from by_groups(found.target, (yield from first_mixture(found, peaks, job)), rng, job)
                if run and serves(run := run.diagnosed(), job.settings):
                    return run
        geometry = geometry_of(self.predictor, posterior)
        return (yield from _from_anywhere(setup, rng, job, sampler, self.sweep(sampler), geometry))
