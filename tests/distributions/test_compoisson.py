import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer.util import log_density
from scipy import stats

from jaxcure.distributions import COMPoisson, LogGEV, _rejection
from tests.oracle import compoisson_table

GRID = [(mu, nu) for mu in (1e-6, 0.3, 1, 2, 2.5, 7, 40, 1e3, 1e6) for nu in (0.01, 0.2, 1, 3, 50)]
MU, NU = np.array(GRID).T


def biased(j, p):
    return j * p / (j @ p)


@pytest.mark.parametrize("size_biased", [False, True])
@pytest.mark.parametrize("small_batches", [False, True])
def test_draws_follow_the_exact_law(size_biased, small_batches):
    law, n = COMPoisson(MU, NU), 20_000
    sample = law.sample_size_biased if size_biased else law.sample
    key = jax.random.key(0)
    draws = np.asarray(jax.jit(jax.vmap(sample))(jax.random.split(key, n)) if small_batches else sample(key, (n,)))
    for column, (mu, nu) in zip(draws.T, GRID, strict=True):
        j, p, _ = compoisson_table(mu, nu)
        cdf = np.cumsum(biased(j, p) if size_biased else p)
        # Dvoretzky-Kiefer-Wolfowitz, at a level of 1e-6 for each cell.
        assert np.abs(np.searchsorted(np.sort(column), j, "right") / n - cdf).max() < np.sqrt(np.log(2e6) / (2 * n))


@pytest.mark.parametrize("size_biased", [False, True])
def test_envelope_lies_above_the_law_and_accepts_often(size_biased):
    rng = np.random.default_rng(2)
    mu = np.concatenate([MU, 10 ** rng.uniform(-6, 6, 300), 10 ** rng.uniform(-1, 2, 900)])
    nu = np.concatenate([NU, 10 ** rng.uniform(-2, 1.7, 1200)])
    hulls = jax.jit(_rejection.envelope)(np.log(mu), nu, np.full(len(mu), True) if size_biased else None)
    for m, v, *fields in zip(mu, nu, *map(np.asarray, hulls), strict=True):
        hull = _rejection.Envelope(*fields)
        j, p, _ = compoisson_table(m, v)
        p = biased(j, p) if size_biased else p
        k = j - hull.mode
        height = np.where(k >= hull.right, hull.right_height - (k - hull.right) * hull.right_rate, 0)
        height = np.where(k <= hull.left, hull.left_height - (hull.left - k) * hull.left_rate, height)
        top = p[k == 0][0] * np.exp(hull.top)
        assert np.all(p <= top * np.exp(height) * (1 + 1e-7) + 1e-300), (m, v)
        assert 1 / (top * hull.mass) > 0.7, (m, v)


def test_invalid_parameters_end_the_loop():
    mu = jnp.array([jnp.nan, -1, jnp.inf, 1, 1, 1, 1e300, 0, 2.5])
    nu = jnp.array([1, 1, 1, 0, -1, jnp.nan, 1, 1, 1e30])
    law = COMPoisson(mu, nu, validate_args=False)
    assert_array_equal(law.sample(jax.random.key(0)), [-1] * 7 + [0, 2])
    assert_array_equal(law.sample_size_biased(jax.random.key(0)), [-1] * 7 + [1, 2])
    assert np.isnan(law.cdf(1.0)[np.array([0, 1, 5])]).all()
    with pytest.raises(ValueError, match="nu"):
        COMPoisson(1.0, -1.0)


def test_probabilities_and_quantiles():
    law = COMPoisson(MU, NU)
    tables = [compoisson_table(*cell) for cell in GRID]
    for level in (0.001, 0.43, 0.999):
        k = np.asarray(law.icdf(level))
        assert_array_equal(k, [j[np.searchsorted(np.cumsum(p), level)] for j, p, _ in tables])
        pairs = list(zip(k, tables, strict=True))
        assert_allclose(law.cdf(k), [p[j <= x].sum() for x, (j, p, _) in pairs], rtol=1e-8)
        assert_allclose(np.exp(law.log_prob(k)), [p[j == x][0] for x, (j, p, _) in pairs], rtol=1e-8)


def test_poisson_edges_and_cdf_gradient():
    law, k = COMPoisson(30.0, 1.0), np.array([-1, 0, 2.5, 29, 200, np.inf])
    assert_allclose(law.cdf(k), stats.poisson.cdf(k, 30), rtol=1e-10)
    assert_array_equal(law.icdf(np.array([0, 1, 2])), [0, np.inf, np.nan])
    assert_allclose(jax.grad(lambda mu: COMPoisson(mu, 1.0).cdf(28))(30.0), -stats.poisson.pmf(28, 30), rtol=1e-8)


def test_broadcasting_and_the_rate_form():
    law = COMPoisson.from_rate(np.array([[2.0], [5.0]]), np.array([0.5, 1, 2]))
    assert law.batch_shape == (2, 3)
    assert law.sample(jax.random.key(0), (4,)).shape == (4, 2, 3)
    assert_allclose(
        jax.jit(lambda d: d.mean)(law)[1],
        [j @ p for j, p, _ in (compoisson_table(5 ** (1 / v), v) for v in (0.5, 1, 2))],
    )


def test_both_laws_work_in_a_numpyro_model():
    y, t = np.array([0, 3, 1]), np.array([0.5, 2.0, 1.0])

    def model():
        mu = numpyro.sample("mu", dist.Exponential(1.0))
        with numpyro.plate("rows", 3):
            numpyro.sample("y", COMPoisson(mu, 1.0), obs=y)
            numpyro.sample("t", LogGEV(0.0, mu, 0.0), obs=t)

    def exact(mu):
        return -mu + stats.poisson.logpmf(y, mu).sum() + stats.invweibull.logpdf(t, 1 / mu).sum()

    value, slope = jax.jit(jax.value_and_grad(lambda mu: log_density(model, (), {}, {"mu": mu})[0]))(1.5)
    assert_allclose([value, slope], [exact(1.5), (exact(1.5 + 1e-6) - exact(1.5 - 1e-6)) / 2e-6], rtol=1e-7)
