"""The maximum of a fit's likelihood, for AIC and BIC.

It is sought from the best draws, by differences of the pointwise log-likelihood, so nothing more is compiled. The
coordinates are those in which the posterior is standard.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..diagnostics import flatten
from ..numerics import split_up
from ..posterior import pointwise
from ._record import Record

_STARTS, _MOST_STEPS = 2, 200
_SLOPE_SPACING, _CURVATURE_SPACING = 1e-5, 1e-2
_FLATTEST = 1e-3  # a curvature that gives a standard error of 30 posterior standard deviations
_STATIONARY = 1e-3  # what a step of Newton's may still gain
NO_MAXIMUM = (
    "has its maximum at infinity or on an edge. AIC and BIC are from the highest value found, as a rough guide."
)


class Maximum(NamedTuple):
    """A likelihood's top. If it is not `attained`, it is at infinity or on an edge, and this is the best found."""

    log_likelihood: float
    parameters: int
    observations: float
    attained: bool

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(self.observations) * self.parameters - 2 * self.log_likelihood


def _is_peak(heights: Callable[[np.ndarray], np.ndarray], z: np.ndarray) -> bool:
    unit = _CURVATURE_SPACING * np.eye(len(z))
    moves = np.array([unit[:, None] + unit, -unit[:, None] - unit, unit[:, None] - unit])
    up, down, across = heights((z + moves).reshape(-1, len(z))).reshape(3, *unit.shape)
    with np.errstate(invalid="ignore"):
        curvature = (across + across.T - up - down) / (4 * _CURVATURE_SPACING**2)
        slope = np.diag(up - down) / (4 * _CURVATURE_SPACING)
    if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature).min() < _FLATTEST:
        return False
    return bool(slope @ np.linalg.solve(curvature, slope) / 2 < _STATIONARY)


def maximum_from_draws(record: Record) -> Maximum:
    """Maximise the likelihood over the free parameters, with no regard to their priors."""
    from scipy.optimize import minimize  # slow to import

    problem, shapes = record.problem, {name: record.problem.shape(name) for name in record.draws}
    floors = [
        np.full(math.prod(shape), getattr(problem.declared[name], "lowest", -np.inf)) for name, shape in shapes.items()
    ]
    lowest, draws = np.concatenate(floors), flatten(record.draws).reshape(record.draw_count, -1).astype(float)
    bounded = np.isfinite(lowest)
    draws[:, bounded] = np.log(np.maximum(draws[:, bounded] - lowest[bounded], 1e-300))
    centre, spreads = draws.mean(0), draws.std(0) + 1e-12
    root = spreads[:, None] * np.linalg.cholesky(
        np.atleast_2d(np.cov((draws / spreads).T)) + 1e-10 * np.eye(len(centre))
    )

    def heights(z: np.ndarray) -> np.ndarray:
        x = centre + z @ root.T
        x[:, bounded] = lowest[bounded] + np.exp(np.minimum(x[:, bounded], 700))
        free = {name: np.moveaxis(part, -1, 0) for name, part in split_up(x.T, shapes).items()}
        fixed = {name: np.broadcast_to(value, (len(z), *value.shape)) for name, value in problem.fixed().items()}
        totals = pointwise(problem.likelihood, problem.rows, fixed | free).sum(1)
        return np.where(totals < np.inf, totals, -np.inf)

    def depth(z: np.ndarray) -> tuple[float, np.ndarray]:
        unit = _SLOPE_SPACING * np.eye(len(z))
        here, up, down = np.split(heights(np.vstack([z, z + unit, z - unit])), [1, len(z) + 1])
        if not np.isfinite([*here, *up, *down]).all():
            return np.inf, np.zeros(len(z))
        return -here[0], (down - up) / (2 * _SLOPE_SPACING)

    standard = np.linalg.solve(root, (draws - centre).T).T[:: max(len(draws) // 500, 1)]
    with warnings.catch_warnings(action="ignore"):  # of line searches that meet an edge
        ends = [
            minimize(depth, start, jac=True, method="BFGS", options={"maxiter": _MOST_STEPS, "gtol": 1e-5})
            for start in standard[np.argsort(-heights(standard))[:_STARTS]]
        ]
    best = min(ends, key=lambda end: end.fun)
    return Maximum(-float(best.fun), len(centre), float(problem.rows["weight"].sum()), _is_peak(heights, best.x))
