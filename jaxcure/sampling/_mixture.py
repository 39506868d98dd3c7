"""Mixtures of multivariate Student-t's, and their fit to weighted points by EM."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from scipy import special

from ..distributions._elementary import log


class Mixture(NamedTuple):
    """Components along the first axis. One of zero weight is an empty place, which keeps shapes fixed."""

    weights: Any
    means: Any
    roots: Any  # lower Cholesky factors of the scale matrices
    freedom: Any

    def pick(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Random components."""
        return np.searchsorted(np.cumsum(self.weights), rng.random(count) * self.weights.sum() * (1 - 1e-12), "right")

    def sample(self, rng: np.random.Generator, count: int, centred: bool = False) -> np.ndarray:
        """Draws, of shape (count, d). With `centred` the components' means are left out."""
        members, x = self.pick(rng, count), rng.standard_normal((count, self.means.shape[1]))
        for k in np.flatnonzero(self.weights):
            rows, half = np.flatnonzero(members == k), self.freedom[k] / 2
            spread = x[rows] @ self.roots[k].T / np.sqrt(rng.standard_gamma(half, (len(rows), 1)) / half)
            x[rows] = spread if centred else spread + self.means[k]
        return x

    def evaluator(self) -> "Evaluator":
        """The form in which its density is computed."""
        d, half, inverse = self.means.shape[1], self.freedom / 2, np.linalg.inv(self.roots)
        constants = special.gammaln(half + d / 2) - special.gammaln(half) - d / 2 * np.log(2 * np.pi * half)
        constants += np.log(np.maximum(self.weights, 1e-300)) + np.log(np.diagonal(inverse, 0, 1, 2)).sum(1)
        return Evaluator(constants, inverse, np.einsum("kij,kj->ki", inverse, self.means), self.freedom)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """At the rows of x."""
        return Mixture(*(field[self.weights > 0] for field in self)).evaluator().log_density(x, np, np.log)


class Evaluator(NamedTuple):
    """Component k has the density exp(constants[k]) (1 + |inverse[k] x - shifts[k]|^2 / df)^(-(df + d) / 2)."""

    constants: Any
    inverse: Any
    shifts: Any
    freedom: Any

    def parts(self, x: Any, log: Any) -> tuple[Any, Any]:
        """Each weighted component's log-density, and 1 + distance^2 / df, of shape (component, point)."""
        k, d = self.shifts.shape
        z = (self.inverse.reshape(k * d, d) @ x.T).reshape(k, d, -1) - self.shifts[:, :, None]
        base = 1 + (z * z).sum(1) / self.freedom[:, None]
        return self.constants[:, None] - (self.freedom[:, None] + d) / 2 * log(base), base

    def log_density(self, x: Any, xp: Any = jnp, log: Any = log) -> Any:
        """At the rows of x, in JAX or in NumPy."""
        parts = self.parts(x, log)[0]
        top = parts.max(0)
        return top + log(xp.exp(parts - top).sum(0))


def refit(points: tuple[Array, Array, Array], start: Mixture, rounds: Array) -> Mixture:
    """EM for weights, means and scales. `points` holds x, weights that sum to 1, and their effective number.

    A component is pulled toward where it started, as if by a point for each of its parameters, so that a thin sample
    cannot collapse it.
    """
    x, weights, effective = points
    k, d = start.means.shape
    # Sums of squares are taken about the centre, where they lose least to rounding.
    centre = weights @ x
    x, anchors = x - centre, start.means - centre
    scales, pull = start.roots @ start.roots.mT, (d + 1) * (d + 2) / 2 / effective
    ones = jnp.concatenate([x, jnp.ones((len(x), 1), x.dtype)], 1)

    def step(_: Array, now: Mixture) -> Mixture:
        inverse = solve_triangular(now.roots, jnp.broadcast_to(jnp.eye(d), (k, d, d)), lower=True)
        constants = jnp.log(now.weights * (start.weights > 0)) + jnp.log(jnp.diagonal(inverse, 0, 1, 2)).sum(1)
        parts, base = Evaluator(constants, inverse, (inverse * now.means[:, None]).sum(2), now.freedom).parts(x, log)
        shares = jax.nn.softmax(parts, 0) * weights
        mass = shares.sum(1) + 1e-12
        sums = (((shares / base)[:, None] * ones.T).reshape(k * (d + 1), -1) @ ones).reshape(k, d + 1, d + 1)
        sums *= (1 + d / now.freedom)[:, None, None]
        total, first = sums[:, d, d, None], sums[:, d, :d]
        means = (first + pull * anchors) / (total + pull)
        cross = means[:, :, None] * (first - total * means / 2)[:, None]
        scatter = sums[:, :d, :d] - cross - cross.mT + pull * scales
        roots = jnp.linalg.cholesky(scatter / (total + pull)[:, None])
        return Mixture(
            mass, means, jnp.where(jnp.isfinite(roots).all((1, 2), keepdims=True), roots, now.roots), now.freedom
        )

    end = lax.fori_loop(0, rounds, step, start._replace(means=anchors))
    return end._replace(weights=end.weights * (start.weights > 0), means=end.means + centre)
