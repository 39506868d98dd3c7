"""Elementary functions for the hot path: they vectorise on a CPU and keep their gradients finite."""

import math
from collections.abc import Sequence
from functools import cache
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import Chebyshev, Polynomial

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


def floats(*values: ArrayLike) -> list[Array]:
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(float, *arrays)
    return [array.astype(dtype) for array in arrays]


@jax.custom_jvp
def once(x: Array) -> Array:
    """x, computed once and stored.

    On a CPU, XLA copies cheap operations into every kernel that uses them, however long their chain, and it drops
    `optimization_barrier` first. It never copies a division, and cannot see that this one is by 1.
    """
    return x / jnp.where(x == x, 1, 2).astype(x.dtype)


once.defjvps(lambda tangent, _, x: tangent)


def polynomial(coefficients: Sequence[ArrayLike], x: Array) -> Array:
    """Horner's rule, lowest power first. Unlike `jnp.polyval` it leaves no loop for XLA to keep."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _by_pairs(series: Polynomial, x: Array) -> Array:
    """A polynomial by Estrin's scheme, whose parts a CPU overlaps."""
    terms = cast(list[Array], series.coef.tolist())
    while len(terms) > 1:
        paired = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        if len(terms) % 2:
            paired.append(terms[-1])
        terms, x = paired, x * x
    return terms[0]


_EXP2 = Chebyshev.interpolate(np.exp2, 10, [-0.5, 0.5]).convert(kind=Polynomial)
_EXPM1_RATIO = Polynomial([1 / math.factorial(k + 1) for k in range(10)])  # (e^x - 1) / x
# 2 atanh(s) / s in powers of s^2, economised for s <= 1/3.
_ATANH = Polynomial(2 / np.arange(1, 40, 2)).convert([0, 1 / 9], Chebyshev).truncate(10).convert(kind=Polynomial)


def _exp2_as_ratio(x: Array) -> tuple[Array, Array]:
    """2^x as a number near 1 and the power of 2 that divides it, for a float64 x in [-1022, 0]."""
    whole = jnp.round(x)
    bits = lax.bitcast_convert_type((2.0**52 + 1023) - whole, jnp.int64) << 52
    return _by_pairs(_EXP2, x - whole), lax.bitcast_convert_type(bits, jnp.float64)


@jax.custom_jvp
@jax.jit
def exp2_negative(x: Array) -> Array:
    """2^x for x <= 0, never under 2^-1022. Without the general case it takes half the time of `jnp.exp`.

    It ends in a division, and so is stored as by `once`.
    """
    if x.dtype != jnp.float64:
        return once(jnp.exp2(x))
    return lax.div(*_exp2_as_ratio(jnp.where(x < -1022, -1022, x)))


