"""The COM-Poisson series in the usual case, by Horner's rule. NaN marks an element that needs more terms.

Everything comes from sums S(c, z) = sum over j >= 1 of c_j z^(j-1) / (j!)^nu. With lambda = exp(nu eta),
Z = 1 + lambda S(1, lambda).
"""

import math
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._elementary import exp2_negative, log, log1p, once

_STEP = 8
_LENGTHS = np.array([16, 24, 32, 40, 48, 64, 80, 112, 160, 256, 512])
_J = np.arange(_LENGTHS[-1] + 2.0)
_LOG_J = np.log(np.maximum(_J, 1))
_LOG_FACTORIAL = np.cumsum(_LOG_J)
_TOLERANCE = 1e-11
# What the long series costs an element, in terms of this one, with nu shared or not.
_LONG_COST = {True: 6000, False: 1600}


def _suffices(eta: Array, nu: Array, length: Array) -> Array:
    """Whether the terms past `length` = J are negligible beside Z - 1, and no power of lambda overflows.

    The ratios fall, so with r the next one, sum j t_j <= (J + 1) t_(J+1) / (1 - r)^2, where r <= e^-0.05 is required.
    That bounds the tail of every sum here: a factor s^j only makes it relatively smaller.
    """
    info = jnp.finfo(eta.dtype)
    margins = _LOG_J + math.log(421 / max(_TOLERANCE, float(info.eps)))
    log_j, log_factorial, margin = (jnp.asarray(a, eta.dtype)[length + 1] for a in (_LOG_J, _LOG_FACTORIAL, margins))
    some_term = reduce(jnp.maximum, [j * eta - float(_LOG_FACTORIAL[j]) for j in (1, 4, 12, 30, 70, 160)])
    fall = nu * (some_term - (length + 1).astype(eta.dtype) * eta + log_factorial)
    return (fall >= margin) & (nu * (log_j - eta) >= 0.05) & (nu * some_term < 0.8 * math.log(info.max))


def _length(eta: Array, nu: Array) -> tuple[Array, Array]:
    """The cheapest number of terms, counting the elements that it leaves to the long series, and who they are not."""
    shared = nu.size < eta.size
    short = ~_suffices(eta, nu, jnp.asarray(_LENGTHS).reshape(-1, *[1] * eta.ndim))
    left = short.reshape(len(_LENGTHS), -1).astype(jnp.float32) @ jnp.ones(eta.size, jnp.float32)
    cost = (left + 16 * (left > 0)) * _LONG_COST[shared] + _LENGTHS.astype(np.float32) * eta.size
    length = jnp.asarray(_LENGTHS)[jnp.argmin(cost)]
    return length, _suffices(eta, nu, length)


def _sums(eta: Array, nu: Array, z: Array, order: Array, partials: bool) -> tuple[Array, Array]:
    """S(w, z) with w = j^order; for `partials` also S(w j, z) and S(w log j!, z). Then which are complete.

    The sums lie along a new first axis, so that one kernel serves them all.
    """
    length, complete = _length(jnp.broadcast_to(eta, z.shape[1:]), nu)
    factors = np.stack([_J**0, _J, _LOG_FACTORIAL][: 3 if partials else 1], 1).astype(z.dtype)
    factors = factors.reshape(*factors.shape, *[1] * z.ndim)
    log2_next = (_LOG_J[1:] / math.log(2)).astype(z.dtype).reshape(-1, *[1] * nu.ndim)

    def step(i: Array, total: Array) -> Array:
        first = length + 1 - _STEP * (i + 1)
        powers = once(exp2_negative(-nu * lax.dynamic_slice_in_dim(log2_next, first, _STEP)))  # (j + 1)^-nu
        factor = once(lax.dynamic_slice_in_dim(factors, first, _STEP))
        weight = 1 + order * (first - 1).astype(z.dtype)
        for k in reversed(range(_STEP)):
            coefficient = weight + k * order
            total = (coefficient * factor[k] if partials else coefficient) + z * powers[k] * total
        return total

    return lax.fori_loop(0, length // _STEP, step, jnp.zeros((factors.shape[1], *z.shape), z.dtype)), complete


def _marked(value: Array, complete: Array) -> Array:
    return jnp.where(complete & jnp.isfinite(value), value, jnp.nan)


def log_pmf(eta: Array, nu: Array, k: Array, log_factorial: Array, partials: bool = False) -> tuple[Array, ...]:
    """log P(N = k); with `partials`, also its derivatives in eta and nu."""
    lam = jnp.exp(nu * eta)
    sums, complete = _sums(eta, nu, lam[None], jnp.zeros((), lam.dtype), partials)
    excess, *rest = lam * sums[:, 0]
    value = _marked(nu * (k * eta - log_factorial) - log1p(excess), complete)
    if not partials:
        return (value,)
    gap = k - rest[0] / (1 + excess)
    return value, nu * gap, eta * gap - log_factorial + rest[1] / (1 + excess)


def log_pgf(eta: Array, nu: Array, log_s: Array, order: Array, partials: bool = False) -> tuple[Array, ...]:
    """log G(s) where `order` is 0 and log G'(s) where it is 1; with `partials`, also by eta, nu and log s."""
    lam = jnp.exp(nu * eta)
    lam, z, _ = jnp.broadcast_arrays(lam, lam * jnp.exp(log_s), order)
    sums, complete = _sums(eta, nu, once(jnp.stack([lam, z])), jnp.stack([0 * order, order]), partials)
    plain, tilted = lam * sums[:, 0], jnp.where(order > 0, lam, z) * sums[:, 1]
    normalizer, total = 1 + plain[0], 1 - order + tilted[0]
    value = _marked(log(total / normalizer), complete)
    if not partials:
        return (value,)
    mean = tilted[1] / total
    gap = mean - plain[1] / normalizer
    return value, nu * gap, eta * gap - tilted[2] / total + plain[2] / normalizer, mean - order
