"""A problem made ready for the samplers, with the hints that its model gives them."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arguments import one_of
from ..effects import Grouping, Mixed, Predictor
from ..numerics import HostValues, for_device, on_host
from ..posterior import Job, LogDensity, Mode, Parameterised, Posterior, Problem, Setup, find_mode, set_up
from ..runtime import Engine, Peak, Run, Start, find_peaks, key_words, random_stream
from ..samplers import Program
from ._programs import WholeVector

LATENT = "N"  # the draws of each row's latent variable, if they are kept
_MOST_TO_CLIMB = 120  # parameters. With more, warm-up finds the scales for less.
_MOST_CLIMBS = 11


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


class Task:
    """A problem, ready to be sampled. In a batch, `index` is its place, and `sizes` the shape that all fill."""

    def __init__(
        self,
        engine: Engine,
        sampling: Sampling,
        problem: Problem,
        job: Job,
        index: int = 0,
        sizes: Mapping[str, int] | None = None,
    ) -> None:
        self.sampling, self.problem, self.job, self._index = sampling, problem, job, index
        self.engine = engine.changed(width=1, journal=None)  # for work on this data set alone
        job.settings.require_memory(problem.size + (problem.count if job.keep_latent else 0))
        prepared = sampling.prepared(self.engine, problem, job, sizes, random_stream(job.seed, index))
        self.target, self.starts, self.spread, self.mixed, self.has_gradient = prepared
        self.size = len(self.spread)
        self.scale = np.minimum(self.spread, 1)  # a first guess of the posterior's width
        self.modes: list[Peak] = []  # those that the default sampler found, once it has run
        if job.sampler == "nuts" and not self.has_gradient:
            raise ValueError("sampler='nuts' needs a gradient, which this model does not have. Use sampler='auto'.")

    def stream(self, sampler: str) -> np.random.Generator:
        """A sampler's random numbers. They do not depend on which samplers ran before it."""
        return random_stream(self.job.seed, self._index, zlib.crc32(sampler.encode()))

    def start(self, sampler: str) -> Start:
        """Where the default sampler begins. Group effects are then noise."""
        words = key_words(self.stream(sampler))
        if not self.mixed:
            return Start(self.target, self.starts[:_MOST_CLIMBS], self.scale, words)
        target, peak, _ = self.mixed.matched
        points = np.vstack([peak.x, self.starts[1:_MOST_CLIMBS, : len(peak.x)]])
        return Start(target, points, self.scale[: len(peak.x)], words)

    @cached_property
    def peaks(self) -> list[Peak]:
        """The ends of climbs by gradients, highest first. With group effects, the joint mode would have sd = 0."""
        if self.mixed or not self.has_gradient or self.size > _MOST_TO_CLIMB:
            return []
        return find_peaks(self.engine, self.target, self.starts[:_MOST_CLIMBS], self.scale)
