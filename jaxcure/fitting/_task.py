"""A problem made ready for the samplers, with the hints that its model gives them."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arguments import listed, one_of
from .._plain import Plain
from ..effects import Grouping, Mixed, Predictor, has_marginal
from ..numerics import HostValues, for_device, on_host, split_up
from ..posterior import Job, LogDensity, Mode, Parameterised, Posterior, Problem, Setup, find_mode, placed, set_up
from ..runtime import (
    AutoResult,
    Call,
    Engine,
    Optimisation,
    Peak,
    Run,
    Start,
    densities_at,
    find_peaks,
    random_key_data,
    random_stream,
)
from ..samplers import KernelProgram
from ._forerunner import Forerunner
from ._programs import WholeVector

LATENT = "N"  # the draws of each row's latent variable, if they are kept
_MOST_TO_CLIMB = 120  # parameters. With more, warm-up finds the scales for less.
_MOST_CLIMBS, _MOST_GIVEN_CLIMBS = 11, 16


class Prepared(NamedTuple):
    """A posterior, with points from which to seek its modes, the typical one first."""

    target: Parameterised
    starts: np.ndarray
    spread: np.ndarray  # about how wide the prior is in each coordinate
    mixed: Mixed | None = None
    has_gradient: bool = True
    has_counts: bool = False  # whether some of x stands for whole numbers, so that the density is a staircase


class Sampling:
    """What a model tells the samplers: which apply, good coordinates, and where to start.

    These defaults serve any model that declares its parameters. A model that knows better overrides them.
    """

    names: tuple[str, ...] = ("auto", "population", "nuts", "random_walk")
    groupings: tuple[Grouping, ...] = ()
    predictor: Predictor | None = None  # if IWLS serves it, and it holds all the effects as intercepts
    is_concave = False  # whether the log-density is known to be, as a function of the coefficients
    is_familiar = True  # whether x is about as wide as the prior, and the posterior has no funnel

    def check(self, job: Job) -> None:
        if job.make_kernel is None:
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

    def program(self, sampler: str, job: Job) -> KernelProgram:
        return WholeVector(sampler)

    def batch_sizes(self, problems: Sequence[Problem]) -> dict[str, int]:
        """The shape that a batch's data sets are padded to, so that they share their programs."""
        groups = problems[0].group_effects
        levels = {name: max(len(problem.effects[name].levels) for problem in problems) for name in groups}
        return levels | {"rows": max(len(problem.all_rows["weight"]) for problem in problems)}

    def prepared(
        self, engine: Engine, problem: Problem, job: Job, sizes: Mapping[str, int] | None, rng: np.random.Generator
    ) -> Prepared:
        """The posterior to sample. In a batch, `sizes` is the shape that all are padded to."""
        setup = self.coordinates(problem, set_up(problem, sizes=sizes))
        posterior, mixed = setup.posterior, None
        if sizes is None:
            posterior = replace(posterior, rows=for_device(self.condensed(on_host(posterior.rows), job)))
        if has_marginal(problem):
            mixed = Mixed(
                engine, problem, posterior, setup.start, self.groupings, self.predictor, job.settings.chains, rng
            )
        return Prepared(posterior, self.starts(setup, rng), np.ones(posterior.size), mixed)

    def placed(self, task: "Task", x: np.ndarray, given: HostValues) -> np.ndarray:
        """Each row of x, moved to the given values, in which NaN means any. It is NaN where none would do."""
        target = task.target
        assert isinstance(target, Posterior)
        filled = {name: np.full((len(x), *target.site(name).shape), np.nan) for name in given}
        for name, values in given.items():  # a batch pads the groups
            filled[name][tuple(map(slice, values.shape))] = values
        return np.asarray(
            task.engine.call(Call(placed, target, (filled, x), together=True, optimisation=Optimisation.NONE))
        )

    def finished(self, task: "Task", run: Run) -> Run:
        """The run as a fit stores it: with the parameters in their order, and without the padding of a batch."""
        problem, target = task.problem, task.target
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
        return run._replace(draws=draws, report=report)

    def log_density(self, problem: Problem, precision: str) -> LogDensity:
        return LogDensity(*self.coordinates(problem, set_up(problem)), precision)

    def mode(self, problem: Problem, with_prior: bool, rng: np.random.Generator) -> Mode:
        """The mode of the posterior of the values, or of the likelihood."""
        setup = set_up(problem, flat=not with_prior)
        engine = Engine(user_code=problem.runs_user_code)
        return find_mode(engine, setup.posterior, self.starts(setup, rng), np.ones(len(setup.start)), with_prior)


