import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform, ExpTransform, PowerTransform, SigmoidTransform
from scipy import stats

import jaxcure as jc
from jaxcure.posterior._priors import prior_bounds
from tests.oracle import assert_follows


@pytest.mark.parametrize(
    ("base", "steps", "ends"),
    [
        (dist.HalfNormal(1.0), [AffineTransform(2, -1)], (-np.inf, 2)),
        (dist.Uniform(-3, -1), [ExpTransform()], (np.exp(-3), np.exp(-1))),
        (dist.Uniform(1, 4), [PowerTransform(-0.5)], (0.5, 1)),
        (dist.Normal(0, 1), [SigmoidTransform(), AffineTransform(-1, 3)], (-1, 2)),
        (dist.LogNormal(0, 1), [AffineTransform(1, 1)], (1, np.inf)),
    ],
)
def test_a_transformed_prior_has_the_image_of_its_bases_bounds(base, steps, ends):
    prior = dist.TransformedDistribution(base, steps)
    for form in (prior, prior.expand([2]).to_event(1)):
        np.testing.assert_allclose(np.reshape(prior_bounds(form), (2, -1))[:, 0], ends, atol=1e-15)


def test_the_posterior_under_a_reflected_half_normal_is_truncated():
    prior = dist.TransformedDistribution(dist.HalfNormal(1.0), AffineTransform(0, -1))
    fit = jc.GLM("y ~ 1", priors={"beta": prior, "sigma": 1}).fit({"y": [1.0, 0.0, 1.0]}, progress=False)
    assert_follows(fit.idata.posterior["beta"][..., 0], stats.truncnorm(-np.inf, -1, 0.5, 0.5))


def test_a_prior_of_ones_own_class_is_read_anew_for_each_fit():
    centre = [0.0]

    class Moving(dist.Normal):
        def log_prob(self, value):
            return -((value - centre[0]) ** 2) / 2

    model = jc.GLM("y ~ 1", priors={"beta": Moving(), "sigma": 1})
    for centre[0] in (0.0, 8.0):
        draws = model.fit({"y": [0.0]}, progress=False).idata.posterior["beta"][..., 0]
        assert_follows(draws, stats.norm(centre[0] / 2, 0.5**0.5))
