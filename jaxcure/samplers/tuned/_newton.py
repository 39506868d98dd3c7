"""Climbing by Newton's method, from differences of the density. It needs no gradient, so nothing more is compiled."""

from functools import cache

import numpy as np

from ...runtime import Pipeline
from .. import Target
from ._climb import Ascent, Summits
from ._sweeps import evaluate

_SPACING = 3e-3  # in standard deviations: rounding and the third derivative then err alike
_LONGEST = 2.0  # step. The coordinates are scaled so that the priors are about this wide.
_MOST_DIGITS = 5  # that differences can give
_GRADIENTS_IN_A_STEP = 3  # a step of Newton's gains about as much as this many of L-BFGS
_DAMPING = np.append(0, 2.0 ** np.arange(-14, 1))[:, None, None]


@cache
def _stencil(d: int) -> np.ndarray:
    """The origin, a step each way along each axis, and one along each pair of axes."""
    unit, (i, j) = np.eye(d), np.triu_indices(d, 1)
    return _SPACING * np.vstack([np.zeros(d), unit, -unit, unit[i] + unit[j]])


def _derivatives(values: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Slopes and Hessians, from each lane's values on the stencil."""
    (up, down, pairs), (i, j) = np.split(values[:, 1:] - values[:, :1], [d, 2 * d], 1), np.triu_indices(d, 1)
    hessian = (up + down)[:, None] * np.eye(d)
    hessian[:, i, j] = hessian[:, j, i] = pairs - up[:, i] - up[:, j]
    return (up - down) / (2 * _SPACING), hessian / _SPACING**2


def _step(slope: np.ndarray, curvatures: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the Hessian's axes: the least damped step within the radius, and the gain that it promises."""
    steps = -slope / (curvatures + _DAMPING * (np.linalg.norm(slope, axis=1) / radius)[:, None] + 1e-12)
    step = steps[(np.linalg.norm(steps, axis=2) > radius).sum(0).clip(max=len(steps) - 1), np.arange(len(slope))]
    return step, -np.sum(step * (slope + curvatures * step / 2), 1)


def by_differences(target: Target, ascent: Ascent, effort: int, digits: int) -> Pipeline[Summits]:
    """A `Climber` with a trust region. Curvatures count by their size, so a step always leads uphill.

    The differences are taken along the last Hessian's axes, scaled to it, where they lose least to rounding.
    """
    lanes, d = ascent.start.shape
    z = np.zeros((lanes, d))
    depth = np.full(lanes, np.inf)
    slope = np.zeros((lanes, d))
    hessian = np.zeros((lanes, d, d))
    step, promised, radius = ascent.tie * ascent.aim[:, None], np.zeros(lanes), np.full(lanes, _LONGEST / 2)
    frame, active = np.tile(np.eye(d), (lanes, 1, 1)), np.arange(lanes)
    for _ in range(effort // _GRADIENTS_IN_A_STEP):
        start, root, tie, aim = (field[active] for field in ascent)
        trials = (z + step)[active, None] + _stencil(d) @ frame[active].mT
        heights = yield from evaluate(target, start[:, None] + trials @ root.mT, progress=("modes", 0, 1))
        depths = ((trials @ tie[:, :, None])[..., 0] - aim[:, None]) ** 2 / 2 - heights
        better = (depths < 1e100).all(1) & (depths[:, 0] < depth[active])
        moved, held, length = active[better], active[~better], np.linalg.norm(step, axis=1)
        kept = depth[moved] - depths[better, 0] > promised[moved] / 4
        radius[moved] = np.where(kept, np.clip(2 * length[moved], radius[moved], _LONGEST), length[moved] / 2)
        radius[held] = length[held] / 3
        inverse, (first, second) = np.linalg.inv(frame[moved]), _derivatives(depths[better], d)
        z[moved], depth[moved] = trials[better, 0], depths[better, 0]
        slope[moved], hessian[moved] = (first[:, None] @ inverse)[:, 0], inverse.mT @ second @ inverse

        lost, found = active[np.isinf(depth[active]) & (radius[active] > 0)], active[np.isfinite(depth[active])]
        step[lost] /= 3
        curvatures, axes = np.linalg.eigh(hessian[found])
        along, promised[found] = _step((slope[found, None] @ axes)[:, 0], np.abs(curvatures), radius[found] + 1e-300)
        step[found] = (axes @ along[:, :, None])[..., 0]
        frame[found] = axes / np.sqrt(np.clip(np.abs(curvatures), 1, 1e12))[:, None]
        if not len(active := np.append(lost, found[promised[found] > 5 * 10.0 ** -min(digits, _MOST_DIGITS)])):
            break
    return Summits(z, -depth, slope, hessian)
