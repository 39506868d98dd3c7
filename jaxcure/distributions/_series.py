"""The COM-Poisson's probabilities and generating function, in terms of eta = log mu and nu.

Each element takes the short series if a bound on its tail allows, and the long one otherwise.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from . import _long_series as long
from . import _short_series as short
from . import _steep_series as steep
from ._elementary import floats, log
from ._pointwise import Pointwise, differentiable, with_fallback


def _two_speed(fast: Callable[..., tuple[Array, ...]], general: Pointwise, varying: int) -> Pointwise:
    plain = jax.jit(with_fallback(fast, lambda *args: general(*args)[:1]))
    return differentiable(plain, varying, jax.jit(with_fallback(partial(fast, partials=True), general)))


def _short_or_steep(eta: Array, nu: Array, log_s: Array, order: Array, partials: bool = False) -> tuple[Array, ...]:
    results = short.log_pgf(eta, nu, log_s, order, partials)
    failed = jnp.isnan(results[0])

    def mended() -> tuple[Array, ...]:
        return tuple(
            jnp.where(failed, new, old) for new, old in zip(steep.log_pgf(eta, nu, log_s, order), results, strict=False)
        )

    return lax.cond(jnp.sum(failed & (nu > 8)) > failed.size // 32, mended, lambda: results)


_log_pmf = _two_speed(short.log_pmf, long.log_pmf_and_partials, 2)
_log_pgf = _two_speed(short.log_pgf, long.log_pgf_and_partials, 3)
_steep_log_pgf = _two_speed(_short_or_steep, long.log_pgf_and_partials, 3)


def log_pmf(eta: ArrayLike, nu: ArrayLike, k: ArrayLike, log_factorial: ArrayLike) -> Array:
    """log P(N = k), given log k!. The arguments broadcast."""
    return _log_pmf(*floats(eta, nu, k, log_factorial))[0]


def log_pgf(eta: ArrayLike, nu: ArrayLike, log_s: ArrayLike, order: ArrayLike, often_steep: bool = False) -> Array:
    """log G(s) where `order` is 0, and log G'(s) where it is 1. The arguments broadcast.

    `often_steep` changes no result: it compiles one more branch, which is quick for a huge nu.
    """
    return (_steep_log_pgf if often_steep else _log_pgf)(*floats(eta, nu, log_s, order))[0]


moments = jax.jit(long.moments)


@jax.jit
def _smaller_tail(eta: Array, nu: Array, k: Array) -> tuple[Array]:
    """P(N <= k), from the sum of whichever tail leads away from the mode."""
    eta, nu, k = jnp.broadcast_arrays(eta, nu, k)
    lower = k < jnp.exp(eta)
    start, direction = jnp.where(lower, k, k + 1), jnp.where(lower, -1, 1)
    steps = jnp.arange(32, dtype=eta.dtype).reshape(-1, *[1] * eta.ndim)

    def add(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, total, _ = carry
        offset = direction * (done + steps)
        inside = start + offset >= 0
        terms = jnp.where(inside, jnp.exp(nu * long.log_term_ratio(eta, start, jnp.where(inside, offset, 0))), 0)
        total = total + terms.sum(0)
        # The ratios fall, so the rest is at most last * r / (1 - r), with r = last / previous.
        pending = terms[-1] ** 2 > jnp.finfo(eta.dtype).eps * total * jnp.maximum(terms[-2] - terms[-1], 0)
        return done + len(steps), total, jnp.any(pending & (nu > 0) & jnp.isfinite(total))

    begin = (jnp.zeros((), eta.dtype), jnp.zeros_like(eta), jnp.array(True))
    total = lax.while_loop(lambda carry: carry[2], add, begin)[1]
    tail = jnp.exp(log(total) + long.log_pmf_and_partials(eta, nu, start, lax.lgamma(start + 1))[0])
    return (jnp.where(lower, tail, 1 - tail),)


def cdf(eta: ArrayLike, nu: ArrayLike, value: ArrayLike) -> Array:
    """P(N <= value)."""
    eta, nu, value = floats(eta, nu, value)
    k = jnp.floor(jnp.where((value >= 0) & (value < jnp.inf), value, 0))
    result = differentiable(_smaller_tail, 2)(eta, nu, k)[0]
    return jnp.select([value < 0, value == jnp.inf, jnp.isnan(value)], [0, 1, jnp.nan], result)


@jax.jit
def icdf(eta: Array, nu: Array, q: Array) -> Array:
    """The smallest k with P(N <= k) >= q, as a float: inf at q = 1, and NaN outside [0, 1]."""
    eta, nu, q = jnp.broadcast_arrays(*lax.stop_gradient(floats(eta, nu, q)))
    mean, variance = moments(eta, nu)
    # A log-concave law has no mass that a float can tell from 1 this far out.
    bracket = (jnp.full_like(q, -1), jnp.ceil(mean + 50 * jnp.sqrt(variance) + 50))

    def midpoint(bracket: tuple[Array, Array]) -> Array:
        return jnp.ceil((bracket[0] + bracket[1]) / 2)

    def is_open(bracket: tuple[Array, Array]) -> Array:
        return (bracket[0] < midpoint(bracket)) & (midpoint(bracket) < bracket[1])

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = midpoint(bracket)
        reached = cdf(eta, nu, middle) >= q
        return jnp.where(reached, bracket[0], middle), jnp.where(reached, middle, bracket[1])

    k = lax.while_loop(lambda bracket: is_open(bracket).any(), halve, bracket)[1]
    return jnp.where((q >= 0) & (q < 1), jnp.abs(k), jnp.where(q == 1, jnp.inf, jnp.nan))
