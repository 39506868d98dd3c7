"""Draws from an approximate density, held against the exact one.

The exact density weighs each draw by its ratio to the approximate one, and the draw is repeated so many times on
average, which is nearly always once. That is the importance Markov chain of Andral, Douc, Marival and Robert (2024).
Like a delayed acceptance it has the exact posterior for its target and costs one exact evaluation a draw; but those all
go in one pass, and measure the error as well.

Errors are of the log-density. Their standard deviation bounds the shift of any mean, in its own standard deviations.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._plain import Plain
from ..posterior import OnRows, Posterior
from ..runtime import End, Engine
from ._guard import TAIL, Density, heights

MOST_ERROR = 0.25  # weights that uneven cost 6% of the effective draws
MOST_SHORTFALL = 1.0  # at any one point that matters. Where an approximation is too low, its chains would miss a tail.
CHECKED_DRAWS = 96
MOST_TO_WEIGH = 20_000  # rows. With more, draws whose error is negligible are not corrected.
NEGLIGIBLE_ERROR = 0.02  # so about the Monte Carlo error of 2,500 effective draws
_ROUNDING = 0.003  # an error whose standard deviation is under this needs no correction
_LOWEST_DRAWS = 8
_MOST_NANS = 0.01  # of the proposals. More are no mere strays from the proposal's far tail.
_WEIGHED_AT_ONCE = 2048


def repeats(log_weights: np.ndarray, uniform: float) -> np.ndarray:
    """As many places as there are weights, in order, each in step with its own: systematic resampling."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(
        cumulative, (np.arange(len(cumulative)) + uniform) * cumulative[-1] / len(cumulative), "right"
    )


def spread_of(errors: np.ndarray) -> float:
    """The standard deviation of the weights that these errors give, over their mean. For small ones, it is theirs."""
    if not np.isfinite(errors.max()):
        return np.inf
    weights = np.exp(errors - errors.max())
    return float(weights.std() / weights.mean())


def shifted(end: End, offset: float) -> End:
    """The draws with their log-densities on the scale of the exact ones."""
    points = end.kept.points._replace(log_p=end.kept.points.log_p + offset)
    return End(end.state, end.kept._replace(points=points))


def weighed(engine: Engine, exact: Density, end: End, rng: np.random.Generator) -> tuple[End, float] | None:
    """The draws of the exact posterior and the spread of their weights; or None if those turn out too uneven."""
    shape = end.kept.points.log_p.shape
    points = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), end.kept.points)
    has_moved = np.append(True, (points.x[1:] != points.x[:-1]).any(1))
    x, parts = points.x[has_moved], []
    for first in range(0, len(x), _WEIGHED_AT_ONCE):
        engine.watch("weighing", first, len(x))
        parts.append(heights(exact, x[first : first + _WEIGHED_AT_ONCE]))
    log_p = np.concatenate(parts)[np.cumsum(has_moved) - 1]
    errors = log_p - points.log_p
    if not (spread := spread_of(errors)) < MOST_ERROR or not errors.max() - np.median(errors) < MOST_SHORTFALL:
        return None
    places = repeats(errors, rng.random())
    points = jax.tree.map(lambda a: a[places].reshape(*shape, *a.shape[1:]), points._replace(log_p=log_p))
    return End(end.state, end.kept._replace(points=points)), spread


class Sample(NamedTuple):
    """The points at which a quick likelihood is checked, with the log-densities that it gave. The draws come first."""

    x: np.ndarray
    log_p: np.ndarray
    draws: int

    @classmethod
    def of(cls, end: End, rng: np.random.Generator) -> "Sample":
        """Some draws at random, the lowest, those at both ends of each coordinate, and the exploration's places.

        If the density was NaN anywhere, as where float32 overflows, the least absurd of those points comes last. It
        stands as too low to matter, so the check fails if the exact density says that it does.
        """
        x, log_p = np.reshape(end.kept.points.x, (-1, end.state.points.shape[1])), np.ravel(end.kept.points.log_p)
        extremes = [*np.argpartition(log_p, min(_LOWEST_DRAWS, len(x) - 1))[:_LOWEST_DRAWS], *x.argmin(0), *x.argmax(0)]
        draws, places = np.union1d(rng.integers(len(x), size=CHECKED_DRAWS), extremes), end.state.exploration.places
        matters = np.asarray(places.log_p) > (lowest := log_p.min() - TAIL)
        nans = [end.state.nearest_nan] if np.isfinite(end.state.nearest_nan).all() else []
        return cls(
            np.vstack([x[draws], places.x[matters], *nans]),
            np.concatenate([log_p[draws], places.log_p[matters], [lowest] * len(nans)]),
            len(draws),
        )


def checked(
    engine: Engine, posterior: Posterior, end: End, sample: Sample, log_p: np.ndarray, rng: np.random.Generator
) -> tuple[End, Plain] | None:
    """The draws of a quick likelihood, corrected if need be, and what `fit.info` says; or None if it was too poor.

    `log_p` is the exact log-density at the sample. If that differs by no more than rounding, the draws stand.
    """
    drawing = end.state.drawing
    if drawing.nan_proposals > _MOST_NANS * (drawing.spent + drawing.ratios.size):
        return None
    if drawing.is_hopeless:  # rounding may be at fault: with many tied times, it can spoil the climbs' differences
        return None
    with np.errstate(invalid="ignore"):
        errors = np.where(np.isnan(log_p), -np.inf, log_p) - sample.log_p
        offset, spread = float(np.median(errors[: sample.draws])), float(errors[: sample.draws].std())
        if not (errors - offset).max() < MOST_SHORTFALL:
            return None
    if spread < (NEGLIGIBLE_ERROR if posterior.row_count > MOST_TO_WEIGH else _ROUNDING):
        return shifted(end, offset), {"quick_error": spread, "checked_draws": sample.draws, "exact": False}
    if (corrected := weighed(engine, OnRows.all_of(engine, posterior), end, rng)) is None:
        return None
    return corrected[0], {"quick_error": corrected[1], "checked_draws": end.kept.points.log_p.size, "exact": True}
