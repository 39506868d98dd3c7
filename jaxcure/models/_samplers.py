"""The samplers that serve every model, as pipelines from a posterior to its draws."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from jax import Array

from .. import kernels
from .._arguments import whole
from ..sampling._climb import by_gradient
from ..sampling._engine import Pipeline
from ..sampling._peaks import Peak, dispersed_starts, find_peaks
from ..sampling._runner import Run, Settings, run_chains
from ..sampling._sweeps import evaluate
from ..sampling._tuned import cheapest_climber, tuned
from ._posterior import Posterior, Values

_MOST_FOR_INDEPENDENCE = 120


@dataclass(frozen=True)
class Job:
    """What a fit was asked for."""

    settings: Settings
    sampler: str
    seed: int
    precision: str
    keep_latent: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", whole("seed", self.seed, 0))

    def identity(self) -> dict[str, Any]:
        """As one flat dict, to tell whether a checkpoint belongs to it."""
        return asdict(self.settings) | {name: value for name, value in vars(self).items() if name != "settings"}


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
        return shared[0].constrain(position["x"])


class BySites:
    """The start and the record of a program that moves the sites' coordinates. `shared[0]` is the posterior."""

    def start(self, shared: Any, x: Array) -> Values:
        return shared[0].coordinates(x)[0]

    def keep(self, shared: Any, position: Values) -> Values:
        return shared[0].values(position)


def from_peaks(
    posterior: Posterior, peaks: list[Peak], rng: np.random.Generator, job: Job, sampler: str, program: Any = None
) -> Pipeline[Run]:
    """Chains of a program, by default `WholeVector`, started round the modes."""
    starts = yield from dispersed_starts(posterior, peaks, job.settings.chains, rng)
    root = peaks[0].root * np.minimum(1, 1e3 / np.linalg.norm(peaks[0].root, axis=0))
    shared, choose = (posterior, root @ root.T), job.sampler == "auto"
    run = yield from run_chains(
        program or WholeVector(sampler), shared, starts, rng, job.settings, sampler != "nuts", choose
    )
    run.report["sampler"] = sampler
    if len(peaks) > 1:
        masses = [peak.value + np.log(np.minimum(np.linalg.norm(peak.root, axis=0), 1)).sum() for peak in peaks]
        apart = [np.sum(np.linalg.solve(peaks[0].root, peak.x - peaks[0].x) ** 2) > 100 for peak in peaks]
        if any(far and mass > masses[0] - 4 for far, mass in zip(apart, masses, strict=True)):
            run.report["problems"] = [
                f"The posterior has a second region far from the first, and {sampler} may not visit them in due "
                "share. Use sampler='auto', or tighten the priors, above all that of gamma if the model has it."
            ]
    return run


def sample_posterior(
    posterior: Posterior, starts: np.ndarray, rng: np.random.Generator, job: Job, simple: bool, program: Any = None
) -> Pipeline[Run]:
    """Find the modes and run the job's sampler. `simple` says that the posterior has one smooth mode."""
    independent = job.sampler == "auto" and posterior.size <= _MOST_FOR_INDEPENDENCE
    climber = cheapest_climber(posterior, posterior.size, job.precision) if independent else by_gradient
    if independent:
        yield next(evaluate(posterior, starts))._replace(ahead=True)
    peaks = yield from find_peaks(posterior, starts, rng, climber)
    run = (yield from tuned(posterior, peaks, rng, job.settings, simple, climber)) if independent else None
    sampler = "nuts" if job.sampler == "auto" else job.sampler
    return run or (yield from from_peaks(posterior, peaks, rng, job, sampler, program))
