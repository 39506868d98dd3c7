"""Chains of a kernel on a posterior, started round its modes."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from .. import kernels
from ..numerics import PyTree, Values
from ..runtime import Pipeline
from ..samplers import Program, Run, Target, run_chains
from ..samplers.tuned import Peak, dispersed_starts
from ._job import Job
from ._posterior import Posterior

_WIDEST = 1e3  # a plateau has no curvature, and a kernel starts as if it had this width
_APART = 100  # a squared distance, in standard deviations, that a local kernel seldom crosses
_MATTERS = 4  # a region whose log mass is within this of the first's


@dataclass(frozen=True)
class WholeVector:
    """NUTS or a random walk on all of x. `shared` is the posterior and a covariance to start from."""

    sampler: str

    def kernel(self, shared: tuple[Posterior, Array]) -> kernels.Kernel:
        posterior, covariance = shared

        def log_density(position: Values) -> Array:
            return posterior.log_density(position["x"])

        if self.sampler == "nuts":
            return kernels.nuts(log_density, covariance=covariance, target_acceptance=0.9)
        return kernels.random_walk(log_density, covariance=covariance * 2.38**2 / posterior.size)

    def start(self, shared: tuple[Posterior, Array], x: Array) -> Values:
        return {"x": x}

    def keep(self, shared: tuple[Posterior, Array], position: Values) -> Values:
        return shared[0].stored(position["x"])


class BySites:
    """The start and the record of a program that moves the sites' coordinates. `shared[0]` is the posterior."""

    def start(self, shared: tuple[Posterior, PyTree], x: Array) -> Values:
        return shared[0].coordinates(x)[0]

    def keep(self, shared: tuple[Posterior, PyTree], position: Values) -> Values:
        return shared[0].values(position)


def _has_distant_rival(peaks: list[Peak]) -> bool:
    def log_mass(peak: Peak) -> float:
        return peak.value + np.log(np.minimum(np.linalg.norm(peak.root, axis=0), 1)).sum()

    best = peaks[0]
    return any(best.squared_distance(p.x) > _APART and log_mass(p) > log_mass(best) - _MATTERS for p in peaks[1:])


def from_peaks(
    posterior: Target, peaks: list[Peak], rng: np.random.Generator, job: Job, sampler: str, program: Program
) -> Pipeline[Run]:
    """Chains of the named sampler's program. It is handed the posterior, and the covariance at the best peak."""
    starts = yield from dispersed_starts(posterior, peaks, job.settings.chains, rng)
    root = peaks[0].root * np.minimum(1, _WIDEST / np.linalg.norm(peaks[0].root, axis=0))
    together = sampler != "nuts"  # a tree would wait for its neighbours' longest
    run = yield from run_chains(
        program, (posterior, root @ root.T), starts, rng, job.settings, together, job.pace(sampler)
    )
    run.report["sampler"] = sampler
    if _has_distant_rival(peaks):
        run.report["problems"] = [
            f"The posterior has a second region far from the first, and {sampler} may not visit them in due "
            "share. Use sampler='auto', or tighten the priors, above all that of gamma if the model has it."
        ]
    return run
