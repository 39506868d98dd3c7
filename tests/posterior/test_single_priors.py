"""A prior on one coefficient. The others keep theirs, given that one."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import biject_to
from scipy import stats

import jaxcure as jc
from jaxcure.cli._inputs import model_options
from jaxcure.cli._parser import parse
from jaxcure.posterior._amended import Amended
from jaxcure.posterior._box import Box
from tests.oracle import Z, assert_follows

MEAN, COVARIANCE = np.array([1.0, -2, 0.5]), np.array([[2, 0.9, -0.3], [0.9, 1, 0.2], [-0.3, 0.2, 0.5]])
DATA = {"arm": [0, 1] * 10, "y": [100.0, 100.5] * 10}


def test_the_density_and_the_draws_are_the_conditional_times_the_new_prior():
    law, v = Amended(dist.MultivariateNormal(MEAN, COVARIANCE), 3, {1: dist.Exponential(2.0)}), np.array([0.3, 0.7, 1])
    given = stats.multivariate_normal(MEAN, COVARIANCE).logpdf(v) - stats.norm(-2, 1).logpdf(0.7)
    assert law.log_prob(v) == pytest.approx(given + stats.expon(scale=0.5).logpdf(0.7))
    draws, mean = np.asarray(law.sample(jax.random.key(0), (4000,))), MEAN + COVARIANCE[1] * (0.5 + 2)
    np.testing.assert_allclose(law.mean, mean)
    assert (abs(draws.mean(0) - mean) < Z * np.sqrt(law.variance / 4000)).all()


def test_beside_a_bounded_prior_for_each_element():
    law, v = Amended(dist.LogNormal(0.0, 1.0), 2, {0: dist.Normal(0.0, 1.0)}), np.array([-1.0, 1.0])
    value, slope = jax.value_and_grad(law.log_prob)(v)
    assert value == pytest.approx(stats.norm.logpdf(-1) + stats.lognorm(1).logpdf(1)) and slope.tolist() == [1, -1]


def test_the_map_into_a_box_and_its_jacobian():
    into = biject_to(Box(np.array([-np.inf, 1, -np.inf, 2]), np.array([np.inf, np.inf, 3, 6])))
    x = np.array([-0.5, 0.3, 0.7, 1.1])
    np.testing.assert_allclose(into(x), [-0.5, 1 + np.exp(0.3), 3 - np.exp(0.7), 2 + 4 / (1 + np.exp(-1.1))])
    np.testing.assert_allclose(into.inv(into(x)), x)
    np.testing.assert_allclose(into.log_abs_det_jacobian(x, into(x)), np.log(abs(np.diag(jax.jacfwd(into)(x)))))


@pytest.mark.parametrize("is_bounded", [False, True])
def test_the_posterior_of_a_difference(is_bounded, tmp_path):
    """The difference of 0.5 has the precision 5, its prior 4, and the default keeps the average apart from it."""
    prior = dist.HalfNormal(0.5) if is_bounded else dist.Normal(0, 0.5)
    fit = jc.GLM("y ~ arm", priors={"beta[arm]": prior, "sigma": 1.0}).fit(DATA, progress=False)
    beta, centre = fit.idata.posterior["beta"].values, 0.5 * 5 / 9
    assert_follows(beta[..., 1], stats.truncnorm(-3 * centre if is_bounded else -np.inf, np.inf, centre, 1 / 3))
    assert_follows(beta @ [1, 0.5], stats.norm(100.25, (20 + 1 / (2.5 * 0.25) ** 2) ** -0.5))
    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc")
    loaded.prior_predictive(draws=500)
    assert list(loaded.priors) == ["beta", "beta[arm]", "sigma"]
    assert abs(np.mean(loaded.idata.prior["beta"][0, :, 1] ** 2) - 0.25) < Z * 0.25 * np.sqrt(2 / 500)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"beta[arms]": dist.Normal()}, r"Did you mean 'beta\[arm\]'"),
        ({"beta[arm]": 0.0}, "offset"),
        ({"beta[arm]": dist.Normal(), "beta": [0, 1]}, "fixes 'beta'"),
    ],
)
def test_what_cannot_be_done_is_refused(priors, message):
    with pytest.raises(ValueError, match=message):
        jc.GLM("y ~ arm", priors=priors).log_density(DATA)


def test_a_label_on_the_command_line_may_hold_an_equals_sign():
    words = ["fit", "a", "--formula", "b", "--prior", "beta[I(k == 1)]=Normal(0, scale=2)", "--prior", "gamma = [0, 1]"]
    assert model_options(parse(words))[1] == {"beta[I(k == 1)]": "Normal(0, scale=2)", "gamma": " [0, 1]"}
