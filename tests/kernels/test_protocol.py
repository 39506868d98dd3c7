import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxcure as jc
from jaxcure import kernels
from tests.oracle import assert_follows


def normal(p):
    return -(p["x"] ** 2).sum() / 2


def test_blackjax_runs_under_sample():
    idata = jc.sample(blackjax.mala(normal, 0.8), {"x": 0.0}, progress=False)
    assert_follows(idata.posterior["x"], stats.norm())
    assert 0.5 < float(idata.sample_stats["acceptance_rate"].mean()) < 1


def test_ours_runs_in_a_plain_scan():
    kernel = kernels.random_walk(normal, covariance=5.0)

    def step(state, key):
        state, _ = kernel.step(key, state)
        return state, state.position["x"]

    draws = jax.lax.scan(step, kernel.init({"x": 0.0}), jax.random.split(jax.random.key(0), 20_000))[1]
    assert_follows(draws[None], stats.norm())


def test_warmup_reaches_the_target_on_awkward_scales():
    law = dist.MultivariateNormal(np.zeros(2), np.array([[1e4, 0.99], [0.99, 1e-4]]))
    kernel = kernels.random_walk(lambda p: law.log_prob(p["x"]), target_acceptance=0.3)
    idata = jc.sample(kernel, {"x": np.zeros(2)}, warmup=3000, draws=3000, chains=8, progress=False)
    assert float(idata.sample_stats["acceptance_rate"].mean()) == pytest.approx(0.3, abs=0.05)
    assert_follows(idata.posterior["x"][..., 0], stats.norm(0, 100))


def test_nan_proposals_are_rejected_and_counted():
    kernel = kernels.random_walk(lambda p: jnp.log(p["x"]) - p["x"], tune=False)
    idata = jc.sample(kernel, {"x": 1.0}, draws=4000, progress=False)
    assert int(idata.sample_stats["nan_proposals"].sum()) > 0
    assert_follows(idata.posterior["x"], stats.gamma(2))


def test_start_of_zero_density_names_the_chain():
    kernel = kernels.compose(kernels.random_walk(lambda p: jnp.log(p["x"]) - p["x"]))
    with pytest.raises(ValueError, match=r"zero or undefined density in chain 1\."):
        jc.sample(kernel, [{"x": 1.0}, {"x": 0.0}], chains=2, progress=False)


@pytest.mark.parametrize(
    ("kernel", "init", "word"),
    [
        (kernels.random_walk(normal, "y"), {"x": 0.0}, "'y'"),
        (kernels.random_walk(normal), {"x": 0}, "integer"),
        (kernels.random_walk(normal, covariance=[1.0, 2.0]), {"x": 0.0}, "covariance"),
        (kernels.gibbs(lambda key, p: jnp.zeros(3), "x"), {"x": 0.0}, "shape"),
    ],
)
def test_mistakes_are_named(kernel, init, word):
    with pytest.raises(ValueError, match=word):
        jc.sample(kernel, init, progress=False)


def test_iwls_under_separation_and_collinearity_matches_quadrature():
    x = 1000 + np.array([-2.0, -1, -0.5, 0.5, 1, 2])
    y, design = (x > 1000) * 1.0, np.stack([x**0, x], 1)
    # Independent N(0, 2^2) priors on the centred intercept and the slope.
    prior = dist.MultivariateNormal(
        np.zeros(2), scale_tril=np.linalg.cholesky(4 * np.array([[1 + 1e6, -1e3], [-1e3, 1]]))
    )
    kernel = kernels.iwls(lambda eta, _: y * eta - jax.nn.softplus(eta), "b", prior=prior, design=design)
    slope = jc.sample(kernel, {"b": np.array([5.0, 0.01])}, draws=4000, progress=False).posterior["b"][..., 1]
    a, b = np.meshgrid(np.linspace(-10, 10, 401), grid := np.linspace(-6, 14, 801))
    mass = np.exp(
        special.log_expit((2 * y - 1) * (a[..., None] + b[..., None] * (x - 1000))).sum(-1) - (a**2 + b**2) / 8
    ).sum(1)
    assert_follows(slope, stats.rv_histogram((mass, np.append(grid, 14.025) - 0.0125), density=False))


@pytest.mark.parametrize("start", [-1.0, 3.0])
def test_iwls_arrives_from_a_thousand_standard_deviations_away(start):
    # A million Poisson counts of mean 2 under a nearly flat prior.
    kernel = kernels.iwls(
        lambda eta, _: 2e6 * eta - 1e6 * jnp.exp(eta), "b", prior=dist.Normal(0, 100), design=np.ones((1, 1))
    )
    b = jc.sample(kernel, {"b": np.array([start])}, warmup=150, progress=False).posterior["b"]
    assert_follows(np.exp(b[..., 0]), stats.gamma(2e6, scale=1e-6))
