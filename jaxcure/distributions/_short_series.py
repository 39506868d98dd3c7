"""The COM-Poisson series in the usual case, by Horner's rule. NaN marks an element that needs more terms.

Everything comes from sums S(c, z) = sum over j >= 1 of c_j z^(j-1) / (j!)^nu. With lambda = exp(nu eta),
Z = 1 + lambda S(1, lambda).

A loop stores its sums and powers between steps, and that costs more than the arithmetic. So for a value, the first
`_HEAD` terms are written out as one expression, in which j^-nu needs an exponential only where j is prime.
"""

import math
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._elementary import exp2_negative, log, log1p, once

_STEP, _HEAD = 8, 64
_PRIMES = [j for j in range(2, _HEAD + 2) if all(j % k for k in range(2, j))]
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


def _length(eta: Array, nu: Array, lengths: np.ndarray) -> tuple[Array, Array]:
    """The cheapest number of terms, counting the elements that it leaves to the long series, and who they are not."""
    shared = nu.size < eta.size
    short = ~_suffices(eta, nu, jnp.asarray(lengths).reshape(-1, *[1] * eta.ndim))
    # As a product this count vectorises, which neither a sum nor a flattened array does.
    left = short.astype(jnp.float32) @ jnp.ones(eta.shape[-1], jnp.float32) if eta.ndim else short.astype(jnp.float32)
    left = left.reshape(len(lengths), -1).sum(1)
    cost = (left + 16 * (left > 0)) * _LONG_COST[shared] + lengths.astype(np.float32) * eta.size
    length = jnp.asarray(lengths)[jnp.argmin(cost)]
    return length, _suffices(eta, nu, length)


def _sums(eta: Array, nu: Array, z: Array, order: Array, partials: bool) -> tuple[Array, Array]:
    """With `partials` S(w, z), S(w j, z) and S(w log j!, z), where w = j^order. Then which are complete.

    Without, only S(w, z), and only the part past the head, for `_with_head`. The sums lie along a new first axis, so
    that one kernel serves them all.
    """
    skipped = 0 if partials else _HEAD
    length, complete = _length(jnp.broadcast_to(eta, z.shape[1:]), nu, _LENGTHS[skipped <= _LENGTHS])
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

    zeros = jnp.zeros((factors.shape[1], *z.shape), z.dtype)
    return lax.fori_loop(0, (length - skipped) // _STEP, step, zeros), complete


def _powers(nu: Array) -> dict[int, Array]:
    """j^-nu for the head's j, which is multiplicative in j."""
    table = once(exp2_negative(-nu * np.log2(_PRIMES).astype(nu.dtype).reshape(-1, *[1] * nu.ndim)))
    powers = dict(zip(_PRIMES, jnp.unstack(table), strict=True))
    for j in sorted(set(range(2, _HEAD + 2)) - set(_PRIMES)):
        factor = next(prime for prime in _PRIMES if j % prime == 0)
        powers[j] = lax.mul(powers[factor], powers[j // factor])
    return powers


def _with_head(tail: Array, z: Array, powers: dict[int, Array], order: int) -> Array:
    """S(j^order, z), given the part past the head."""
    for j in range(_HEAD, 0, -1):
        tail = lax.add(lax.mul(lax.mul(z, powers[j + 1]), tail), z.dtype.type(j**order))
    return tail


def _marked(value: Array, complete: Array) -> Array:
    return once(jnp.where(complete & jnp.isfinite(value), value, jnp.nan))


def log_pmf(eta: Array, nu: Array, k: Array, log_factorial: Array, partials: bool = False) -> tuple[Array, ...]:
    """log P(N = k); with `partials`, also its derivatives in eta and nu."""
    lam = jnp.exp(nu * eta)
    sums, complete = _sums(eta, nu, lam[None], jnp.zeros((), lam.dtype), partials)
    excess = lam * sums[0, 0] if partials else once(lam * _with_head(sums[0, 0], lam, _powers(nu), 0))
    value = _marked(nu * (k * eta - log_factorial) - log1p(excess), complete)
    if not partials:
        return (value,)
    mean, mean_log_factorial = lam * sums[1:, 0] / (1 + excess)
    return value, nu * (k - mean), eta * (k - mean) - log_factorial + mean_log_factorial


def log_pgf(eta: Array, nu: Array, log_s: Array, order: Array, partials: bool = False) -> tuple[Array, ...]:
    """log G(s) where `order` is 0 and log G'(s) where it is 1; with `partials`, also by eta, nu and log s."""
    lam = jnp.exp(nu * eta)
    lam, z, _ = jnp.broadcast_arrays(lam, once(lam * jnp.exp(log_s)), order)
    second = np.array([False, True]).reshape(2, *[1] * z.ndim)  # a select vectorises, and a stack does not
    sums, complete = _sums(eta, nu, jnp.where(second, z, lam), jnp.where(second, order, 0), partials)
    if not partials:
        (plain, tilted), powers = sums[0], _powers(nu)
        total = jnp.where(order > 0, lam * _with_head(tilted, z, powers, 1), 1 + z * _with_head(tilted, z, powers, 0))
        return (_marked(log(total / (1 + lam * _with_head(plain, lam, powers, 0))), complete),)
    plain, tilted = lam * sums[:, 0], jnp.where(order > 0, lam, z) * sums[:, 1]
    normalizer, total = 1 + plain[0], 1 - order + tilted[0]
    mean = tilted[1] / total
    gap = mean - plain[1] / normalizer
    value = _marked(log(total / normalizer), complete)
    return value, nu * gap, eta * gap - tilted[2] / total + plain[2] / normalizer, mean - order
