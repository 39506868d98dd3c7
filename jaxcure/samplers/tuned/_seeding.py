"""The first proposal: a component at each peak, and along each ridge."""

import numpy as np
from scipy import special

from ...runtime import Pipeline
from .. import Target
from ._climb import Climber
from ._mixture import Mixture, empty, usual_freedom
from ._peaks import HOPELESS, Peak
from ._ridges import trace_ridges
from ._sweeps import evaluate

_PROBES = 2.0 ** np.arange(-4, 4)  # multiples of the width that the curvature gives
_WIDEST = 3  # a plateau has no curvature, and is probed as if it had this width
_MOST_PEAKS = 5
_LEAST_SHARE, _LEAST_TRACED = 1e-7, 1e-3  # of the mass: for a peak to be kept, and for its ridges to be followed
_FLATTENING, _PEAK_BONUS = 0.35, 0.1  # the shares are rough, so small places get more than their due


def _probed(target: Target, peak: Peak) -> Pipeline[Peak]:
    """With its width measured along each axis, as curvature misleads on a plateau or at an edge."""
    root = peak.root * np.minimum(1, _WIDEST / np.linalg.norm(peak.root, axis=0))
    points = peak.x + np.multiply.outer(np.outer([1, -1], 2 * _PROBES), root.T)
    fall = peak.value - (yield from evaluate(target, points))
    fall = np.log(np.clip(np.maximum.accumulate(fall, 1), 1e-6, 50)).transpose(0, 2, 1)
    # A normal falls by 2 at two standard deviations.
    up, down = np.exp([[np.interp(np.log(2), axis, np.log(_PROBES)) for axis in side] for side in fall])
    return peak._replace(root=root * (up + down) / 2)


def _shares(places: list[Peak]) -> np.ndarray:
    return special.softmax([place.value + place.log_volume for place in places])


def seed_mixture(target: Target, peaks: list[Peak], simple: bool, climber: Climber) -> Pipeline[Mixture]:
    """A `simple` target has no ridges, and is close to its normal, so it gets lighter tails."""
    modes: list[Peak] = []
    for peak in [peak for peak in peaks if peak.value > peaks[0].value - HOPELESS][:_MOST_PEAKS]:
        trusted = peak.regular and len(peaks) == 1
        modes.append(peak if trusted else (yield from _probed(target, peak)))
    modes = [mode for mode, share in zip(modes, _shares(modes), strict=True) if share > _LEAST_SHARE]
    places = list(modes)
    for mode, share in zip(modes, _shares(modes), strict=True):
        if not simple and share > _LEAST_TRACED:
            places += yield from trace_ridges(target, mode, climber)

    weights = _shares(places) ** _FLATTENING
    weights[: len(modes)] += _PEAK_BONUS
    factors = np.asarray(np.linalg.qr(np.array([place.root.T for place in places]), "r")).mT
    roots = factors * np.sign(np.diagonal(factors, 0, 1, 2))[:, None]
    d = len(peaks[0].x)
    freedom = np.full(len(places), usual_freedom(d))
    if simple:
        freedom *= 3
    else:
        roots *= 1 + 0.5 / np.sqrt(d)
    return Mixture(weights / weights.sum(), np.array([place.x for place in places]), roots, freedom)


def best_places(seeds: Mixture, x: np.ndarray, weights: np.ndarray) -> Mixture:
    """The seeds that together cover the weighted points best, taken greedily, in a mixture of the fixed size."""
    core = empty(x.shape[1])
    count = min(len(seeds.weights), len(core.weights))
    parts = seeds.log_parts(x)
    chosen: list[int] = []
    covered = np.full(len(x), parts.max(0) - 30)
    for _ in range(count):
        gains = np.maximum(parts, covered) @ np.sqrt(weights)
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
        covered = np.maximum(covered, parts[chosen[-1]])
    for field, values in zip(core, seeds, strict=True):
        field[:count] = values[chosen]
    return core
