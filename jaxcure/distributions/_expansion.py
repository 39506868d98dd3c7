"""The COM-Poisson's series for a large mu, by Laplace's method. Its relative error is under 1e-11.

Let A = nu mu >= 100 and B = nu / mu <= 1/4, so that mu >= 20. With t(j) = (mu^j / j!)^nu and k = 0 or 1,

    sum over j of ((j + 1/2) / mu)^k t(j) = e^A (2 pi mu)^((1 - nu) / 2) nu^(-1/2) R_k,

and R_k, which is near 1, is taken as a polynomial in B and 1 / A.

Proof of the bound. Put j + 1/2 = mu u, and z^2 / 2 = u log u - u + 1 with z of the sign of u - 1. Stirling's series
for log Gamma(mu u + 1/2) turns t into e^A (2 pi mu)^(-nu / 2) exp(Q - A z^2 / 2), where
Q = nu (1 / (24 mu u) - 7 / (2880 (mu u)^3) + ...). Each step below is an error in R_k.

1. Keep |z| <= 1. The terms are log-concave and have fallen by e^-40 at both ends, which leaves out under 1e-15.
2. Take the integral for the sum. Gamma's product formula gives |t(j + ia)| <= t(j) exp(B a^2 / (2 u)), so the
   trapezoid rule's contour bound at a = 6 is 2 E[u^k exp(4.5 / u)] / (e^(12 pi) - 1) < 1e-13.
3. Keep four terms of Q. The series envelops, so the rest is under the fifth, 8.5e-4 nu / (mu u)^9: 1e-13 in all.
4. Keep exp(Q) to the 7th power. As u > 0.18, |Q| < 0.06, which leaves under 1e-14.
5. R_k is now E[g(z)] for z ~ N(0, 1 / A), with g = u^k u'(z) exp(Q). On the disc |z| <= 1, g is analytic and
   |g| < 3. By Cauchy's estimate its Taylor polynomial of degree 23 is off by at most 6 z^24 in the even part for
   z^2 <= 1/2, and 6 E[z^24] = 6 * 23!! / A^12 < 2e-12. The rest of the line has probability under 2e-12, and there
   g and the polynomial differ by less than 1 on average.
6. Drop the monomials that are under 2e-13 at A = 100 and B = 1/4. They sum to less than 1e-12.
"""

import itertools
import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ..numerics import HALF_LOG_2PI, log, log1p, polynomial, stirling_remainder
from ._tails import TINY

LEAST_A, MOST_B = 100.0, 0.25
SOME_LARGE_ETA = 10.0  # a harmless stand-in for the elements that take another way
_DEGREE, _POWERS_OF_Q, _NEGLIGIBLE = 23, 7, 2e-13
_NEGLIGIBLE_IN_FLOAT32 = 1e-8
_STIRLING = (1 / 24, -7 / 2880, 31 / 40320, -127 / 215040)  # Q = sum of c_m B^(m + 1) A^-m u^-(2 m + 1)

Series = NDArray[np.float64]  # Taylor coefficients, lowest power first


def _times(a: Series, b: Series) -> Series:
    return np.convolve(a, b)[: _DEGREE + 1]


def _u_of_z() -> Series:
    """The series of u, one coefficient at a time from u' log u = z."""
    u, log_u = np.zeros((2, _DEGREE + 2))
    u[:2], log_u[1] = 1, 1
    for n in range(2, _DEGREE + 2):
        known = -sum(k * log_u[k] * u[n - k] for k in range(1, n)) / n  # log_u[n] less u[n]
        u[n] = -(known + sum((k + 1) * u[k + 1] * log_u[n - k] for k in range(1, n - 1))) / (n + 1)
        log_u[n] = u[n] + known
    return u


def _exp_q() -> dict[tuple[int, int], float]:
    """The coefficient in exp(Q) of B^b A^-a u^-(a + b), for each (b, a)."""
    total: dict[tuple[int, int], float] = {(0, 0): 1.0}
    term = dict(total)
    for n in range(1, _POWERS_OF_Q + 1):
        previous, term = term, {}
        for ((b, a), value), (m, stirling) in itertools.product(previous.items(), enumerate(_STIRLING)):
            term[b + m + 1, a + m] = term.get((b + m + 1, a + m), 0.0) + value * stirling / n
        total |= term  # b - a = n, so no key comes twice
    return total


