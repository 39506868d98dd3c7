"""Modes and their curvature, from many starts, and the ridges that lead from them."""

from typing import Any, NamedTuple

import numpy as np

from ._climb import Ascent, Climber, by_gradient, climb
from ._engine import Call, Pipeline
from ._target import Target

_RIDGE_STEPS, _NEGLIGIBLE = 6, 9.0


class Peak(NamedTuple):
    """A mode, and a square root of the covariance of the normal that matches it."""

    x: np.ndarray
    value: float
    root: np.ndarray
    regular: bool  # whether the slope vanishes and the density curves down in every direction


def _peak(x: np.ndarray, value: float, slope: np.ndarray, hessian: np.ndarray) -> Peak:
    finite = np.isfinite(hessian).all()
    hessian = np.nan_to_num(hessian.astype(float), posinf=0, neginf=0)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    root = axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-8))
    regular = finite and curvatures[0] > 1e-6 and np.sum((slope @ root) ** 2) < 1e-2
    return Peak(x.astype(float), float(value), root, bool(regular))


def find_peaks(
    target: Target,
    starts: np.ndarray,
    rng: np.random.Generator,
    climber: Climber = by_gradient,
    effort: int = 150,
    digits: int = 6,
) -> Pipeline[list[Peak]]:
    """The distinct modes reached from (start, d), highest first. Starts outside the support are shaken into it."""
    for spread in np.linspace(0, 4, 30):
        shaken = starts + spread * rng.standard_normal(starts.shape)
        ends = yield from climber(target, Ascent.free(shaken), effort + 4 * starts.shape[1], digits)
        if np.isfinite(ends.value).any():
            break
    else:
        raise ValueError(
            "the data have zero density at every starting point. Check that the fixed parameters, and the supports "
            "of the priors, allow these data."
        )
    peaks: list[Peak] = []
    ends = ends._replace(z=shaken + ends.z)
    for i in np.argsort(-ends.value)[: np.isfinite(ends.value).sum()]:
        if all(np.sum(np.linalg.solve(peak.root, ends.z[i] - peak.x) ** 2) > 2 for peak in peaks):
            peaks.append(_peak(*(part[i] for part in ends)))
    return peaks


def dispersed_starts(target: Target, peaks: list[Peak], count: int, rng: np.random.Generator) -> Pipeline[np.ndarray]:
    """Points of positive density around every mode that may matter, spread wider than the posterior."""
    rivals = [peak for peak in peaks if peak.value > peaks[0].value - 6]
    homes = [rivals[i % len(rivals)] for i in range(count)]
    centres = np.stack([peak.x for peak in homes])
    gaps = np.stack([1.5 * peak.root @ rng.standard_normal(len(peak.x)) for peak in homes])
    for _ in range(40):
        values = (yield Call(climb, target, Ascent.free(centres + gaps), (1, 0, 0))).value
        if not (far := ~(values > peaks[0].value - 20 - 5 * centres.shape[1])).any():
            break
        gaps[far] /= 2
    return centres + gaps


def trace_ridges(target: Target, peak: Peak, climber: Climber) -> Pipeline[list[Peak]]:
    """Local normals along the ways in which the density reaches further than the peak's own normal says.

    Each coordinate is walked outward in both directions, with the others at their best. A proposal that only learnt
    from its own draws would take many rounds to follow a thin curved ridge, and look converged all the while.
    """
    d = len(peak.x)
    found: list[Peak] = []

    def volume(place: Peak) -> float:
        return float(np.linalg.slogdet(place.root)[1])

    def expected(x: np.ndarray, places: list[Peak]) -> float:
        return max(place.value - np.sum(np.linalg.solve(place.root, x - place.x) ** 2) / 2 for place in places)

    walks = [(peak, j, sign * 2.4 * np.linalg.norm(peak.root[j])) for j in range(d) for sign in (1, -1)]
    for _ in range(_RIDGE_STEPS):
        # The tie has a standard deviation of a quarter of the step.
        ties = [place.root[j] * 4 / step for place, j, step in walks]
        roots = [
            place.root @ np.linalg.inv(np.linalg.cholesky(np.eye(d) + np.outer(t, t))).T
            for (place, *_), t in zip(walks, ties, strict=True)
        ]
        lanes = Ascent(
            np.array([place.x for place, *_ in walks]),
            np.array(roots),
            np.array([root[j] * 4 / step for root, (_, j, step) in zip(roots, walks, strict=True)]),
            np.full(len(walks), 4.0),
        )
        ends = yield from climber(target, lanes, 25, 2)
        onward: list[tuple[Peak, int, Any]] = []
        for (_, j, step), start, root, tie, aim, z, value, slope, hessian in zip(walks, *lanes, *ends, strict=True):
            if not np.isfinite(value + hessian.sum()):
                continue
            local = _peak(z, value, slope, hessian - np.outer(tie, tie))
            precision = np.linalg.inv(local.root @ local.root.T) + np.outer(tie, tie) / 5 + 0.03 * np.eye(d)
            spread = root @ np.linalg.inv(np.linalg.cholesky(precision)).T
            place = Peak(start + root @ z, value + (tie @ z - aim) ** 2 / 2, spread, True)
            mass = place.value + volume(place) - peak.value - volume(peak)
            if mass > -_NEGLIGIBLE and place.value > expected(place.x, [peak]) + 0.3:
                if place.value > expected(place.x, [peak, *found]) + 0.3:
                    found.append(place)
                elif any(np.abs(np.linalg.solve(other.root, place.x - other.x)).max() < 0.7 for other, *_ in onward):
                    continue
                onward += [(place, j, 1.2 * step)] * int(mass > 2.5 - _NEGLIGIBLE)
        if not (walks := onward):
            break
    return found
