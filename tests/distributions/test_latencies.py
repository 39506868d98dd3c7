import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from jaxcure.distributions import LogGEV
from jaxcure.distributions._gengamma import gengamma_law
from jaxcure.distributions._loggev import gev_law


@given(st.floats(-1, 1) | st.sampled_from([0.0, 1e-9, -1e-5]), st.floats(0.3, 3))
def test_loggev_matches_scipy(xi, scale):
    xi = 0.0 if abs(xi) < 1e-100 else xi
    law, peer, t = LogGEV(0.4, scale, xi), stats.genextreme(-xi, 0.4, scale), np.geomspace(0.31, 50, 9)
    assert_allclose(np.exp(law.log_prob(t)), peer.pdf(np.log(t)) / t, rtol=1e-9, atol=1e-200)
    assert_allclose(law.cdf(t), peer.cdf(np.log(t)), rtol=1e-9, atol=1e-200)
    assert_allclose(np.exp(law.log_survival(t)), peer.sf(np.log(t)), rtol=1e-9)
    q = np.array([0.01, 0.5, 0.9])
    assert_allclose(np.log(law.icdf(q)), peer.ppf(q), atol=1e-9)


def test_loggev_draws():
    draws = LogGEV(1.0, 0.5, 0.3).sample(jax.random.key(0), (5000,))
    assert stats.kstest(np.log(draws), stats.genextreme(-0.3, 1, 0.5).cdf).pvalue > 1e-4


def test_gradient_in_xi_is_smooth_through_zero():
    slope = jax.vmap(jax.grad(lambda xi: gev_law(jnp.array(1.5), xi).log_pdf))(jnp.array([-1e-9, 0, 1e-9]))
    assert_allclose(slope, -1.5 + 1.5**2 / 2 * (1 - np.exp(-1.5)), rtol=1e-7)


@pytest.mark.parametrize("law", [gev_law, gengamma_law])
def test_no_nan_gradient_outside_the_support(law):
    w, xi = (a.ravel() for a in np.meshgrid([-900.0, -2, 0, 2, 900], [-0.5, 0, 0.5]))
    assert np.isfinite(jax.jit(jax.vmap(jax.grad(lambda w, xi: sum(law(w, xi)), (0, 1))))(w, xi)).all()


@pytest.mark.parametrize("xi", [-3, -1, -0.3, -0.02, 0.05, 0.4, 1, 2, 4])
def test_gengamma_matches_the_incomplete_gamma(xi):
    w = np.array([-9, -3, -0.7, -0.01, 0, 0.2, 1, 2.5, 6])
    with mpmath.workdps(30):
        k = mpmath.mpf(xi) ** -2
        ends = [(v, mpmath.inf) if xi > 0 else (0, v) for v in (k * mpmath.exp(xi * x) for x in w)]
        expected = [float(mpmath.log(mpmath.gammainc(k, *end, regularized=True))) for end in ends]
    assert_allclose(jax.jit(gengamma_law)(w, float(xi))[0], expected, rtol=1e-9, atol=1e-10)


def test_gengamma_is_normal_at_zero():
    w = np.linspace(-9, 30, 9)
    assert_allclose(jax.jit(gengamma_law)(w, 0.0)[::2], [stats.norm.logsf(w), stats.norm.logpdf(w)], atol=1e-10)