@cache
def all_coefficients() -> NDArray[np.float64]:
    """The coefficient of B^b A^-a in R_k, at [k, b, a]."""
    u, exp_q = _u_of_z(), _exp_q()
    inverse = np.zeros(_DEGREE + 1)
    for n in range(_DEGREE + 1):
        inverse[n] = (n == 0) - u[n:0:-1] @ inverse[:n]
    moments = np.cumprod([1.0, *range(1, _DEGREE - 1, 2)])  # of z^0, z^2, ... for A = 1
    most_b, most_a = np.max(list(exp_q), 0)
    table, slope = np.zeros((2, most_b + 1, most_a + len(moments))), u[1:] * np.arange(1, len(u))
    for k, factor in enumerate([slope, _times(slope, u)]):
        over_powers = list(itertools.accumulate([inverse] * (most_a + most_b), _times, initial=factor))
        for (b, a), value in exp_q.items():
            table[k, b, a : a + len(moments)] += value * over_powers[a + b][::2] * moments
    return table


@cache
def kept_coefficients(k: int, negligible: float = _NEGLIGIBLE) -> list[list[float]]:
    """For each power of B in R_k, the coefficients of the powers of 1 / A."""
    table = all_coefficients()[k]
    b, a = np.indices(table.shape)
    matters = np.abs(table) * MOST_B**b * LEAST_A**-a > negligible
    return [
        row[: np.flatnonzero(used)[-1] + 1].tolist() for row, used in zip(table, matters, strict=True) if used.any()
    ]


def _correction(k: int, inverse_mu: Array, nu: Array) -> Array:
    b, inverse_a = nu * inverse_mu, inverse_mu * (1 / nu)
    total = jnp.zeros_like(b)
    for row in reversed(kept_coefficients(k, _NEGLIGIBLE if b.dtype == jnp.float64 else _NEGLIGIBLE_IN_FLOAT32)):
        total = total * b + polynomial(row, inverse_a)
    return total


def applies(eta: Array, nu: Array) -> Array:
    """Whether the bound holds at mu = e^eta."""
    return eta >= log(jnp.maximum(LEAST_A / nu, nu / MOST_B))


def may_apply(eta: Array) -> Array:
    """Whether the bound can hold for any element, whatever nu is. This is much cheaper to tell."""
    return (eta >= math.log(LEAST_A / MOST_B) / 2).any()


def log_normalizer(eta: Array, nu: Array) -> Array:
    return nu * jnp.exp(eta) + (1 - nu) * (eta / 2 + HALF_LOG_2PI) + log(_correction(0, jnp.exp(-eta), nu) / nu**0.5)


def log_pmf(eta: Array, nu: Array, k: Array) -> Array:
    """log P(N = k). Stirling's formula for k! lets the large parts cancel before they are rounded."""
    mu, y = jnp.exp(eta), k + 1
    deviance = (y - 0.5) * log1p((mu - y) / y) + (y - mu) - stirling_remainder(1 / y)
    return nu * deviance - eta / 2 - HALF_LOG_2PI - log(_correction(0, 1 / mu, nu) / nu**0.5)


def log_pgf(eta: Array, nu: Array, log_s: Array, log_cdf: Array, order: Array) -> Array:
    """log G(s) where `order` is 0 and log G'(s) where it is 1. The bound must also hold at mu s^(1 / nu)."""
    shift = log_s / nu
    tiny = (log_cdf < TINY) | (shift == 0)  # in float32, a huge nu can round the shift away
    # nu mu (1 - s^(1 / nu)), which tends to mu F. There mu alone may overflow.
    fall = jnp.exp(eta + jnp.where(tiny, log_cdf, 0)) * jnp.where(tiny, 1, -nu * jnp.expm1(shift))
    inverse_mu = jnp.exp(-eta - shift)
    tilted = _correction(0, inverse_mu, nu)
    tilted = jnp.where(order > 0, _correction(1, inverse_mu, nu) - inverse_mu / 2 * tilted, tilted)
    ratio = tilted / _correction(0, jnp.exp(-eta), nu)
    return -fall + (1 - nu) * shift / 2 + log(ratio) + order * (eta + shift - log_s)
