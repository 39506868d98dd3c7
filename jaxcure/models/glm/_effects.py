"""Moves for random intercepts beyond their own conditionals, which mix slowly in two ways.

Where a group's data are strong, they fix only the sum of its effect, the effect above it and the intercept: the shift
moves slide along such sums, which leaves the likelihood as it is. Where they are weak, the effects and their standard
deviation hold each other near zero: the two are interwoven (Yu and Meng 2011), with one move given the effects and
one given the effects divided by it.
"""

from itertools import permutations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ... import kernels
from .._posterior import Posterior, Values


def geometry(posterior: Posterior) -> dict[str, Any]:
    """Under "shifts", for each factor the (D, M) with X D = M[codes] and M orthonormal, filled up with zeros.

    Under "parents", for each factor and each one nested in it, the parent of each of the latter's levels.
    """
    rows, shifts = posterior.rows, {}
    parents: dict[str, Values] = {}
    sizes = {site.name[2:]: site.shape[0] for site in posterior.sites if site.prior_on == "effects"}
    for name, size in sizes.items() if "beta" in posterior.slices else ():
        x, codes = rows["beta"].T, rows[f"u_{name}"]
        some = np.zeros((size, x.shape[1]))
        some[codes] = x
        scale = np.linalg.norm(x, axis=0)
        _, within, axes = np.linalg.svd((x - some[codes]) / scale, full_matrices=False)
        level = (axes / scale)[within < 1e-10].T
        if level.size:
            q, r = np.linalg.qr(some @ level)
            spare = ((0, 0), (0, x.shape[1] - level.shape[1]))
            shifts[name] = (np.pad(level @ np.linalg.inv(r), spare), np.pad(q, spare))
    for outer, inner in permutations(sizes, 2):
        parent = np.zeros(sizes[inner], np.int32)
        parent[rows[f"u_{inner}"]] = rows[f"u_{outer}"]
        if (parent[rows[f"u_{inner}"]] == rows[f"u_{outer}"]).all():
            parents.setdefault(outer, {})[inner] = parent
    return {"shifts": shifts, "parents": parents}


def _shift(posterior: Posterior, name: str, directions: Array, levels: Array) -> kernels.Kernel:
    """The proposal is the effects' prior along the slide, so only beta's prior is left in the ratio."""
    site, u = posterior.site("beta"), f"u_{name}"

    def propose(key: Array, position: Values) -> Values:
        step = position[u] @ levels + (posterior.fixed | position)[f"sd_{name}"] * jax.random.normal(key, site.shape)
        return {"beta": position["beta"] + directions @ step, u: position[u] - levels @ step}

    def log_prior(position: Values) -> Array:
        return jnp.where(jnp.all(site.support(position["beta"])), site.log_prob(position["beta"]), -jnp.inf)

    return kernels.metropolis_hastings(log_prior, ["beta", u], propose=propose, log_proposal=None)


def _pass_down(posterior: Posterior, outer: str, inner: str, parent: Array) -> kernels.Kernel:
    """Draw the outer effects given each inner level's sum of the two."""

    def draw(key: Array, position: Values) -> Values:
        values = posterior.fixed | position
        above, sums = values[f"u_{outer}"], values[f"u_{outer}"][parent] + values[f"u_{inner}"]
        totals, counts = jax.ops.segment_sum(jnp.stack([sums, jnp.ones_like(sums)], 1), parent, len(above)).T
        precision = values[f"sd_{outer}"] ** -2 + counts / values[f"sd_{inner}"] ** 2
        above = totals / values[f"sd_{inner}"] ** 2 / precision + jax.random.normal(key, above.shape) / jnp.sqrt(
            precision
        )
        return {f"u_{outer}": above, f"u_{inner}": sums - above[parent]}

    return kernels.gibbs(draw, [f"u_{outer}", f"u_{inner}"])


def _given_effects(posterior: Posterior, name: str) -> kernels.Kernel:
    """Under a Gamma(a, rate b) prior the precision is Gamma(a + q / 2, rate b + u'u / 2).

    Under another, that law with a = b = 0 is the proposal, and the prior density of log sd is left in the ratio.
    """
    site = posterior.site(f"sd_{name}")
    conjugate = site.prior_on == "precision" and type(site.prior) is dist.Gamma
    shape, rate = (site.prior.concentration.reshape(()), site.prior.rate.reshape(())) if conjugate else (0.0, 0.0)

    def draw(key: Array, position: Values) -> Array:
        u = position[f"u_{name}"]
        return jnp.sqrt((rate + u @ u / 2) / jax.random.gamma(key, shape + u.size / 2))

    def log_prior(position: Values) -> Array:
        sd = position[site.name]
        return jnp.where(site.support(sd), site.log_prob(sd) + jnp.log(sd), -jnp.inf)

    if conjugate:
        return kernels.gibbs(draw, site.name)
    return kernels.metropolis_hastings(log_prior, site.name, propose=draw, log_proposal=None)


class _Scaled(NamedTuple):
    position: Values
    walk: Any


def _given_standardised(posterior: Posterior, name: str) -> kernels.Kernel:
    """A random walk of the standard deviation that carries the effects with it."""
    u, sd = f"u_{name}", f"sd_{name}"

    def standardised(position: Values) -> Values:
        return position | {u: position[u] / position[sd]}

    def natural(position: Values) -> Values:
        return position | {u: position[u] * position[sd]}

    def log_density(position: Values) -> Array:
        return posterior.log_prior(position, (sd,)) + posterior.log_likelihood(natural(position))

    walk: Any = kernels.random_walk(log_density, sd, covariance=0.1, tune="scale", support=posterior.supports())

    def step(key: Array, state: _Scaled) -> tuple[_Scaled, Any]:
        moved, info = walk.step(key, state.walk)
        return _Scaled(natural(moved.position), moved), info

    return kernels.Kernel(
        lambda position: _Scaled(position, walk.init(standardised(position))),
        step,
        lambda state, *arguments: state._replace(walk=walk.adapt(state.walk, *arguments)),
        lambda state, position: _Scaled(position, walk.refresh(state.walk, standardised(position))),
    )


def mixing_moves(posterior: Posterior, geometry: dict[str, Any], name: str) -> dict[str, kernels.Kernel]:
    """All of them for one factor."""
    moves = {}
    for inner, parent in geometry["parents"].get(name, {}).items():
        moves[f"shift_{name}_{inner}"] = _pass_down(posterior, name, inner, parent)
    if name in geometry["shifts"]:
        moves[f"shift_{name}"] = _shift(posterior, name, *geometry["shifts"][name])
    if f"sd_{name}" in posterior.slices:
        moves |= {f"sd_{name}": _given_effects(posterior, name), f"scale_{name}": _given_standardised(posterior, name)}
    return moves
