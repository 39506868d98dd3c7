"""Modes and their curvature, by L-BFGS from many starts."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ..kernels._kernel import choose
from ._engine import Call, Pipeline

_RIDGE_STEPS, _NEGLIGIBLE = 6, 9.0


class Target(Protocol):
    """A pytree that holds a density on R^d."""

    @property
    def row_count(self) -> int:
        """How many terms the density sums, as a measure of its cost."""

    @property
    def batch(self) -> int:
        """How many points are best evaluated at once."""

    def log_density(self, x: Array) -> Array:
        """Up to a constant."""

    def constrain(self, x: Array) -> dict[str, Array]:
        """What is stored of a point."""


class Peak(NamedTuple):
    """A mode, and a square root of the covariance of the normal that matches it."""

    x: np.ndarray
    value: float
    root: np.ndarray
    regular: bool  # whether the slope vanishes and the density curves down in every direction


class Ascent(NamedTuple):
    """A climb over z of the density at start + root @ z, less (tie @ z - aim)^2 / 2."""

    start: Any
    root: Any
    tie: Any
    aim: Any

    @classmethod
    def free(cls, starts: np.ndarray) -> "Ascent":
        """Lanes that climb the density itself."""
        return cls(starts, np.tile(np.eye(starts.shape[1]), (len(starts), 1, 1)), 0 * starts, np.zeros(len(starts)))


class _Climb(NamedTuple):
    x: Array
    value: Array  # of minus the log-density
    slope: Array
    direction: Array
    length: Array
    memory: Any
    steps: Array
    probes: Array  # -1 while climbing, then how many differences of the Hessian are done
    hessian: Array


def climb(target: Target, ascent: Ascent, most: Array, digits: Array, curvature: Array) -> tuple[Array, ...]:
    """Climb for at most `most` evaluations, or until a step would gain under 10^-digits. Gives z, the height, and
    the slope and (with `curvature`) the Hessian of minus the height, by central differences of the gradient.

    The line search and the differences share one loop, so the gradient is compiled once.
    """
    start = jnp.zeros_like(ascent.start)

    def depth(z: Array) -> Array:
        return (ascent.tie @ z - ascent.aim) ** 2 / 2 - target.log_density(ascent.start + ascent.root @ z)

    d, eps = len(start), float(jnp.finfo(start.dtype).eps)
    lbfgs, delta = optax.scale_by_lbfgs(memory_size=min(d + 4, 12)), 2 * eps ** (1 / 3)

    def body(s: _Climb) -> _Climb:
        axis, sign = s.probes // 2, (1 - 2 * (s.probes % 2)).astype(start.dtype)
        x = s.x + jnp.where(s.probes < 0, s.length * s.direction, sign * delta * (jnp.arange(d) == axis))
        value, slope = jax.value_and_grad(depth)(x)
        probed = s._replace(probes=s.probes + 1, hessian=s.hessian.at[axis].add(sign * slope / (2 * delta)))

        direction, memory = lbfgs.update(slope, s.memory, x)
        direction = jnp.where(direction @ slope > 0, -direction, -slope / (1 + jnp.linalg.norm(slope)))
        length = jnp.minimum(1, 2 / jnp.abs(direction).max())
        better = jnp.isfinite(value + slope.sum()) & (value <= s.value + 1e-4 * s.length * (s.direction @ s.slope))
        moved = s._replace(x=x, value=value, slope=slope, direction=direction, length=length, memory=memory)
        new = choose(better, moved, s._replace(length=s.length / 3))
        gain = -new.length * (new.direction @ new.slope)
        over = ~(gain > 10.0**-digits + 100 * eps * jnp.abs(new.value)) | (s.steps + 1 >= most)
        new = new._replace(steps=s.steps + 1, probes=jnp.where(over, 0, -1).astype(jnp.int32))
        return choose(s.probes < 0, new, probed)

    def unfinished(s: _Climb) -> Array:
        return s.probes < jnp.where(jnp.isfinite(s.value), 2 * d * curvature, 0)

    zero, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    first = _Climb(
        start, jnp.inf * one, zero, zero, one, lbfgs.init(start), jnp.int32(0), jnp.int32(-1), jnp.diag(zero)
    )
    end = lax.while_loop(unfinished, body, first)
    return end.x, -end.value, end.slope, end.hessian


def _peak(x: np.ndarray, value: float, slope: np.ndarray, hessian: np.ndarray) -> Peak:
    finite = np.isfinite(hessian).all()
    hessian = np.nan_to_num(hessian.astype(float), posinf=0, neginf=0)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    root = axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-8))
    regular = finite and curvatures[0] > 1e-6 and np.sum((slope @ root) ** 2) < 1e-2
    return Peak(x.astype(float), float(value), root, bool(regular))


def find_peaks(
    target: Target, starts: np.ndarray, rng: np.random.Generator, steps: int = 150, digits: int = 6
) -> Pipeline[list[Peak]]:
    """The distinct modes reached from (start, d), highest first. Starts outside the support are shaken into it."""
    for spread in np.linspace(0, 4, 30):
        shaken = starts + spread * rng.standard_normal(starts.shape)
        ends = yield Call(
            climb, target, Ascent.free(shaken), (steps + 4 * starts.shape[1], digits, 1), progress=("modes", 0, 1)
        )
        if np.isfinite(ends[1]).any():
            break
    else:
        raise ValueError(
            "the data have zero density at every starting point. Check that the fixed parameters, and the supports "
            "of the priors, allow these data."
        )
    peaks: list[Peak] = []
    ends = (shaken + ends[0], *ends[1:])
    for i in np.argsort(-ends[1])[: np.isfinite(ends[1]).sum()]:
        if all(np.sum(np.linalg.solve(peak.root, ends[0][i] - peak.x) ** 2) > 2 for peak in peaks):
            peaks.append(_peak(*(part[i] for part in ends)))
    return peaks


def dispersed_starts(target: Target, peaks: list[Peak], count: int, rng: np.random.Generator) -> Pipeline[np.ndarray]:
    """Points of positive density around every mode that may matter, spread wider than the posterior."""
    rivals = [peak for peak in peaks if peak.value > peaks[0].value - 6]
    homes = [rivals[i % len(rivals)] for i in range(count)]
    centres = np.stack([peak.x for peak in homes])
    gaps = np.stack([1.5 * peak.root @ rng.standard_normal(len(peak.x)) for peak in homes])
    for _ in range(40):
        values = (yield Call(climb, target, Ascent.free(centres + gaps), (1, 0, 0)))[1]
        if not (far := ~(values > peaks[0].value - 20 - 5 * centres.shape[1])).any():
            break
        gaps[far] /= 2
    return centres + gaps


def trace_ridges(target: Target, peak: Peak) -> Pipeline[list[Peak]]:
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
        ends = yield Call(climb, target, lanes, (25, 2, 1), progress=("modes", 0, 1))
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
