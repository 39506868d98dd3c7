"""From parameters' values back to x: `Posterior.coordinates` undone, step by step."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to, constraints

from ..numerics import Values, lower_inverse
from ._posterior import CUBIC, Posterior
from ._site import Site


def _coordinates(site: Site, value: Array) -> Array:
    if site.prior_on == "root":
        return jnp.linalg.cholesky(value)
    return value if site.basis is None else jnp.linalg.solve(site.basis, value)


def _free_part(site: Site, position: Values) -> Array:
    own = position[site.name]
    if site.prior_on == "effects":
        own = own @ lower_inverse(site.root(position)).T if own.ndim == 2 else own / position[site.scale]
    free = jnp.asarray(biject_to(site.support).inv(own))
    if site.unit is not None:
        free = free / site.unit
    if isinstance(site.support, constraints.interval):
        turn = math.sqrt(CUBIC / 3)
        free = 2 * turn * jnp.sinh(jnp.arcsinh(1.5 * free / turn) / 3)  # the cubic's one real root
    return free.ravel()


def free_vector(posterior: Posterior, values: Values) -> Array:
    """The x at which the parameters have these values."""
    position = {site.name: _coordinates(site, values[site.name]) for site in posterior.sites}
    if posterior.warp is not None:
        position = posterior.warp.inverse(position, posterior.fixed)
    return jnp.concatenate([_free_part(site, posterior.fixed | position) for site in posterior.sites])


def moved_to(
    given: Values,
    x: Array,
    values_at: Callable[[Array], Values],
    free: Callable[[Values], Array],
    shapes: Mapping[str, tuple[int, ...]],
) -> Array:
    """x, moved so that the parameters have the given values, in which NaN means any. It is NaN where none would do.

    The given sites' parts of x move first, and the others' values may follow. So a GEV's location keeps the events
    inside the support, whatever its shape is given as.
    """

    def with_given(x: Array) -> Array:
        values = values_at(x)
        return free(values | {name: jnp.where(jnp.isnan(a), values[name], a) for name, a in given.items()})

    is_given = jnp.concatenate([jnp.full(math.prod(shape), name in given) for name, shape in shapes.items()])
    moved = with_given(x)
    return with_given(jnp.where(is_given & jnp.isfinite(moved), moved, x))


def placed(posterior: Posterior, start: tuple[Values, Array]) -> Array:
    return moved_to(*start, posterior.constrain, partial(free_vector, posterior), posterior.shapes)
