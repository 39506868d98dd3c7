"""What a model tells the samplers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arguments import one_of
from ..effects import Grouping, Mixed, Predictor
from ..numerics import HostValues, for_device, on_host
from ..posterior import Job, LogDensity, Mode, Parameterised, Posterior, Problem, Setup, find_mode, set_up
from ..runtime import Call, Engine, Run
from ..samplers import Program
from ._programs import WholeVector

LATENT = "N"  # the draws of each row's latent variable, if they are kept


class Prepared(NamedTuple):
    """A posterior, with points from which to seek its modes, the typical one first."""

    target: Parameterised
    starts: np.ndarray
    spread: np.ndarray  # about how wide the prior is in each coordinate
    mixed: Mixed | None = None
    has_gradient: bool = True


class Sampling:
    """Hints for the samplers. These serve any model that declares its parameters; one that knows better overrides."""

    names: tuple[str, ...] = ("auto", "population", "nuts", "random_walk")
    groupings: tuple[Grouping, ...] = ()
    predictor: Predictor | None = None  # if IWLS serves it, and it holds all the effects as intercepts
    is_concave = False  # whether the log-density is known to be, as a function of the coefficients
    is_familiar = True  # whether x is about as wide as the prior, and the posterior has no funnel

    def check(self, job: Job) -> None:
        one_of("sampler", job.sampler, self.names)
        if job.keep_latent and not self.has_latent(job):
            raise ValueError("keep_latent needs a cure model and sampler='exchange': other samplers sum the counts out")

    def has_latent(self, job: Job) -> bool:
        """Whether the job's sampler draws a latent variable for each row."""
        return False

    def afterwards(self) -> list[Call]:
        """Calls that a fit makes after sampling, which can be compiled meanwhile."""
        return []

    def coordinates(self, problem: Problem, setup: Setup) -> Setup:
        """The same posterior, in the coordinates that suit samplers best."""
        return setup

    def condensed(self, rows: HostValues, job: Job) -> HostValues:
        """Rows with the same weighted log-likelihood, that cost less."""
        return rows

    def starts(self, setup: Setup, rng: np.random.Generator) -> np.ndarray:
        """Values of x from which to seek modes: the typical one, and three that are further and further from it."""
        return setup.start + np.array([0, 0.3, 0.6, 0.6])[:, None] * rng.standard_normal((4, len(setup.start)))

    def program(self, sampler: str, job: Job) -> Program:
        return WholeVector(sampler)

    def batch_sizes(self, problems: Sequence[Problem]) -> dict[str, int]:
        """The shape that a batch's data sets are filled up to, so that they share their programs."""
        levels = {name: max(len(problem.effects[name].levels) for problem in problems) for name in problems[0].effects}
        return levels | {"rows": max(problem.count for problem in problems)}

    def prepared(
        self, engine: Engine, problem: Problem, job: Job, sizes: Mapping[str, int] | None, rng: np.random.Generator
    ) -> Prepared:
        """The posterior to sample. In a batch, `sizes` is the shape that all are filled up to."""
        setup = self.coordinates(problem, set_up(problem, sizes=sizes))
        posterior, mixed = setup.posterior, None
        if sizes is None:
            posterior = replace(posterior, rows=for_device(self.condensed(on_host(posterior.rows), job)))
        if self.groupings:
            mixed = Mixed(
                engine, problem, posterior, setup.start, self.groupings, self.predictor, job.settings.chains, rng
            )
        return Prepared(posterior, self.starts(setup, rng), np.ones(posterior.size), mixed)

    def finished(self, problem: Problem, target: Parameterised, run: Run) -> Run:
        """The run in the problem's own terms: JAX sorts a dict's keys, and a batch fills up the groups and rows."""
        assert isinstance(target, Posterior)
        counts = {name: len(effects.levels) for name, effects in problem.effects.items()} | {LATENT: problem.count}
        order = [name for name in [*problem.labels, LATENT] if name in run.draws]
        draws = {name: run.draws[name][:, :, : counts[name]] if name in counts else run.draws[name] for name in order}
        report = dict(run.report)
        if "log_evidence" in report:
            report["log_evidence"] += target.missing_constant()
        if matrices := [site for site in target.sites if site.prior_on == "root"]:
            draws |= {site.name: np.asarray(site.whole(draws[site.name])) for site in matrices}
            report["structured"] = [site.name for site in matrices]
        return Run(draws, run.stats, report)

    def log_density(self, problem: Problem, precision: str) -> LogDensity:
        return LogDensity(*self.coordinates(problem, set_up(problem)), precision)

    def mode(self, problem: Problem, with_prior: bool, rng: np.random.Generator) -> Mode:
        """The mode of the posterior of the values, or of the likelihood."""
        setup, engine = set_up(problem, flat=not with_prior), Engine(user_code=problem.runs_user_code)
        return find_mode(engine, setup.posterior, self.starts(setup, rng), np.ones(len(setup.start)), with_prior)
