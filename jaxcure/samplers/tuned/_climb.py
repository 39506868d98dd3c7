"""Climbing a density by L-BFGS."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics import PyTree, choose
from ...runtime import Call, Pipeline
from .. import Target


class Ascent(NamedTuple):
    """A climb over z of the density at start + root @ z, less (tie @ z - aim)^2 / 2."""

    start: np.ndarray
    root: np.ndarray
    tie: np.ndarray
    aim: np.ndarray

    @classmethod
    def free(cls, starts: np.ndarray) -> "Ascent":
        """Lanes that climb the density itself."""
        return cls(starts, np.tile(np.eye(starts.shape[1]), (len(starts), 1, 1)), 0 * starts, np.zeros(len(starts)))


class Summits(NamedTuple):
    """For each lane: z, the height there, and the slope and the Hessian of minus the height."""

    z: np.ndarray
    value: np.ndarray
    slope: np.ndarray
    hessian: np.ndarray


# (target, ascent, effort, digits): climb at the cost of about `effort` gradients, or until a step would gain under
# 10^-digits.
Climber = Callable[[Target, Ascent, int, int], Pipeline[Summits]]


_LONGEST_MEMORY = 12  # of L-BFGS, in steps
_SUFFICIENT_GAIN = 1e-4  # Armijo's share of the gain that the slope promises


class _Climb(NamedTuple):
    x: Array
    value: Array  # of minus the log-density
    slope: Array
    direction: Array
    length: Array
    memory: PyTree
    steps: Array
    probes: Array  # -1 while climbing, then how many differences of the Hessian are done
    hessian: Array


def climb(target: Target, ascent: Ascent, most: Array, digits: Array, curvature: Array, longest: Array) -> Summits:
    """At most `most` evaluations of L-BFGS, and with `curvature` the Hessian, by central differences of the gradient.

    The line search and the differences share one loop, so the gradient is compiled once. No step moves a
    coordinate further than `longest`.
    """
    import optax  # slow to import, and most fits climb by differences

    start = jnp.zeros_like(ascent.start)

    def depth(z: Array) -> Array:
        return (ascent.tie @ z - ascent.aim) ** 2 / 2 - target.log_density(ascent.start + ascent.root @ z)

    d, eps = len(start), float(jnp.finfo(start.dtype).eps)
    lbfgs, delta = optax.scale_by_lbfgs(memory_size=min(d + 4, _LONGEST_MEMORY)), 2 * eps ** (1 / 3)

    def body(s: _Climb) -> _Climb:
        axis, sign = s.probes // 2, (1 - 2 * (s.probes % 2)).astype(start.dtype)
        x = s.x + jnp.where(s.probes < 0, s.length * s.direction, sign * delta * (jnp.arange(d) == axis))
        value, slope = jax.value_and_grad(depth)(x)
        probed = s._replace(probes=s.probes + 1, hessian=s.hessian.at[axis].add(sign * slope / (2 * delta)))

        direction, memory = lbfgs.update(slope, s.memory, x)
        direction = jnp.where(direction @ slope > 0, -direction, -slope / (1 + jnp.linalg.norm(slope)))
        length = jnp.minimum(1, longest / jnp.abs(direction).max())
        better = jnp.isfinite(value + slope.sum()) & (
            value <= s.value + _SUFFICIENT_GAIN * s.length * (s.direction @ s.slope)
        )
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
        x=start,
        value=jnp.inf * one,
        slope=zero,
        direction=zero,
        length=one,
        memory=lbfgs.init(start),
        steps=jnp.int32(0),
        probes=jnp.int32(-1),
        hessian=jnp.diag(zero),
    )
    end = lax.while_loop(unfinished, body, first)
    return Summits._make([end.x, -end.value, end.slope, end.hessian])


def by_gradient(target: Target, ascent: Ascent, effort: int, digits: int, longest: int = 2) -> Pipeline[Summits]:
    """The `Climber` for any number of parameters. The default step suits coordinates about as wide as the priors."""
    return (yield Call(climb, target, ascent, (effort, digits, 1, longest), progress=("modes", 0, 1)))
