"""The COM-Poisson series in the usual case, by Horner's rule. NaN marks an element that needs more terms.

Everything comes from sums S(c, z) = sum over j >= 1 of c_j z^(j-1) / (j!)^nu. With lambda = exp(nu eta),
Z = 1 + lambda S(1, lambda).

A loop stores its sums and powers between steps, and that costs more than the arithmetic. So for a value, the first
`_HEAD` terms are written out as one expression, in which j^-nu needs an exponential only where j is prime.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import exp2_negative, log, log1p, once

_STEP, _HEAD, _BLOCK = 8, 64, 4
_PRIMES = [j for j in range(2, _HEAD + 2) if all(j % k for k in range(2, j))]
_LENGTHS = np.array([16, 24, 32, 40, 48, 64, 80, 112, 160, 256, 512, 1024, 2048])
_J = np.arange(_LENGTHS[-1] + 2.0)
_LOG_J = np.log(np.maximum(_J, 1))
_LOG_FACTORIAL = np.cumsum(_LOG_J)
_TOLERANCE = 1e-11
_LEAST_FALL = 0.05  # of the log of a term, from one to the next, where the series is cut
_TAIL_FACTOR = 421  # 1 / (1 - r)^2 at r = e^-0.05
_PROBED_TERMS = (1, 4, 12, 30, 70, 160)  # the largest of these stands for the largest term
_LONG_AT_ONCE = 16  # the long series costs as much for one element as for this many
# What the long series costs an element, in terms of this one, with nu shared or not.
_LONG_COST = {True: 6000, False: 1600}


def _suffices(eta: Array, nu: Array, length: Array) -> Array:
    """Whether the terms past `length` = J are negligible beside Z - 1, and no power of lambda overflows.

    The ratios fall, so with r the next one, sum j t_j <= (J + 1) t_(J+1) / (1 - r)^2, where r <= e^-0.05 is required.
    That bounds the tail of every sum here: a factor s^j only makes it relatively smaller.
    """
    info = jnp.finfo(eta.dtype)
    margins = _LOG_J + math.log(_TAIL_FACTOR / max(_TOLERANCE, float(info.eps)))
    log_j, log_factorial, margin = (jnp.asarray(a, eta.dtype)[length + 1] for a in (_LOG_J, _LOG_FACTORIAL, margins))
    some_term = reduce(jnp.maximum, [j * eta - float(_LOG_FACTORIAL[j]) for j in _PROBED_TERMS])
    fall = nu * (some_term - (length + 1).astype(eta.dtype) * eta + log_factorial)
    # A block's coefficient may underflow only where lambda's powers leave its term negligible.
    modest = nu * jnp.maximum(some_term, _BLOCK * eta) < 0.75 * math.log(info.max)
    return (fall >= margin) & (nu * (log_j - eta) >= _LEAST_FALL) & modest


def _count(flags: Array) -> Array:
    """How many flags are true, for each place on the first axis. As a product it vectorises, which a sum does not."""
    counts = flags.astype(jnp.float32)
    return (
        (counts @ jnp.ones(flags.shape[-1], jnp.float32) if flags.ndim > 1 else counts).reshape(len(flags), -1).sum(1)
    )


def _length(eta: Array, nu: Array, lengths: np.ndarray) -> tuple[Array, Array]:
    """The cheapest number of terms, counting the elements that it leaves to the long series, and who they are not."""
    shared = nu.size < eta.size
    left = _count(~_suffices(eta, nu, jnp.asarray(lengths).reshape(-1, *[1] * eta.ndim)))
    cost = jnp.where(left > 0, left + _LONG_AT_ONCE, 0) * _LONG_COST[shared] + lengths.astype(np.float32) * eta.size
    length = jnp.asarray(lengths)[jnp.argmin(cost)]
    return length, _suffices(eta, nu, length)


def _sums(eta: Array, nu: Array, zs: Sequence[Array], order: Array, partials: bool) -> tuple[Array, Array]:
    """With `partials` S(w, z), S(w j, z) and S(w log j!, z), for one or two z. Then which are complete.

    w is j^order for a second z, and otherwise 1. Without `partials`, only S(w, z), and only the part past the head.
    The sums and the z lie along two new first axes, so that one kernel serves them all.
    """
    second = np.arange(len(zs)).reshape(-1, *[1] * zs[0].ndim) > 0  # a select vectorises, and a stack does not
    z, order = jnp.where(second, zs[-1], zs[0]), jnp.where(second, order, 0)
    skipped = 0 if partials else _HEAD
    length, complete = _length(jnp.broadcast_to(eta, z.shape[1:]), nu, _LENGTHS[skipped <= _LENGTHS])
    factors = np.stack([_J**0, _J, _LOG_FACTORIAL][: 3 if partials else 1], 1).astype(z.dtype)
    factors = factors.reshape(*factors.shape, *[1] * z.ndim)
    log2_next = (_LOG_J[1:] / math.log(2)).astype(z.dtype).reshape(-1, *[1] * nu.ndim)

    def step(i: Array, total: Array) -> Array:
        first = length + 1 - _STEP * (i + 1)
        powers = exp2_negative(-nu * lax.dynamic_slice_in_dim(log2_next, first, _STEP))  # (j + 1)^-nu
        factor = once(lax.dynamic_slice_in_dim(factors, first, _STEP))
        weight = 1 + order * (first - 1).astype(z.dtype)
        for k in reversed(range(_STEP)):
            coefficient = weight + k * order
            total = (coefficient * factor[k] if partials else coefficient) + z * powers[k] * total
        return total

    zeros = jnp.zeros((factors.shape[1], *z.shape), z.dtype)
    return lax.fori_loop(0, (length - skipped) // _STEP, step, zeros), complete


def _tails(eta: Array, nu: Array, zs: Sequence[Array], order: Array, head_only: bool) -> tuple[Array, Array]:
    """`_sums` past the head, which it seldom has to compute. With `head_only`, those that need any are incomplete."""
    shape = zs[0].shape
    is_short = _suffices(jnp.broadcast_to(eta, shape), nu, jnp.asarray(_HEAD))

    def nothing() -> tuple[Array, Array]:
        return jnp.zeros((1, len(zs), *shape), eta.dtype), jnp.ones(shape, bool)

    if head_only:
        return nothing()[0], is_short
    return lax.cond(_count(~is_short[None])[0] > 0, lambda: _sums(eta, nu, zs, order, False), nothing)


def _blocks(nu: Array) -> dict[int, list[Array]]:
    """For the first j of each of the head's blocks, (j! / (j + k)!)^nu for k from 1 to the block's length."""
    table = exp2_negative(-nu * np.log2(_PRIMES).astype(nu.dtype).reshape(-1, *[1] * nu.ndim))
    powers = dict(zip(_PRIMES, jnp.unstack(table), strict=True))
    for j in sorted(set(range(2, _HEAD + 2)) - set(_PRIMES)):
        factor = next(prime for prime in _PRIMES if j % prime == 0)
        powers[j] = lax.mul(powers[factor], powers[j // factor])
    firsts = range(1, _HEAD, _BLOCK)
    return {j: list(accumulate((powers[j + k + 1] for k in range(_BLOCK)), lax.mul)) for j in firsts}


def _with_head(tail: Array, z: Array, blocks: dict[int, list[Array]], order: int) -> Array:
    """S(j^order, z), given the part past the head. The blocks do not wait for each other, so a CPU overlaps them."""
    leap, number = lax.integer_pow(z, _BLOCK), z.dtype.type
    for j, (*inner, last) in reversed(blocks.items()):
        terms = [lax.mul(ratio, number(j + k + 1)) if order else ratio for k, ratio in enumerate(inner)]
        block = reduce(lambda total, term: lax.add(lax.mul(total, z), term), [*terms[::-1], number(j**order)])
        tail = lax.add(lax.mul(lax.mul(leap, last), tail), block)
    return tail


def _marked(value: Array, complete: Array) -> Array:
    return once(jnp.where(complete & jnp.isfinite(value), value, jnp.nan))


def log_pmf(
    eta: Array, nu: Array, k: Array, log_factorial: Array, partials: bool = False, head_only: bool = False
) -> tuple[Array, ...]:
    """log P(N = k); with `partials`, also its derivatives in eta and nu."""
    lam = jnp.exp(nu * eta)
    order = jnp.zeros((), lam.dtype)
    sums, complete = _sums(eta, nu, [lam], order, True) if partials else _tails(eta, nu, [lam], order, head_only)
    excess = lam * sums[0, 0] if partials else once(lam * _with_head(sums[0, 0], lam, _blocks(nu), 0))
    value = _marked(nu * (k * eta - log_factorial) - log1p(excess), complete)
    if not partials:
        return (value,)
    mean, mean_log_factorial = lam * sums[1:, 0] / (1 + excess)
    return value, nu * (k - mean), eta * (k - mean) - log_factorial + mean_log_factorial


def log_pgf(
    eta: Array, nu: Array, log_s: Array, order: Array, undivided: Array, partials: bool, head_only: bool = False
) -> tuple[Array, ...]:
    """log G(s) where `order` is 0 and log G'(s) where it is 1; with `partials`, also by eta, nu and log s.

    Without `partials`, the sum is not divided by Z where `undivided` holds.
    """
    lam = jnp.exp(nu * eta)
    lam, z, _ = jnp.broadcast_arrays(lam, once(lam * jnp.exp(log_s)), order)
    sums, complete = _sums(eta, nu, [lam, z], order, True) if partials else _tails(eta, nu, [lam, z], order, head_only)
    if not partials:
        (plain, tilted), blocks = sums[0], _blocks(nu)
        total = jnp.where(order > 0, lam * _with_head(tilted, z, blocks, 1), 1 + z * _with_head(tilted, z, blocks, 0))
        normalizer = jnp.where(undivided, 1, 1 + lam * _with_head(plain, lam, blocks, 0))
        return (_marked(log(total / normalizer), complete),)
    plain, tilted = lam * sums[:, 0], jnp.where(order > 0, lam, z) * sums[:, 1]
    normalizer, total = 1 + plain[0], 1 - order + tilted[0]
    mean = tilted[1] / total
    gap = mean - plain[1] / normalizer
    value = _marked(log(total / normalizer), complete)
    return value, nu * gap, eta * gap - tilted[2] / total + plain[2] / normalizer, mean - order
