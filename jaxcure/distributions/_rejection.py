"""Exact COM-Poisson draws, plain or size-biased, by rejection. No normalising constant is needed.

The log-probability h(j) is concave, so the line through any two neighbours lies above it everywhere.
The envelope is the least of a flat top and two such lines, taken about 1.4 standard deviations either
side of the mode. That accepts 89% of proposals for a normal shape, and over 70% for every shape.
"""

import math
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics import floats, log, log1p, once, usual_tracing
from ._long_series import log_term_ratio

INVALID_COUNT = -1
_COMPACT_FROM = 512  # elements. For fewer, gathering the rejected ones costs more than proposing for all again.
_TRIES = 4  # at once for each of those, which seldom leaves any for another round


class Envelope(NamedTuple):
    """Places are offsets from `mode`, and heights are relative to the flat top."""

    eta: Array
    nu: Array
    biased: Array
    mode: Array
    top: Array  # the top's height above h(mode)
    left: Array  # the last place of the left tail
    left_height: Array
    left_rate: Array
    left_mass: Array
    right: Array  # the first place of the right tail
    right_height: Array
    right_rate: Array
    mass: Array


def _height(eta: Array, nu: Array, biased: Array | None, mode: Array, offset: Array) -> Array:
    """h(mode + offset) - h(mode)."""
    height = nu * log_term_ratio(eta, mode, offset)
    return height if biased is None else height + jnp.where(biased, log1p(offset / mode), 0)


def _rise(eta: Array, nu: Array, biased: Array | None, j: Array) -> Array:
    """h(j + 1) - h(j)."""
    rise = nu * (eta - log(j + 1))
    return once(rise if biased is None else rise + jnp.where(biased, log1p(1 / j), 0))


def _biased_mode(eta: Array, nu: Array) -> Array:
    """Solve rise(j) = 0 in y = log(j + 1). It is convex there, so Newton's method climbs from the left."""

    def newton(_: Array, y: Array) -> Array:
        j = jnp.expm1(y)
        return jnp.maximum(y + (nu * (eta - y) + log1p(1 / j)) / (nu + 1 / j), math.log(2))

    guess = -log(nu * (1 + jnp.maximum(-eta, 0) + jnp.abs(log(nu))))
    y = lax.fori_loop(0, 4, newton, jnp.maximum(jnp.maximum(eta, guess), math.log(2)))
    return jnp.where(nu * (eta - math.log(2)) + math.log(2) < 0, 1, jnp.floor(jnp.exp(y) + 1e-9))


def envelope(eta: Array, nu: Array, biased: Array | None = None) -> Envelope:
    """The envelope of P(j) proportional to (mu^j / j!)^nu, times j where `biased`. Its mass is NaN if invalid."""
    mode, lowest = jnp.floor(jnp.exp(eta)), jnp.zeros_like(eta)
    curvature = nu / jnp.exp(eta)
    if biased is not None:
        mode, lowest = jnp.where(biased, _biased_mode(eta, nu), mode), biased.astype(eta.dtype)
        curvature = jnp.where(biased, nu / mode + 1 / mode**2, curvature)
    mode, reach = once(mode), once(jnp.maximum(jnp.floor(jnp.sqrt(2 / curvature)), 1))
    height, rise = partial(_height, eta, nu, biased, mode), partial(_rise, eta, nu, biased)

    # Rounding may leave `mode` one short of the true one, or one past it.
    room = mode - lowest
    top = jnp.maximum(jnp.maximum(rise(mode), 0), jnp.where(room > 0, -rise(mode - 1), 0))
    right_rate, right_height = -rise(mode + reach), height(reach) - top
    right = jnp.maximum(jnp.ceil(reach + right_height / right_rate), 1)
    right_height = right_height - (right - reach) * right_rate

    back = jnp.clip(room - 1, 0, reach)
    left_rate, left_height = rise(jnp.maximum(mode - back - 1, lowest)), height(-back) - top
    left = jnp.maximum(jnp.ceil(back + left_height / left_rate), 1)
    left_height = left_height - (left - back) * left_rate
    left_mass = jnp.exp(left_height) / -jnp.expm1(-left_rate)
    # The tail runs on below the lowest count. Where that wastes more than it saves, the top stays flat to the end.
    has_tail = (room > 0) & (left_rate > 0) & (left_mass < room + 1 - left)
    left, left_rate = jnp.where(has_tail, left, room + 1), jnp.where(has_tail, left_rate, 1)
    left_height, left_mass = jnp.where(has_tail, left_height, 0), jnp.where(has_tail, left_mass, 0)

    mass = left_mass + (left + right - 1) + jnp.exp(right_height) / -jnp.expm1(-right_rate)
    exact = mode + 64 / right_rate + reach < 1 / jnp.finfo(eta.dtype).eps  # floats still hold every integer
    valid = (nu > 0) & (right_rate > 0) & (left_rate > 0) & exact & (mass < 8 * reach + 64 / right_rate)
    flags = jnp.zeros_like(eta, bool) if biased is None else biased
    return Envelope(
        eta, nu, flags, mode, top, -left, left_height, left_rate, left_mass, right, right_height, right_rate,
        jnp.where(valid, mass, jnp.nan),
    )  # fmt: skip


