"""Step 1: the modes and their curvature, from many starts."""

from typing import NamedTuple

import numpy as np

from ...runtime import Call, Pipeline
from .. import ZERO_DENSITY, Target
from ._climb import Ascent, Climber, by_gradient, climb
from ._newton import by_differences
from ._sweeps import cost_in_rows

HOPELESS = 25  # a peak this far under the best holds no mass, however wide it is
_RIVAL = 6  # one within this of the best may hold a fair share
_SHAKES, _HARDEST_SHAKE = 30, 4
_SAME_PEAK = 2  # a squared distance, in standard deviations
_FLATTEST = 1e-6  # curvature. Under it the top is a plateau.
_STATIONARY = 1e-2  # the squared slope, in standard deviations
_WIDER = 1.5  # starts are spread this much wider than the posterior, so that R-hat can see chains fail to meet
_HALVINGS = 40
_MOST_DIFFERENCED = 150_000  # of d^2 times the rows: about the time that a gradient takes to compile


class Peak(NamedTuple):
    """A mode, and a square root of the covariance of the normal that matches it."""

    x: np.ndarray
    value: float
    root: np.ndarray
    regular: bool  # whether the slope vanishes and the density curves down in every direction

    @classmethod
    def of(cls, x: np.ndarray, value: float, slope: np.ndarray, hessian: np.ndarray) -> "Peak":
        """From the slope and the Hessian of minus the log-density."""
        finite = np.isfinite(hessian).all()
        hessian = np.nan_to_num(hessian.astype(float), posinf=0, neginf=0)
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        root = axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-8))
        regular = finite and curvatures.min() > _FLATTEST and np.sum((slope @ root) ** 2) < _STATIONARY
        return cls(x.astype(float), float(value), root, bool(regular))

    @property
    def log_volume(self) -> float:
        """Of its normal, up to a constant."""
        return float(np.linalg.slogdet(self.root).logabsdet)

    def standardised(self, x: np.ndarray) -> np.ndarray:
        """The way to x, in its standard deviations."""
        return np.linalg.solve(self.root, x - self.x)

    def squared_distance(self, x: np.ndarray) -> float:
        """To x, in its standard deviations."""
        return float(np.sum(self.standardised(x) ** 2))


def cheapest_climber(target: Target, d: int, precision: str) -> Climber:
    """Differences cost d^2 / 2 values a step and need double precision; a gradient costs seconds to compile."""
    small = d**2 * cost_in_rows(target) <= _MOST_DIFFERENCED
    return by_differences if small and precision == "float64" else by_gradient


def find_peaks(
    target: Target,
    starts: np.ndarray,
    rng: np.random.Generator,
    climber: Climber = by_gradient,
    effort: int = 150,
    digits: int = 6,
) -> Pipeline[list[Peak]]:
    """The distinct modes reached from (start, d), highest first. Starts outside the support are shaken into it."""
    for spread in np.linspace(0, _HARDEST_SHAKE, _SHAKES):
        shaken = starts + spread * rng.standard_normal(starts.shape)
        ends = yield from climber(target, Ascent.free(shaken), effort + 4 * starts.shape[1], digits)
        if np.isfinite(ends.value).any():
            break
    else:
        raise ValueError(ZERO_DENSITY)
    peaks: list[Peak] = []
    for i in np.argsort(-ends.value)[: np.isfinite(ends.value).sum()]:
        x = shaken[i] + ends.z[i]
        if all(peak.squared_distance(x) > _SAME_PEAK for peak in peaks):
            peaks.append(Peak.of(x, ends.value[i], ends.slope[i], ends.hessian[i]))
    return peaks


def dispersed_starts(target: Target, peaks: list[Peak], count: int, rng: np.random.Generator) -> Pipeline[np.ndarray]:
    """Points of positive density around every mode that may matter, spread wider than the posterior."""
    best = peaks[0]
    rivals = [peak for peak in peaks if peak.value > best.value - _RIVAL]
    homes = [rivals[i % len(rivals)] for i in range(count)]
    centres = np.stack([peak.x for peak in homes])
    gaps = np.stack([_WIDER * peak.root @ rng.standard_normal(len(peak.x)) for peak in homes])
    lowest = best.value - 20 - 5 * len(best.x)  # a normal of that width falls by about 1.1 for each coordinate
    for _ in range(_HALVINGS):
        values = (
            yield Call(climb, target, Ascent.free(centres + gaps), (1, 0, 0, 1))
        ).value  # one evaluation, no climb
        if not (far := ~(values > lowest)).any():
            break
        gaps[far] /= 2
    return centres + gaps
