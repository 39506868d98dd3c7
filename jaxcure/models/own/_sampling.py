"""Which sampler serves a user's own model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import jax
import numpy as np
from jax import Array, lax

from ... import kernels
from ..._plain import Plain
from ...numerics import PyTree, Values
from ...posterior import (
    MOST_FOR_POPULATION,
    Job,
    LogDensity,
    Mode,
    Posterior,
    Problem,
    Sampling,
    WholeVector,
    better_run,
    from_peaks,
    serves,
)
from ...runtime import Call, Engine, Pipeline, random_stream
from ...samplers import Run, run_chains, run_population
from ...samplers.tuned import HOPELESS, by_gradient, tuned
from ._posterior import OwnPosterior
from ._problem import OwnProblem
from ._search import Terrain, explored, starting_points, summits
from ._tracing import Joint, users_code

_MOST_FOR_TUNED, _MOST_TO_CLIMB = 60, 120  # parameters. Nothing is known of the model, so NUTS takes over early.
_NUMBERS_AT_ONCE = 2**20
_FIRST_VARIANCE = 0.1
_NEAR = 3.0  # the furthest that a chain starts from the centre, in any coordinate


@dataclass(frozen=True)
class _Chains:
    """NUTS or a random walk on x."""

    sampler: str

    def kernel(self, shared: tuple[OwnPosterior, Array]) -> kernels.Kernel:
        return WholeVector(self.sampler).kernel(cast(tuple[Posterior, Array], shared))

    def start(self, shared: PyTree, x: Array) -> Values:
        return {"x": x}

    def keep(self, shared: PyTree, position: Values) -> Values:
        return position


def _values(posterior: OwnPosterior, x: Array) -> Values:
    return lax.map(posterior.constrain, x, batch_size=max(_NUMBERS_AT_ONCE // posterior.row_count // 16, 1))


def _at_mode(posterior: OwnPosterior, x: Array) -> tuple[Joint, Values]:
    def latent(x: Array) -> Values:
        return {name: posterior.constrain(x)[name] for name in posterior.shapes}

    return posterior.at(x), jax.jacfwd(latent)(x)


def _has_gradient(posterior: OwnPosterior) -> bool:
    """A while loop or a callback may have none."""
    if posterior.joint.uses("while", "pure_callback", "io_callback"):
        try:
            with users_code(posterior.joint.jaxpr.invars[0].aval.dtype == np.float64):  # type: ignore[attr-defined]
                jax.eval_shape(jax.grad(posterior.log_density), posterior.centre)
        except (ValueError, TypeError, NotImplementedError):
            return False
    return True


def _by_chains(terrain: Terrain, rng: np.random.Generator, job: Job, sampler: str) -> Pipeline[Run]:
    posterior, program = terrain.posterior, _Chains(sampler)
    if terrain.is_smooth:
        return (yield from from_peaks(posterior, terrain.peaks, rng, job, sampler, program))
    reach = np.abs(terrain.starts).max(1)
    near = terrain.starts[np.argsort(np.maximum(reach, _NEAR), kind="stable")]
    starts, shared = np.resize(near, (job.settings.chains, posterior.size)), (posterior, _FIRST_VARIANCE)
    run = yield from run_chains(program, shared, starts, rng, job.settings, sampler != "nuts", job.pace(sampler))
    run.report["sampler"] = sampler
    return run


def _by_population(terrain: Terrain, rng: np.random.Generator, job: Job) -> Pipeline[Run]:
    """Around each mode that may matter, and around the prior's centre, as a mode may lie far from the mass."""
    modes = [peak.x for peak in terrain.peaks if peak.value > terrain.peaks[0].value - HOPELESS]
    centres = np.array([*modes[:1], terrain.starts[0], *modes[1:], *modes])
    return run_population(terrain.posterior, centres, rng, job.settings, job.choose_stride)


