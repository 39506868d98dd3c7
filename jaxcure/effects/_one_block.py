"""Sampling a mixed model with all its parameters and effects in one proposal (Knorr-Held and Rue 2002)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..posterior import Job, Setup
from ..runtime import Pipeline
from ..samplers import Run
from ..samplers.tuned import (
    Climber,
    Mixture,
    Peak,
    by_differences,
    cheapest_climber,
    evaluate,
    find_peaks,
    seed_mixture,
    tuned,
    visit,
)
from ._marginal import Marginal
from ._parabolas import AtEffects, Expansion

_MOST_PARAMETERS = 30  # besides the effects: with noise as well, a mixture serves no more
_MOST_LEVELS, _MOST_DENSE = 10_000, 60  # in the largest factor; and effects that are factorised, at a cubic cost
_MATCHES, _SAME_HEIGHT = 8, 0.2  # the parabolas are matched again until the peak's height moves less than this
_PAIRS = 48  # of opposite draws of the noise, which give each predictor's range
# The log-density's standard deviation over the noise. Past about 1 a chain holds its lucky draws for long.
MOST_NOISE = 1.0
_QUARTILES_APART = 1.349  # in a standard normal


def worth_a_trial(job: Job, size: int, levels: list[int], dense: int) -> bool:
    """Whether to try one block, for `size` parameters in all, factors with these `levels`, and `dense` effects."""
    few = 0 < size - sum(levels) <= _MOST_PARAMETERS and dense <= _MOST_DENSE
    return few and max(levels) <= _MOST_LEVELS and job.sampler == "auto" and job.precision == "float64"


class Matched(NamedTuple):
    """A marginal with its parabolas matched at its own peak, that peak, and the log-density's noise there."""

    target: Marginal
    peak: Peak
    noise: float


def _spread(log_p: np.ndarray) -> float:
    """As a standard deviation, but from the quartiles: a rare very low value only wastes its own proposal."""
    with np.errstate(invalid="ignore"):
        low, high = np.quantile(log_p, [0.25, 0.75])
        return float(high - low) / _QUARTILES_APART


def matched(setup: Setup, expansion: Expansion, nested: int, rng: np.random.Generator, job: Job) -> Pipeline[Matched]:
    """By climbing and matching in turn."""
    target = Marginal(setup.posterior, expansion, nested)
    starts = setup.start[None, : target.others.size]
    climber, height = _climber(target, job), -np.inf
    yield next(evaluate(target, starts))._replace(ahead=True)
    for _ in range(_MATCHES):
        peak = (yield from find_peaks(target, starts, rng, climber, digits=3))[0]
        z = rng.standard_normal((_PAIRS, target.noise_size))
        swept = yield from visit(target, np.hstack([np.tile(peak.x, (2 * _PAIRS, 1)), np.vstack([z, -z])]))
        found = Matched(target, peak, _spread(swept.log_p))
        is_usable = all(np.isfinite(values).all() for values in swept.values.values())
        if abs(peak.value - height) < _SAME_HEIGHT or not is_usable:
            break
        target = replace(target, expansion=target.expansion.rematched(setup.posterior, swept.values))
        starts, height = peak.x[None], peak.value
    return found


def _climber(target: Marginal, job: Job) -> Climber:
    """The gradient of differences would take long to compile."""
    if (
        isinstance(target.expansion, AtEffects)
        and job.precision == "float64"
        and target.others.size <= _MOST_PARAMETERS
    ):
        return by_differences
    return cheapest_climber(target, target.others.size, job.precision)


def every_peak(found: Matched, starts: np.ndarray, rng: np.random.Generator, job: Job) -> Pipeline[list[Peak]]:
    """Those that the starts lead to, with the one that is known."""
    starts = np.vstack([found.peak.x, starts[:, : len(found.peak.x)]])
    return find_peaks(found.target, starts, rng, _climber(found.target, job))


def one_block(found: Matched, peaks: list[Peak], rng: np.random.Generator, job: Job) -> Pipeline[Run | None]:
    """Draws by the tuned sampler. None if any doubt remains."""
    return tuned(found.target, peaks, rng, job.settings, False, _climber(found.target, job), strict=True)


def first_mixture(found: Matched, peaks: list[Peak], job: Job) -> Pipeline[Mixture]:
    """Along the ridges of Laplace's approximation."""
    return seed_mixture(found.target, peaks, False, _climber(found.target, job))
