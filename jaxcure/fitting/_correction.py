"""Draws from an approximate density, checked against the exact one and corrected.

A draw x has the error e(x) = log p(x) - log p_approximate(x). It gets the weight exp(e(x)), scaled to a mean of 1, and
is repeated so many times on average, which is nearly always once. That is the importance Markov chain of Andral, Douc,
Marival and Robert (2024). Its target is the exact posterior, and it costs one exact evaluation for each draw.

By Cauchy-Schwarz, the correction moves no mean by more than the weights' standard deviation, in units of that
quantity's own. So where a sample of the draws shows that to be negligible, the draws stand as they are.

Only a screen's draws are weighed, as its error is smooth. That of a quick likelihood is rounding and the ripple of a
table, which add up over like rows. They can stall the search for modes, and no weights would bring back a missed mode.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._plain import Plain
from ..runtime import AutoResult, Engine
from ..samplers import AutoState
from ._guard import TAIL, HostDensity, log_densities_at

MOST_ERROR = 0.25  # weights that uneven cost 6% of the effective draws
MOST_SHORTFALL = 1.0  # by which an approximation may be too low at a point that matters. More would hide a tail.
CHECKED_DRAWS = 96
MOST_TO_WEIGH = 20_000  # rows. With more, draws whose error is negligible are not corrected.
NEGLIGIBLE_ERROR = 0.02  # so about the Monte Carlo error of 2,500 effective draws
_MOST_QUICK_ERROR = 0.003  # its standard deviation. The second differences by which climbs go are about 0.01.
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


def can_lead(state: AutoState, quick: HostDensity, exact: HostDensity) -> bool:
    """Whether an exploration of a quick likelihood can stand for one of the exact, by its errors round its centres."""
    normals, proposals = state.exploration.normals, np.reshape(state.proposals.x, (-1, state.points.shape[1]))
    x = np.vstack([normals.x[normals.log_p > -np.inf], proposals[:CHECKED_DRAWS]])
    rough = log_densities_at(quick, x)
    matters = rough > rough.max() - TAIL - x.shape[1] / 2
    return spread_of(log_densities_at(exact, x[matters]) - rough[matters]) < _MOST_QUICK_ERROR


def checked(result: AutoResult, spot_check: SpotCheck, log_p: np.ndarray, rows: int) -> tuple[AutoResult, Plain] | None:
    """The draws of a quick likelihood, and their entries for `fit.info`.

    `log_p` is the exact log-density at the spot check's points. The result is None if the quick likelihood was too
    poor, and the data set must then be sampled again by the exact one.
    """
    drawing = result.state.drawing
    if drawing.nan_proposals > _MOST_NANS * (drawing.spent + drawing.ratios.size) or drawing.is_hopeless:
        return None
    with np.errstate(invalid="ignore"):
        errors = np.where(np.isnan(log_p), -np.inf, log_p) - spot_check.log_p
        offset = float(np.median(errors[: spot_check.draws]))
        spread = float(errors[: spot_check.draws].std())
        if not (errors - offset).max() < MOST_SHORTFALL:
            return None
    if not spread < (NEGLIGIBLE_ERROR if rows > MOST_TO_WEIGH else _MOST_QUICK_ERROR):
        return None
    return shifted(result, offset), {"quick_error": spread, "checked_draws": spot_check.draws, "exact": False}