exp2_negative.defjvps(lambda tangent, value, _: tangent * value * math.log(2))


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """The natural logarithm. In float64 JAX 0.10 calls the C library an element at a time, five times slower."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = 2^e m with m in [1/sqrt 2, sqrt 2), and log m = 2 atanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    value = exponent.astype(jnp.int32) * math.log(2) + s * polynomial([2 / k for k in range(1, 21, 2)], s * s)
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
@jax.jit
def log1p(x: Array) -> Array:
    """log(1 + x), with a first-order correction for what 1 + x rounds away."""
    if x.dtype != jnp.float64:
        return jnp.log1p(x)
    # The maximum keeps XLA from simplifying (1 + x) - 1 to x.
    u = jnp.maximum(1 + x, -1.0)
    return log(u) + jnp.where((u > 0) & (u < 2), (x - (u - 1)) / u, 0)


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


@jax.custom_jvp
@jax.jit
def softplus(x: Array) -> Array:
    """log(1 + e^x). With u = e^-|x|, log(1 + u) = 2 atanh(u / (2 + u)), so that the whole needs one division."""
    if x.dtype != jnp.float64:
        return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))
    power = jnp.abs(x) * (-1 / math.log(2))
    top, bottom = _exp2_as_ratio(power)
    s = top / (2 * bottom + top)
    return jnp.maximum(x, 0) + jnp.where(power < -1022, 0, s * _by_pairs(_ATANH, s * s))


softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))


@jax.custom_jvp
@jax.jit
def log1mexp(x: Array) -> Array:
    """log(1 - e^x) for x <= 0, to full relative accuracy at both ends."""
    near_zero, power = x > -0.125, jnp.exp(x)
    rest = jnp.maximum(jnp.where(near_zero, -x * _by_pairs(_EXPM1_RATIO, x), 1 - power), 0)
    # Near 1, `rest` has rounded away part of what a tiny e^x took from it. That is put back to first order.
    return log(rest) + jnp.where(near_zero, 0, (1 - rest) - power)


@log1mexp.defjvp
def _log1mexp_slope(arguments: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (tangent,) = arguments, tangents
    inside = x < 0
    x_inside = jnp.where(inside, x, -1)
    return log1mexp(x), tangent * jnp.where(inside, jnp.exp(x_inside) / jnp.expm1(x_inside), 0)


def log_add(a: Array, b: Array) -> Array:
    """log(e^a + e^b), with a finite gradient where both are -inf."""
    nothing = (a == -jnp.inf) & (b == -jnp.inf)
    return jnp.where(nothing, -jnp.inf, jnp.logaddexp(jnp.where(nothing, 0, a), b))


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, smooth through 0."""
    small = jnp.abs(x) < 0.01
    safe = jnp.where(small, 1, x)
    series = polynomial([(-1) ** k / (k + 1) for k in range(8)], jnp.where(small, x, 0))
    return jnp.where(small, series, log1p(safe) / safe)


def expm1_excess(x: Array) -> Array:
    """(e^x - 1 - x) / x^2, smooth through 0."""
    small = jnp.abs(x) < 0.2
    safe = jnp.where(small, 1, x)
    series = polynomial([1 / math.factorial(k + 2) for k in range(10)], jnp.where(small, x, 0))
    return jnp.where(small, series, (jnp.exp(safe) - 1 - safe) / safe**2)


def normal_tail(w: Array) -> tuple[Array, Array]:
    """log P(Z > w), and the log of the hazard at w. The first has full relative accuracy only for w >= 0.

    Past the reach of erfc, the asymptotic series of Mills' ratio is good to rounding.
    """
    far = w > (30 if w.dtype == jnp.float64 else 10)
    near, out = jnp.where(far, 0, w), jnp.where(far, w, 30)
    mills_ratio = polynomial([1, -1, 3, -15, 105, -945, 10395], out**-2) / out
    log_part = log(jnp.where(far, mills_ratio, lax.erfc(near * 0.5**0.5) / 2))
    log_pdf = -(w**2) / 2 - HALF_LOG_2PI
    return jnp.where(far, log_part + log_pdf, log_part), jnp.where(far, 0, log_pdf) - log_part


def log_normal_tail(w: Array) -> Array:
    return normal_tail(w)[0]


@cache
def _stirling_coefficients() -> list[float]:
    def scaled(s: float) -> float:
        y = 2 / (s + 1)
        total = 0.0
        while y < 20:  # r(y) - r(y + 1) as a series of positive terms, so nothing cancels
            total += sum((2 * y + 1) ** (-2 * k) / (2 * k + 1) for k in range(1, 20))
            y += 1
        total += sum(c / y ** (2 * k + 1) for k, c in enumerate([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188]))
        return total * 2 / (s + 1)

    series = np.polynomial.chebyshev.chebinterpolate(np.vectorize(scaled), 22)
    return [float(c) for c in np.polynomial.chebyshev.cheb2poly(series)]


def stirling_remainder(reciprocal: Array) -> Array:
    """r(y) = lgamma(y) - (y - 1/2) log y + y - log(2 pi) / 2 for y >= 1, given 1 / y."""
    return reciprocal * polynomial(_stirling_coefficients(), 2 * reciprocal - 1)
