"""Sampling a mixed model with all its parameters and effects in one proposal (Knorr-Held and Rue 2002)."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...sampling._engine import Pipeline
from ...sampling._peaks import Peak, find_peaks
from ...sampling._runner import Run
from ...sampling._sweeps import evaluate, visit
from ...sampling._tuned import cheapest_climber, tuned
from .._posterior import Posterior
from .._problem import Setup
from .._samplers import Job
from ._marginal import Marginal

_MOST_PARAMETERS, _MOST_LEVELS, _MOST_OTHER_LEVELS = 30, 10_000, 60
_MATCHES, _PAIRS = 8, 48
# The log-density's standard deviation over the noise. Past about 1 a chain holds its lucky draws for long.
_MOST_NOISE = 1.0


def worth_a_trial(job: Job, size: int, levels: list[int]) -> bool:
    """Whether to try one block, for `size` parameters in all and factors with these numbers of levels."""
    few = 0 < size - sum(levels) <= _MOST_PARAMETERS and sum(levels) - max(levels) <= _MOST_OTHER_LEVELS
    return few and max(levels) <= _MOST_LEVELS and job.sampler == "auto" and job.precision == "float64"


def _first_guess(posterior: Posterior) -> np.ndarray:
    """Each row's linear predictor, from its own response."""
    likelihood: Any = posterior.likelihood
    y, trials = posterior.rows["y"], posterior.rows.get("trials")
    return (
        y
        if likelihood.name == "gaussian"
        else likelihood.family.link((y + 0.5) / (1 if trials is None else trials + 1))
    )


def _rematched(target: Marginal, peak: Peak, rng: np.random.Generator) -> Pipeline[tuple[Marginal, float]]:
    """With parabolas over the range of each predictor at the peak, and how noisy the present ones are there."""
    noise, rows = rng.standard_normal((_PAIRS, target.noise_size)), target.posterior.rows
    swept = yield from visit(target, np.hstack([np.tile(peak.x, (2 * _PAIRS, 1)), np.vstack([noise, -noise])]))
    beta = target.posterior.fixed.get("beta")
    if beta is None:
        site = target.posterior.site("beta")
        beta = swept.values["beta"][0] if site.basis is None else np.linalg.solve(site.basis, swept.values["beta"][0])
    eta = beta @ rows["beta"] + rows.get("offset", 0) + sum(swept.values[u][:, rows[u]] for u in target.factors)
    centre = target.centre + np.clip(eta.mean(0) - target.centre, -2, 2)  # a full Newton step can overshoot
    with np.errstate(invalid="ignore"):
        return replace(target, centre=centre, spread=np.minimum(eta.std(0), 2)), float(swept.log_p.std())


def one_block(setup: Setup, rng: np.random.Generator, job: Job) -> Pipeline[Run | None]:
    """Draws by the tuned sampler. None if the effects are too many or too far from normal, or any doubt remains."""
    target = Marginal(setup.posterior, _first_guess(setup.posterior), np.zeros(setup.posterior.row_count))
    starts = setup.start[None, : target.others.size]
    if not worth_a_trial(job, setup.posterior.size, list(target.factors.values())):
        return None
    climber, height = cheapest_climber(target, starts.size, job.precision), -np.inf
    yield next(evaluate(target, starts))._replace(ahead=True)
    for _ in range(_MATCHES):
        peaks = yield from find_peaks(target, starts, rng, climber, digits=3)
        better, noise = yield from _rematched(target, peaks[0], rng)
        if abs(peaks[0].value - height) < 0.2 or not np.isfinite(noise):
            break
        target, starts, height = better, peaks[0].x[None], peaks[0].value
    if not noise < _MOST_NOISE:
        return None
    starts = np.vstack([peaks[0].x, setup.start[: starts.size] + rng.uniform(-2, 2, (2, starts.size))])
    peaks = yield from find_peaks(target, starts, rng, climber)
    return (yield from tuned(target, peaks, rng, job.settings, False, climber, strict=True))
