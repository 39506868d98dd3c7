"""Learning a covariance in warm-up, over windows that double in length."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

_EDGES = np.array([0.1, 0.15, 0.25, 0.45, 0.85])  # shares of warm-up; the rest tunes the step size alone
_SHORTEST_WARMUP = 100  # steps. The windows of a shorter one hold too few to learn a shape from.
DENSE_UP_TO = 100  # coordinates. A warm-up of the usual length cannot fill a larger matrix.


class Estimate(NamedTuple):
    """A covariance as its Cholesky factor, or as standard deviations, and the sums of the open window."""

    root: Array
    seen: Array
    mean: Array
    scatter: Array


def begin(covariance: ArrayLike, size: int, dense: bool) -> Estimate:
    if np.shape(covariance) not in [(), (size,), (size, size)]:
        raise ValueError(f"covariance has shape {np.shape(covariance)}, but the sites hold {size} numbers")
    if not isinstance(covariance, Tracer):
        given = np.asarray(covariance, float)
        matrix = given.ndim == 2
        if not np.all((np.linalg.eigvalsh(given) if matrix else given) > 0) or not np.allclose(given, given.T):
            raise ValueError("covariance must be positive, or a symmetric positive definite matrix")
    covariance = jnp.asarray(covariance, float)
    if covariance.ndim == 2:
        root = jnp.linalg.cholesky(covariance)
    else:
        root = jnp.broadcast_to(jnp.sqrt(covariance), size)
        root = jnp.diag(root) if dense else root
    return Estimate(root, jnp.zeros((), root.dtype), jnp.zeros(size, root.dtype), jnp.zeros_like(root))


def learn(estimate: Estimate, x: Array, i: Array, total: Array, doubt: float) -> tuple[Estimate, Array]:
    """Take in the position after warm-up step i. Also returns whether that closed a window.

    A window of n steps changes the shape with weight n / (n + doubt), so a good start survives short ones.
    """
    edges = (_EDGES * total).astype(jnp.int32)
    root, seen, mean, scatter = estimate
    gap = x - mean
    spread = (jnp.outer(gap, gap) if root.ndim == 2 else gap**2) * seen / (seen + 1)
    seen = jnp.where(i >= edges[0], seen + 1, 0)
    estimate = Estimate(root, seen, mean + gap / jnp.maximum(seen, 1), scatter + spread)

    def close(estimate: Estimate) -> Estimate:
        weight, sample = seen / (seen + doubt), estimate.scatter / seen
        if root.ndim == 2:
            sample = solve_triangular(root, solve_triangular(root, sample, lower=True).T, lower=True)
        variance = jnp.diag(sample) if root.ndim == 2 else sample / root**2
        logs = jnp.log(variance) / 2
        sd = jnp.exp(logs.mean() + weight * (logs - logs.mean()))
        if root.ndim == 2:
            correlation = weight * sample * jnp.exp(-logs - logs[:, None]) + (1 - weight) * jnp.eye(len(x))
            new = root @ (sd[:, None] * jnp.linalg.cholesky(correlation))
        else:
            new = root * sd
        return Estimate(jnp.where(jnp.isfinite(new).all(), new, root), 0 * seen, 0 * mean, 0 * scatter)

    closing = (i + 1 == edges[1:]).any() & (total >= _SHORTEST_WARMUP)
    return lax.cond(closing, close, lambda estimate: estimate, estimate), closing
