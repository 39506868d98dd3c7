"""The COM-Poisson's series with no loop, against sums in high precision."""

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxcure.distributions import Tails, quick_log_pgf, quick_log_pmf
from tests.oracle import exact_log_pgf, exact_log_sum

MOST_ERROR = 1e-3  # wherever the value is over -100
log_pgf = jax.jit(lambda eta, delta, log_sf, log_cdf, order: quick_log_pgf(eta, delta, Tails(log_sf, log_cdf), order))
log_pmf = jax.jit(quick_log_pmf)


def tails(log_cdf):
    return np.log1p(-np.exp(log_cdf)), log_cdf


@settings(max_examples=100)
@given(st.floats(-8, 7), st.floats(-7, 3), st.floats(-12, -1e-3), st.sampled_from([0.0, 1.0]))
@example(1.1, -5.0, -1.0, 1.0)  # a large nu
@example(4.0, -3.5, -4.0, 0.0)  # the same, where terms are skipped
@example(12.0, 0.5, -11.0, 1.0)  # a large mu
def test_the_generating_function_on_the_table_and_off_it(eta, delta, log_cdf, order):
    with mpmath.workdps(30):
        expected = float(exact_log_pgf("compoisson", eta, delta, tails(log_cdf)[0], int(order)))
    error = abs(log_pgf(eta, delta, *tails(log_cdf), order) - expected)
    assert error < MOST_ERROR * max(1, abs(expected) / 100)


@pytest.mark.parametrize("delta", [9.0, 12.0, 30.0])
@pytest.mark.parametrize("order", [0.0, 1.0])
def test_a_tiny_nu_gives_the_geometric_law(delta, order):
    """With lambda = 1/2, G(s) = 1 / (2 - s). The law differs from that by about nu."""
    found = log_pgf(np.log(0.5) * np.exp(delta), delta, *tails(np.log(0.4)), order)
    assert found == pytest.approx(-(1 + order) * np.log(1.4), abs=MOST_ERROR)


@given(st.floats(-4, 6), st.floats(-6, 3), st.floats(-2, 2))
def test_the_probabilities(eta, delta, z):
    mu, nu = np.exp(eta), np.exp(-delta)
    k = max(round(mu + z * np.sqrt(mu / nu)), 0)
    with mpmath.workdps(30):
        log_factorial = mpmath.loggamma(k + 1)
        expected = float(nu * (k * eta - log_factorial) - exact_log_sum(eta, nu, 0))
    error = abs(log_pmf(eta, delta, float(k), float(log_factorial)) - expected)
    assert error < MOST_ERROR * max(1, abs(expected) / 100)


def test_absurd_arguments_give_no_nan_in_float32():
    rng, size = np.random.default_rng(0), 200_000
    log_cdf = np.append([-np.inf, 0], -np.exp(rng.normal(0, 4, size - 2)))
    with np.errstate(divide="ignore"):
        log_sf = np.where(log_cdf < -1, np.log1p(-np.exp(log_cdf)), np.log(-np.expm1(log_cdf)))
    given = 5 * rng.standard_cauchy(size), 3 * rng.standard_cauchy(size), log_sf, log_cdf, rng.integers(0, 2, size)
    with jax.enable_x64(False):
        assert (np.asarray(log_pgf(*map(np.float32, given))) < np.inf).all()