def _attempt(key: Array, hull: Envelope, any_biased: bool, tries: int = 1) -> Array:
    """Some proposals for each element: the first that is accepted, or NaN if none is."""
    u, v = once(jax.random.uniform(key, (2, tries, *hull.mass.shape), hull.mass.dtype))
    u = u * hull.mass
    flat_end = hull.left_mass + hull.right - hull.left - 1
    on_left, on_right = u < hull.left_mass, u >= flat_end
    within = jnp.where(on_left, 1 - u / hull.left_mass, (hull.mass - u) / (hull.mass - flat_end))
    rate = jnp.where(on_left, hull.left_rate, hull.right_rate)
    steps = jnp.floor(-log(within) / rate)
    flat = hull.left + 1 + jnp.floor(u - hull.left_mass)
    offset = once(jnp.where(on_left, hull.left - steps, jnp.where(on_right, hull.right + steps, flat)))
    bound = jnp.where(on_left | on_right, jnp.where(on_left, hull.left_height, hull.right_height) - steps * rate, 0)
    height = _height(hull.eta, hull.nu, hull.biased if any_biased else None, hull.mode, offset) - hull.top
    accepted = (hull.mode + offset >= hull.biased) & (v < jnp.exp(height - bound))
    draws = once(jnp.where(accepted, hull.mode + offset, jnp.nan))
    return reduce(lambda first, later: jnp.where(jnp.isnan(first), later, first), draws)


def _until_accepted(key: Array, hull: Envelope, draws: Array, any_biased: bool) -> Array:
    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, draws = carry
        fresh = _attempt(jax.random.fold_in(key, attempt), hull, any_biased)
        return attempt + 1, jnp.where(jnp.isnan(draws), fresh, draws)

    return lax.while_loop(lambda carry: jnp.isnan(carry[1]).any(), retry, (jnp.int32(0), draws))[1]


@usual_tracing()
@partial(jax.jit, static_argnames="shape")
def draw_compoisson(key: Array, eta: Array, nu: Array, shape: tuple[int, ...], biased: Array | None = None) -> Array:
    """Draws as floats of the given shape; `INVALID_COUNT` where the parameters are not valid."""
    eta, nu = jnp.broadcast_arrays(*lax.stop_gradient(floats(eta, nu)))
    eta = jnp.where(eta == -jnp.inf, -(jnp.finfo(eta.dtype).max ** 0.5), eta)  # mu = 0: only the first term is left
    any_biased, size = biased is not None, math.prod(shape)
    hull = envelope(eta, nu, None if biased is None else jnp.broadcast_to(biased, eta.shape))
    hull = Envelope(*(jnp.broadcast_to(a, shape).ravel() for a in hull))
    pending = jnp.where(jnp.isnan(hull.mass), INVALID_COUNT, jnp.nan).astype(eta.dtype)
    if size < _COMPACT_FROM:
        return _until_accepted(key, hull, pending, any_biased).reshape(shape)

    # A loop over everything would run until the unluckiest element ends. Gather the rejected ones instead.
    def finish(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        batch, draws = carry
        rows = jnp.nonzero(jnp.isnan(draws), size=size // 6, fill_value=size)[0]
        few = Envelope(*(a.take(rows, mode="clip") for a in hull))
        fresh = _attempt(jax.random.fold_in(key, batch), few, any_biased, _TRIES)
        return batch + 1, draws.at[rows].set(fresh, mode="drop")

    first = jnp.where(jnp.isnan(pending), _attempt(jax.random.fold_in(key, 0), hull, any_biased), pending)
    return lax.while_loop(lambda carry: jnp.isnan(carry[1]).any(), finish, (jnp.int32(1), first))[1].reshape(shape)
