"""The expansion for a large mu: its values against 50-digit sums, and the constants of its proof."""

import math

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxcure.distributions import _expansion
from tests.oracle import exact_log_sum

EDGE = [(100 / nu, nu) for nu in (0.01, 0.3, 1, 2.5, 5)] + [(4 * nu, nu) for nu in (5, 12, 300)]


@pytest.mark.parametrize(("mu", "nu"), [*EDGE, (1e4, 0.7)])
def test_the_bound_holds_on_the_edge_of_its_region(mu, nu):
    eta, nu = np.log(mu) + 1e-12, np.float64(nu)
    assert _expansion.applies(eta, nu)
    assert not _expansion.applies(eta - 1e-6, nu) or mu == 1e4
    with mpmath.workdps(50):
        log_z = exact_log_sum(eta, nu, 0)
        log_mean = exact_log_sum(eta, nu, 1) - log_z
        mode = round(mu)
        log_p = nu * (mode * mpmath.mpf(eta) - mpmath.loggamma(mode + 1)) - log_z
    assert_allclose(_expansion.log_pmf(eta, nu, np.float64(mode)), float(log_p), rtol=0, atol=1e-11 + 1e-15 * nu * mu)
    assert_allclose(_expansion.log_normalizer(eta, nu), float(log_z), rtol=1e-15, atol=1e-11)
    assert_allclose(_expansion.log_pgf(eta, nu, 0.0, -np.inf, 1), float(log_mean), rtol=0, atol=2e-11)


def test_the_first_coefficients_are_the_known_ones():
    # R_0 = 1 + (nu^2 - 1) / (24 A) + (nu^2 - 1) (nu^2 + 23) / (1152 A^2) + ..., where nu^2 = A B.
    table = _expansion.all_coefficients()[0]
    assert_allclose(
        table[[0, 1, 0, 2, 1, 0], [0, 0, 1, 0, 1, 2]], [1, 1 / 24, -1 / 24, 1 / 1152, 22 / 1152, -23 / 1152]
    )


def test_the_constants_of_the_proof():
    a, b = _expansion.LEAST_A, _expansion.MOST_B
    z = np.exp(2j * np.pi * np.arange(720) / 720)
    u = 1 + z + z**2 / 6
    for _ in range(30):
        u -= (u * np.log(u) - u + 1 - z**2 / 2) / np.log(u)
    assert np.abs(np.diff(u)).max() < 0.02  # one branch all the way round
    assert np.abs(u).min() > 0.18
    q = sum(abs(c) * b ** (m + 1) / a**m / 0.18 ** (2 * m + 1) for m, c in enumerate(_expansion._STIRLING))
    assert q < 0.06
    assert np.abs(z / np.log(u) * np.maximum(np.abs(u), 1)).max() * math.exp(q) < 3
    assert 6 * special.factorial2(23) / a**12 < 2e-12
    for k, table in enumerate(_expansion.all_coefficients()):
        sizes = np.abs(table) * b ** np.arange(len(table))[:, None] / a ** np.arange(table.shape[1])
        for row, kept in zip(sizes, _expansion.kept_coefficients(k), strict=False):
            row[: len(kept)] = 0
        assert sizes.sum() < 1e-12
