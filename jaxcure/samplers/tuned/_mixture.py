"""Mixtures of multivariate Student-t's, and their fit to weighted points by EM."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from ...numerics import log

_EM_POINTS, _EM_ROUNDS = 2048, 4  # each round of sampling goes on from the last one's fit, so a few will do
_DEFENSIVE, _FLOOR = 0.04, 0.01  # the weight of the wide component, and the least of any other
Rows = TypeVar("Rows", np.ndarray, Array)


class Mixture(NamedTuple):
    """Components along the first axis. One of zero weight is an empty place, which keeps shapes fixed."""

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray  # lower Cholesky factors of the scale matrices
    freedom: np.ndarray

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
        parts = Mixture(*(field[self.weights > 0] for field in self)).log_parts(x)
        top = parts.max(0)
        return top + np.log(np.exp(parts - top).sum(0))

    def log_parts(self, x: np.ndarray) -> np.ndarray:
        """Each weighted component's log-density, of shape (component, point)."""
        return self.evaluator().parts(x, np.log)[0]


class Evaluator(NamedTuple):
    """Component k has the density exp(constants[k]) (1 + |inverse[k] x - shifts[k]|^2 / df)^(-(df + d) / 2)."""

    constants: np.ndarray
    inverse: np.ndarray
    shifts: np.ndarray
    freedom: np.ndarray

    def parts(self, x: Rows, log: Callable[[Rows], Rows]) -> tuple[Rows, Rows]:
        """Each weighted component's log-density, and 1 + distance^2 / df, of shape (component, point)."""
        k, d = self.shifts.shape
        z = (self.inverse.reshape(k * d, d) @ x.T).reshape(k, d, -1) - self.shifts[:, :, None]
        base = 1 + (z * z).sum(1) / self.freedom[:, None]
        return self.constants[:, None] - (self.freedom[:, None] + d) / 2 * log(base), base

    def log_density(self, x: Array) -> Array:
        """At the rows of x, inside a program."""
        parts, _ = self.parts(x, log)
        top = parts.max(0)
        return top + log(jnp.exp(parts - top).sum(0))


def usual_freedom(d: int) -> float:
    """Heavy tails waste more proposals as d grows, so the degrees of freedom grow with it."""
    return max(6.0, 1.3 * d)


def empty(d: int) -> Mixture:
    """A mixture with all its places free. Their number is fixed, so that one compilation serves every proposal."""
    k = 10 if d <= 12 else 4 if d <= 30 else 2  # each has about d^2 / 2 numbers to fit
    return Mixture(np.zeros(k), np.zeros((k, d)), np.tile(np.eye(d), (k, 1, 1)), np.full(k, usual_freedom(d)))


def defended(core: Mixture) -> Mixture:
    """With a wide, heavy-tailed component added, and a floor under each weight, so that no region is given up."""
    spare = (field[len(core.weights) :] for field in empty(core.means.shape[1]))
    core = Mixture(*map(np.concatenate, zip(core, spare, strict=True)))
    weights = np.where(core.weights > 0, np.maximum(core.weights, _FLOOR), 0)
    weights, d = weights / weights.sum(), core.means.shape[1]
    mean = weights @ core.means
    spread = core.roots @ core.roots.mT + (core.means - mean)[:, :, None] * (core.means - mean)[:, None]
    root = np.linalg.cholesky(np.tensordot(weights, spread, 1) * (1 + 1e-9 * np.eye(d))) * (1 + 2 / np.sqrt(d))
    extra = Mixture(np.array([_DEFENSIVE]), mean[None], root[None], np.array([3.0]))
    return Mixture(*map(np.concatenate, zip(core._replace(weights=weights * (1 - _DEFENSIVE)), extra, strict=True)))


def refit(x: np.ndarray, weights: np.ndarray, effective: float, start: Mixture) -> Mixture:
    """A few rounds of EM for weights, means and scales. `effective` is the effective number of the points.

    A component is pulled toward where it started, as if by a point for each of its parameters, so that a thin sample
    cannot collapse it.
    """
    d, used = x.shape[1], start.weights > 0
    if len(x) > (size := max(_EM_POINTS, min(4 * d**2, 8192))):
        # Systematic resampling, with repeats merged: heavy points keep their weights.
        picks = np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) / size * weights.sum())
        rows, weights = np.unique(picks, return_counts=True)
        x = x[rows]
    weights = weights / weights.sum()
    # Sums of squares are taken about the centre, where they lose least to rounding.
    centre = weights @ x
    now = Mixture(*(field[used] for field in start._replace(means=start.means - centre)))
    anchors, scales, pull = now.means, now.roots @ now.roots.mT, (d + 1) * (d + 2) / 2 / effective
    ones = np.vstack([(x - centre).T, np.ones(len(x))])
    for _ in range(_EM_ROUNDS):
        parts, base = now.evaluator().parts(ones[:d].T, np.log)
        shares = np.exp(parts - parts.max(0))
        shares *= weights / shares.sum(0)
        sums = (shares / base)[:, None] * ones @ ones.T * (1 + d / now.freedom)[:, None, None]
        total, first = sums[:, d, d, None], sums[:, d, :d]
        means = (first + pull * anchors) / (total + pull)
        cross = means[:, :, None] * (first - total * means / 2)[:, None]
        scatter = (sums[:, :d, :d] - cross - cross.mT + pull * scales) / (total + pull)[:, None]
        roots = np.array([_root_or(matrix, old) for matrix, old in zip(scatter, now.roots, strict=True)])
        now = Mixture(shares.sum(1) + 1e-12, means, roots, now.freedom)
    end = Mixture(*map(np.copy, start))
    for field, values in zip(end, now._replace(means=now.means + centre), strict=True):
        field[used] = values
    return end


def _root_or(matrix: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return otherwise
