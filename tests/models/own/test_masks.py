"""Masked places of latent sites, against conjugate posteriors and their evidence."""

from contextlib import nullcontext

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jaxcure as jc

SEEN = np.array([1, 0, 1, 1, 0, 1], bool)
Y = np.array([1.0, np.nan, 2, 0.5, np.nan, 1.5])


def fitted(model, sampler="population", **data):
    fit = jc.Model.from_numpyro(model).fit(data, sampler=sampler, progress=False)
    assert fit.converged
    return fit


def assert_mean(fit, name, mean):
    row = fit.summary().loc[name]
    assert row["mean"] == pytest.approx(mean, abs=4.5 * row["sd"] / np.sqrt(row["ess_bulk"]))


def assert_evidence(fit, log_evidence):
    assert fit.info["log_evidence"] == pytest.approx(log_evidence, abs=4.5 * fit.info["log_evidence_mcse"] + 1e-3)


def assert_normal_mean(fit, y):
    assert_mean(fit, "mu", y.sum() / (1 + len(y)))
    assert_evidence(fit, stats.multivariate_normal(cov=np.eye(len(y)) + 1).logpdf(y))


def in_a_plate(y, seen):
    mu = numpyro.sample("mu", dist.Normal())
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(mu, 1), obs=y, obs_mask=seen)


def in_a_scan(y, seen):
    mu = numpyro.sample("mu", dist.Normal())

    def step(carry, row):
        numpyro.sample("y", dist.Normal(mu, 1), obs=row[0], obs_mask=row[1])
        return carry, None

    scan(step, 0, (y, seen))


def by_hand(y, seen):
    mu = numpyro.sample("mu", dist.Normal())
    missing = numpyro.sample("missing", dist.Normal(mu, 1).mask(~seen))
    numpyro.sample("seen", dist.Normal(mu, 1).mask(seen), obs=jnp.where(seen, y, missing))


@pytest.mark.parametrize(
    "model", [in_a_plate, *(pytest.param(m, marks=pytest.mark.long) for m in (in_a_scan, by_hand))]
)
def test_missing_responses_leave_the_posterior_and_the_evidence_of_the_others(model):
    assert_normal_mean(fitted(model, y=Y, seen=SEEN), Y[SEEN])


def test_a_missing_value_follows_the_predictive_law_and_is_no_observation():
    fit = fitted(in_a_plate, "auto", y=Y, seen=SEEN)
    assert_mean(fit, "y_unobserved[1]", 1)
    assert fit.summary().loc["y_unobserved[1]", "sd"] == pytest.approx(np.sqrt(1.2), rel=0.08)
    log_likelihood = stats.norm.logpdf(Y[SEEN], np.asarray(fit.idata.posterior["mu"]).reshape(-1, 1))
    assert fit.waic()["p_waic"] == pytest.approx(log_likelihood.var(0).sum(), rel=1e-3)
    row = fit.sensitivity().loc["mu"]  # only the prior of mu counts twice
    assert row["double_prior"] == pytest.approx(5 / 6, abs=0.04)


@pytest.mark.long
def test_nothing_is_missing():
    assert_normal_mean(fitted(in_a_plate, y=Y[SEEN], seen=np.ones(4, bool)), Y[SEEN])


@pytest.mark.long
@pytest.mark.parametrize("power", [None, 3.0])
def test_a_positive_response_keeps_its_jacobian_under_a_power(power):
    seen = SEEN if power is None else np.ones(6, bool)
    y = np.where(SEEN, Y, 0.7)

    def model(y):
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        with numpyro.plate("row", len(y)), handlers.scale(scale=power) if power else nullcontext():
            numpyro.sample("y", dist.Exponential(rate), obs=y, obs_mask=seen)

    shape, rate = 2 + (power or 1) * seen.sum(), 1 + (power or 1) * y[seen].sum()
    fit = fitted(model, y=y)
    assert_mean(fit, "rate", shape / rate)
    assert_evidence(fit, special.gammaln(shape) - shape * np.log(rate))


@pytest.mark.long
def test_missing_vectors():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("row", 3):
            numpyro.sample("y", dist.Normal(mu, 1).expand([2]).to_event(1), obs=y, obs_mask=SEEN[:3])

    y = np.array([[1.0, 2], [np.nan, np.nan], [0.5, 1.5]])
    assert_normal_mean(fitted(model, y=y), y[[0, 2]].ravel())


@pytest.mark.long
def test_missing_binary_responses():
    def model(y):
        chance = numpyro.sample("chance", dist.Beta(1, 1))
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", dist.Bernoulli(chance), obs=y, obs_mask=SEEN)

    fit = fitted(model, y=np.array([1, 0, 1, 0, 0, 1]))
    assert_mean(fit, "chance", 4 / 6)
    assert_evidence(fit, special.betaln(4, 2))


@pytest.mark.long
def test_missing_counts():
    def model(y):
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", dist.Poisson(rate), obs=y, obs_mask=SEEN)

    assert_mean(fitted(model, "auto", y=np.array([3, 0, 1, 4, 0, 2])), "rate", 12 / 5)


@pytest.mark.long
def test_a_masked_place_that_is_read_keeps_its_flat_prior():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal(np.zeros(2), 0.1).mask(np.array([True, False])))
        numpyro.sample("y", dist.Normal(mu, 1), obs=y)

    fit = fitted(model, y=np.array([3.0, 3.0]))
    assert_mean(fit, "mu[0]", 3 / 101)
    assert_mean(fit, "mu[1]", 3)
