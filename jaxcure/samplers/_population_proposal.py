"""The population's independence proposal: a mixture of Student-t's, fitted to weighted points by EM, in pure JAX."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics import cholesky, log, lower_inverse

_FREEDOM = 6  # even, so that a chi-square draw is a sum of exponentials
UNIFORMS = 1 + _FREEDOM // 2  # that one draw needs
_EM_ROUNDS = 6
_EFFECTIVE_POINTS = 200  # about what a round's correlated points are worth
_LEAST_WEIGHT = 0.02  # of a component, so that no region is given up
_DEFENSIVE_WEIGHT, _DEFENSIVE_WIDTH = 0.05, 2.0


class TMixture(NamedTuple):
    """Components along the first axis."""

    weights: Array
    means: Array
    roots: Array  # lower Cholesky factors of the scale matrices
    inverse_roots: Array

    @classmethod
    def of(cls, weights: Array, means: Array, roots: Array) -> "TMixture":
        """With the weights scaled to sum to 1."""
        return cls(weights / weights.sum(), means, roots, jax.vmap(lower_inverse)(roots))

    def sample(self, normals: Array, uniforms: Array) -> Array:
        """Draws of shape (point, d), from standard normals of that shape and uniforms of shape (UNIFORMS, point)."""
        component = (uniforms[0] > jnp.cumsum(self.weights)[:-1, None]).sum(0)
        chi_square = -2 * log((1 - uniforms[1:]).prod(0))
        gaps = (self.roots[component] * normals[:, None]).sum(-1)
        return self.means[component] + gaps * jnp.sqrt(_FREEDOM / chi_square)[:, None]

    def parts(self, x: Array) -> tuple[Array, Array]:
        """Each weighted component's log-density and squared distance, of shape (component, point)."""
        d = x.shape[1]
        distances = (((x - self.means[:, None]) @ self.inverse_roots.mT) ** 2).sum(-1)
        constant = math.lgamma((_FREEDOM + d) / 2) - math.lgamma(_FREEDOM / 2) - d / 2 * math.log(_FREEDOM * math.pi)
        heights = constant + log(self.weights) - log(jnp.diagonal(self.roots, 0, 1, 2)).sum(1)
        return heights[:, None] - (_FREEDOM + d) / 2 * log(1 + distances / _FREEDOM), distances

    def log_density(self, x: Array) -> Array:
        """At the rows of x."""
        return jax.nn.logsumexp(self.parts(x)[0], 0)


def component_count(d: int) -> int:
    """Each has about d^2 / 2 numbers to fit, so there are fewer as d grows."""
    return 7 if d <= 12 else 4 if d <= 24 else 3


def _first_shares(key: Array, z: Array, weights: Array, count: int) -> Array:
    """Each point's nearest seed, of shape (seed, point). A seed is drawn far from those before it (k-means++)."""

    def add_seed(nearest: Array, key: Array) -> tuple[Array, Array]:
        seed = z[jax.random.choice(key, len(z), p=weights * nearest)]
        distances = ((z - seed) ** 2).sum(1)
        return jnp.minimum(nearest, distances), distances

    _, distances = lax.scan(add_seed, jnp.full_like(weights, 100 * z.shape[1]), jax.random.split(key, count))
    return (distances.argmin(0) == jnp.arange(count)[:, None]).astype(z.dtype)


def _maximised(z: Array, shares: Array, scales: Array) -> TMixture:
    """EM's second step. `shares` sum to 1 over (component, point), and `scales` are the t's latent precisions.

    A component's shape is pulled toward the pooled one, as if by d + 2 points, so that a few cannot collapse it.
    """
    d, totals, pulls = z.shape[1], shares.sum(1) + 1e-12, shares * scales
    means = pulls @ z / (pulls.sum(1, keepdims=True) + 1e-12)
    gaps = z - means[:, None]
    scatters = (gaps * pulls[:, :, None]).mT @ gaps
    pooled = scatters.sum(0) + 1e-6 * jnp.eye(d)
    sizes = jnp.trace(scatters, axis1=1, axis2=2) / jnp.trace(pooled) / totals + 1e-6
    doubt = (d + 2) / _EFFECTIVE_POINTS
    matrices = (scatters + doubt * sizes[:, None, None] * pooled) / (totals + doubt)[:, None, None]
    return TMixture.of(jnp.maximum(totals, _LEAST_WEIGHT), means, jax.vmap(cholesky)(matrices))


def fitted_mixture(key: Array, x: Array, weights: Array) -> TMixture:
    """For points of shape (point, d) and weights that sum to 1. The last component is wide, and covers them all."""
    d, centre = x.shape[1], weights @ x
    covariance = ((x - centre).T * weights) @ (x - centre)
    root = cholesky(covariance * (1 + 100 * jnp.finfo(x.dtype).eps * jnp.eye(d)))
    z = (x - centre) @ lower_inverse(root).T

    def improve(latent: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], TMixture]:
        shares, scales = latent
        mixture = _maximised(z, shares * weights, scales)
        log_parts, distances = mixture.parts(z)
        return (jax.nn.softmax(log_parts, 0), (_FREEDOM + d) / (_FREEDOM + distances)), mixture

    shares = _first_shares(key, z, weights, component_count(d) - 1)
    _, mixtures = lax.scan(improve, (shares, jnp.ones_like(shares)), length=_EM_ROUNDS)
    return TMixture.of(
        jnp.append(mixtures.weights[-1], _DEFENSIVE_WEIGHT),
        jnp.vstack([centre + mixtures.means[-1] @ root.T, centre]),
        jnp.concatenate([root @ mixtures.roots[-1], _DEFENSIVE_WIDTH * root[None]]),
    )