class Task:
    """A problem with all that samplers need: its posterior as the `target`, the starts, and random streams.

    In a batch, `index` is the data set's position, and `sizes` is the shape to which all are padded. With an `earlier`
    run of this same task, the sampler goes on from where that one ended.
    """

    def __init__(
        self,
        engine: Engine,
        sampling: Sampling,
        problem: Problem,
        job: Job,
        index: int = 0,
        sizes: Mapping[str, int] | None = None,
        earlier: Run | None = None,
    ) -> None:
        self.sampling, self.problem, self.job, self._index, self._sizes = sampling, problem, job, index, sizes
        self.last_state = earlier.last_state if earlier else ()
        self.first_draw = next(iter(earlier.draws.values())).shape[1] if earlier else 0
        self._given = list(map(problem.starting_values, job.init))
        self.engine = engine.changed(width=1, checkpoint=None)  # for work on this data set alone
        job.settings.require_memory(problem.size + (problem.count if job.keep_latent else 0))
        prepared = sampling.prepared(self.engine, problem, job, sizes, random_stream(job.seed, index))
        self.target, starts, self.spread, self.mixed, self.has_gradient, self.has_counts = prepared
        self.starts = starts[:_MOST_CLIMBS]
        self.size = len(self.spread)
        self.scale = np.minimum(self.spread, 1)  # a first guess of the posterior's width
        self.result: AutoResult | None = None  # the default sampler's, once it has run
        self.modes: list[Peak] = []  # those that it found
        self.forerunner: Forerunner | None = None  # a fit of nearly the same data, whose proposal may serve
        self.seconds = 0.0  # its share of the time that the samplers took, but for compilation
        if job.sampler == "nuts" and not self.has_gradient:
            raise ValueError("sampler='nuts' needs a gradient, which this model does not have. Use sampler='auto'.")
        if self.has_given_starts:
            given = self.as_given(np.tile(starts[0], (len(self._given), 1)))
            self.starts = np.vstack([starts[0], np.unique(given, axis=0)[:_MOST_GIVEN_CLIMBS], self.starts[1:]])

    @property
    def has_given_starts(self) -> bool:
        return any(self._given)

    def as_given(self, x: np.ndarray) -> np.ndarray:
        """A start for each chain, moved to the values of `init`. If that leaves the support, other starts are tried."""
        starts = [self._given[i % len(self._given)] for i in range(len(x))]
        blank = {name: np.full_like(value, np.nan) for start in self._given for name, value in start.items()}
        given = {name: np.array([start.get(name, blank[name]) for start in starts]) for name in blank}
        found, is_outside = x, np.ones(len(x), bool)
        for others in [x, *self.starts]:
            found = np.where(is_outside[:, None], self.sampling.placed(self, np.resize(others, x.shape), given), found)
            is_outside = ~np.isfinite(found).all(1)
            if not is_outside.all():
                is_outside[~is_outside] = ~np.isfinite(densities_at(self.engine, self.target, found[~is_outside]))
            if not is_outside.any():
                return found
        parts = split_up(found[is_outside.argmax()], self.target.shapes)
        named = [name for name in given if not np.isfinite(parts.get(name, 0)).all()] or list(given)
        raise ValueError(
            f"the posterior has no density at the init of {listed(named, 6)}. Start inside the priors' supports, not "
            "on an edge, and where the data are possible."
        )

    def origin(self) -> Plain:
        """The arguments that make this same task again."""
        return {"index": self._index, "sizes": self._sizes and dict(self._sizes)}

    def stream(self, sampler: str) -> np.random.Generator:
        """A sampler's random numbers. They do not depend on which samplers ran before it."""
        return random_stream(self.job.seed, self._index, zlib.crc32(sampler.encode()))

    def start(self, sampler: str) -> Start:
        """Where the default sampler begins. Group effects are then noise."""
        key_data = random_key_data(self.stream(sampler))
        if not self.mixed:
            return Start(self.target, self.starts, self.scale, key_data)
        target, peak, _ = self.mixed.matched
        points = np.vstack([peak.x, self.starts[1:, : len(peak.x)]])
        return Start(target, points, self.scale[: len(peak.x)], key_data)

    @cached_property
    def peaks(self) -> list[Peak]:
        """The ends of climbs by gradients, highest first. With group effects, the joint mode would have sd = 0."""
        if self.mixed or not self.has_gradient or self.size > _MOST_TO_CLIMB:
            return []
        return find_peaks(self.engine, self.target, self.starts, self.scale)