def _automatic(terrain: Terrain, rng: np.random.Generator, job: Job, has_gradient: bool) -> Pipeline[Run]:
    posterior, first = terrain.posterior, None
    if terrain.is_smooth and posterior.size <= _MOST_FOR_TUNED:
        first = yield from tuned(posterior, terrain.peaks, rng, job.settings, False, by_gradient)
        if first is not None and serves(first, job.settings):
            return first
    if posterior.size <= MOST_FOR_POPULATION or not has_gradient:
        return better_run(first, (yield from _by_population(terrain, rng, job)))
    return better_run(first, (yield from _by_chains(terrain, rng, job, "nuts")).diagnosed())


class OwnSampling(Sampling):
    """For an `OwnProblem`."""

    def batch_sizes(self, problems: Sequence[Problem]) -> dict[str, int]:
        """Rows are added only if that changes nothing in the others."""
        ordered = sorted(cast(Sequence[OwnProblem], problems), key=lambda problem: problem.count)
        most, tried = ordered[-1].count, (ordered[0], ordered[len(ordered) // 2])
        differ = ordered[0].count < most
        return {"own rows": most} if differ and all(problem.can_be_filled_up(most) for problem in tried) else {}

    def log_density(self, problem: Problem, precision: str) -> LogDensity:
        """In the model's own unconstrained coordinates."""
        posterior, draw = cast(OwnProblem, problem).posterior(precision)
        starts, _ = Engine(precision).run(starting_points(posterior, draw, random_stream(0)))
        return LogDensity(posterior, starts[0], precision)

    def mode(self, problem: Problem, with_prior: bool, rng: np.random.Generator) -> Pipeline[Mode]:
        """Within the priors' supports, also for the likelihood."""
        posterior, draw = cast(OwnProblem, problem).posterior("float64")
        if not _has_gradient(posterior):
            raise ValueError("mode needs a gradient, which this model does not have. Use fit.")
        posterior = replace(posterior, of="values" if with_prior else "likelihood")
        starts, _ = yield from starting_points(posterior, draw, rng)
        best = (yield from summits(posterior, starts[:8], digits=12))[0]
        joint, slopes = yield Call(_at_mode, posterior, best.x[None])
        root = best.root if best.regular else np.full_like(best.root, np.nan)
        errors = {name: np.linalg.norm(slopes[name][0] @ root, axis=-1) for name in posterior.shapes}
        return Mode(
            {name: joint.values[name][0] for name in errors}, errors, float(joint.log_likelihood[0]), best.regular
        )

    def pipeline(
        self, problem: Problem, job: Job, index: int = 0, sizes: Mapping[str, int] | None = None
    ) -> Pipeline[Run]:
        """A whole fit."""
        own, rng = cast(OwnProblem, problem), random_stream(job.seed, index)
        posterior, draw = own.posterior(job.precision, (sizes or {}).get("own rows"))
        job.settings.require_memory(problem.size)
        if not (has_gradient := _has_gradient(posterior)) and job.sampler == "nuts":
            raise ValueError("sampler='nuts' needs a gradient, which this model does not have. Use sampler='auto'.")
        terrain = yield from explored(posterior, draw, rng, has_gradient and posterior.size <= _MOST_TO_CLIMB)
        if job.sampler == "auto":
            run = yield from _automatic(terrain, rng, job, has_gradient)
        elif job.sampler == "population":
            run = yield from _by_population(terrain, rng, job)
        else:
            run = yield from _by_chains(terrain, rng, job, job.sampler)
        values = yield Call(_values, terrain.posterior, run.draws["x"])
        report: Plain = run.report | {
            "structured": [name for name in values if name in problem.incidental or problem.axes[name]]
        }
        if own.survey.improper:
            report = {name: value for name, value in report.items() if not name.startswith("log_evidence")}
        elif "log_evidence" in report:
            report["log_evidence"] += float(np.log(terrain.posterior.scale).sum())
        return Run({name: values[name] for name in own.survey.declared}, run.stats, report)
