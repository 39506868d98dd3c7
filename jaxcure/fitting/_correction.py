"""Draws from an approximate density, checked against the exact one and corrected.

A draw x has the error e(x) = log p(x) - log p_approximate(x). It gets the weight exp(e(x)), scaled to a mean of 1, and
is repeated so many times on average, which is nearly always once. That is the importance Markov chain of Andral, Douc,
Marival and Robert (2024). Its target is the exact posterior, and it costs one exact evaluation for each draw.

By Cauchy-Schwarz, the correction moves no mean by more than the weights' standard deviation, in units of that
quantity's own. So where a sample of the draws shows that to be negligible, the draws stand as they are.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._plain import Plain
from ..posterior import Posterior, PosteriorOnRows
from ..runtime import AutoResult, Engine, densities_at
from ..samplers import Target
from ._guard import TAIL, HostDensity, log_densities_at

MOST_ERROR = 0.25  # weights that uneven cost 6% of the effective draws
MOST_SHORTFALL = 1.0  # by which an approximation may be too low at a point that matters. More would hide a tail.
CHECKED_DRAWS = 96
MOST_TO_WEIGH = 20_000  # rows. With more, draws whose error is negligible are not corrected.
NEGLIGIBLE_ERROR = 0.02  # so about the Monte Carlo error of 2,500 effective draws
_ROUNDING = 0.003  # an error whose standard deviation is under this needs no correction
_ROUGH = 0.002  # rounding noise that swamps the climbs' second differences, which are about 0.01
_TINY_STEP = 1e-5  # in x: it changes the rounding, and next to nothing else
_LOWEST_DRAWS = 8
_MOST_NANS = 0.01  # of the proposals. More are no mere strays from the proposal's far tail.
_WEIGHED_AT_ONCE = 2048


def repeats(log_weights: np.ndarray, uniform: float) -> np.ndarray:
    """Systematic resampling: n sorted indices for n weights, in which i comes n w_i / sum(w) times on average."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(
        cumulative, (np.arange(len(cumulative)) + uniform) * cumulative[-1] / len(cumulative), "right"
    )


def spread_of(errors: np.ndarray) -> float:
    """The standard deviation of exp(error), over its mean. For small errors, that is their own standard deviation."""
    if not np.isfinite(errors.max()):
        return np.inf
    weights = np.exp(errors - errors.max())
    return float(weights.std() / weights.mean())


def is_rough(engine: Engine, quick: Target, x: np.ndarray) -> bool:
    """Whether a quick density is so noisy near these points that climbs on it stall, and so may miss a mode.

    Tied rows share their rounding errors, which then add up. No weighing of the draws could bring back a missed mode.
    """
    below, here, above = densities_at(engine, quick, np.vstack([x - _TINY_STEP, x, x + _TINY_STEP])).reshape(3, -1)
    with np.errstate(invalid="ignore"):
        noise = (below + above - 2 * here) / np.sqrt(6)
    return bool(np.sum(noise[np.isfinite(noise)] ** 2) > len(x) * _ROUGH**2)


def shifted(result: AutoResult, offset: float) -> AutoResult:
    """The draws with their log-densities on the scale of the exact ones."""
    points = result.kept.points._replace(log_p=result.kept.points.log_p + offset)
    return AutoResult(result.state, result.kept._replace(points=points))


def weighed(
    engine: Engine, exact: HostDensity, result: AutoResult, rng: np.random.Generator
) -> tuple[AutoResult, float] | None:
    """The draws of the exact posterior and the spread of their weights; or None if those turn out too uneven."""
    shape = result.kept.points.log_p.shape
    points = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), result.kept.points)
    has_moved = np.append(True, (points.x[1:] != points.x[:-1]).any(1))
    x, parts = points.x[has_moved], []
    for first in range(0, len(x), _WEIGHED_AT_ONCE):
        engine.watch("weighing", first, len(x))
        parts.append(log_densities_at(exact, x[first : first + _WEIGHED_AT_ONCE]))
    log_p = np.concatenate(parts)[np.cumsum(has_moved) - 1]
    errors = log_p - points.log_p
    if not (spread := spread_of(errors)) < MOST_ERROR or not errors.max() - np.median(errors) < MOST_SHORTFALL:
        return None
    normals = repeats(errors, rng.random())
    points = jax.tree.map(lambda a: a[normals].reshape(*shape, *a.shape[1:]), points._replace(log_p=log_p))
    return AutoResult(result.state, result.kept._replace(points=points)), spread


class SpotCheck(NamedTuple):
    """The points at which a quick likelihood is checked, with the log-densities that it gave.

    The first `draws` of them are draws.
    """

    x: np.ndarray
    log_p: np.ndarray
    draws: int

    @classmethod
    def of(cls, result: AutoResult, rng: np.random.Generator) -> "SpotCheck":
        """Some draws at random, the lowest, those at both ends of each coordinate, and the exploration's centres.

        The quick density may have been NaN somewhere, as where float32 overflows. Then the nearest such point is added,
        with a log-density too low to matter, so that the check fails if the exact density says that it does matter.
        """
        x = np.reshape(result.kept.points.x, (-1, result.state.points.shape[1]))
        log_p = np.ravel(result.kept.points.log_p)
        extremes = [*np.argpartition(log_p, min(_LOWEST_DRAWS, len(x) - 1))[:_LOWEST_DRAWS], *x.argmin(0), *x.argmax(0)]
        draws = np.union1d(rng.integers(len(x), size=CHECKED_DRAWS), extremes)
        normals = result.state.exploration.normals
        matters = np.asarray(normals.log_p) > (lowest := log_p.min() - TAIL)
        nans = [result.state.nearest_nan] if np.isfinite(result.state.nearest_nan).all() else []
        return cls(
            np.vstack([x[draws], normals.x[matters], *nans]),
            np.concatenate([log_p[draws], normals.log_p[matters], [lowest] * len(nans)]),
            len(draws),
        )


def checked(
    engine: Engine,
    posterior: Posterior,
    quick: Target,
    result: AutoResult,
    spot_check: SpotCheck,
    log_p: np.ndarray,
    rng: np.random.Generator,
) -> tuple[AutoResult, Plain] | None:
    """The draws of a quick likelihood, corrected if need be, and their entries for `fit.info`.

    `log_p` is the exact log-density at the spot check's points. The result is None if the quick likelihood was too
    poor, and the data set must then be sampled again by the exact one.
    """
    drawing = result.state.drawing
    if drawing.nan_proposals > _MOST_NANS * (drawing.spent + drawing.ratios.size):
        return None
    if drawing.is_hopeless:  # rounding may be at fault: with many tied times, it can spoil the climbs' differences
        return None
    with np.errstate(invalid="ignore"):
        errors = np.where(np.isnan(log_p), -np.inf, log_p) - spot_check.log_p
        offset = float(np.median(errors[: spot_check.draws]))
        spread = float(errors[: spot_check.draws].std())
        if not (errors - offset).max() < MOST_SHORTFALL:
            return None
    if spread > _ROUGH and is_rough(engine, quick, spot_check.x):
        return None
    if spread < (NEGLIGIBLE_ERROR if posterior.row_count > MOST_TO_WEIGH else _ROUNDING):
        return shifted(result, offset), {"quick_error": spread, "checked_draws": spot_check.draws, "exact": False}
    if (corrected := weighed(engine, PosteriorOnRows.all_of(engine, posterior), result, rng)) is None:
        return None
    return corrected[0], {"quick_error": corrected[1], "checked_draws": result.kept.points.log_p.size, "exact": True}
