"""A prior on the cure fraction itself."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcure as jc
from jaxcure.models import definition_of
from jaxcure.posterior import log_priors_at
from tests.oracle import Z, assert_follows, count_table, z_score

BETA = {"cure_fraction": dist.Beta(6, 14)}
LATENCY = {"alpha": 0.0, "sigma": 1.0}
# Twelve events, and 18 rows that are followed for so long that they are cured.
DATA = pd.DataFrame({"t": np.r_[np.linspace(0.2, 2, 12), np.full(18, 500)], "x": np.arange(30) % 3 + 4.0})
DATA = DATA.assign(e=DATA["t"] < 500, o=DATA["x"] / 10, w=1 + np.arange(30) % 2, nil=1e-9, g=np.arange(30) % 5)
NO_INFORMATION = {"weights": "nil", "weight_kind": "frequency"}


@pytest.mark.parametrize("count", ["bernoulli", "poisson", "negbin", "compoisson", "compoisson_rate"])
@given(intercept=st.floats(-3, 0.5), slope=st.floats(-0.2, 0.1), delta=st.floats(-0.7, 0.7))
def test_the_density_is_the_prior_times_its_jacobian_and_the_slopes_default(count, intercept, slope, delta):
    has_gamma = count not in ("bernoulli", "poisson")
    model = jc.CureModel("Surv(t, e) ~ x + offset(o)", count, "weibull", weights="w", priors=BETA | LATENCY)
    values = {"beta": np.array([[intercept, slope]]), "gamma": np.array([[delta]])}
    mean = np.average(DATA["x"], weights=DATA["w"])
    spread, eta = np.average((DATA["x"] - mean) ** 2, weights=DATA["w"]) ** 0.5, intercept + (slope + 0.1) * mean
    low, cured, high = (count_table(count, eta + step, delta * has_gamma)[1][0] for step in (-1e-5, 0, 1e-5))
    wanted = stats.beta(6, 14).logpdf(cured) + np.log((low - high) / 2e-5) + stats.norm(0, 1.5 / spread).logpdf(slope)
    assert log_priors_at(definition_of(model).problem(DATA), values)["beta"].item() == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("sampler", ["auto", "nuts"])
def test_it_is_conjugate_when_follow_up_is_complete_and_so_are_its_powers(sampler, tmp_path):
    model = jc.CureModel("Surv(t, e) ~ 1", "bernoulli", "weibull", priors=BETA | LATENCY)
    model.fit(DATA, sampler=sampler, progress=False).save(tmp_path / "fit.nc")
    fit, cure = jc.load(tmp_path / "fit.nc"), lambda fit: fit.cure_fraction(average=True, draws=True)
    assert_follows(cure(fit)[..., 0], stats.beta(24, 26))
    assert list(fit.priors) == ["cure_fraction", "alpha", "sigma"]
    row = fit.sensitivity({"cure": cure}, progress=False).loc["cure"]
    for column, power in (("half_prior", 0.5), ("double_prior", 2)):  # the logit's density is c^6 (1 - c)^14
        law = stats.beta(18 + 6 * power, 12 + 14 * power)
        assert abs(row[column] - law.mean()) < Z * law.std() / np.sqrt(400)


@pytest.mark.parametrize("count", ["negbin", pytest.param("compoisson_mean", marks=pytest.mark.long)])
def test_with_no_information_the_posterior_and_the_priors_draws_follow_it(count):
    priors = BETA | LATENCY | {"beta[x]": dist.HalfNormal(0.5)}
    model = jc.CureModel("Surv(t, e) ~ x", count, "weibull", dispersion="~ x", priors=priors, **NO_INFORMATION)
    fit = model.fit(DATA, progress=False)
    assert_follows(fit.cure_fraction({"x": [5]}, draws=True)[..., 0], stats.beta(6, 14))
    assert_follows(fit.idata.posterior["beta"].values[..., 1], stats.halfnorm(0, 0.5))
    assert_follows(fit.idata.posterior["gamma"].values @ [1, 5], stats.norm())
    fit.prior_predictive(draws=300)
    if count == "negbin":
        eta, delta = (fit.idata.prior[name].values @ [1, 5] for name in ("beta", "gamma"))
        assert_follows((1 + np.exp(eta + delta)) ** -np.exp(-delta), stats.beta(6, 14))


def test_a_narrow_support_far_from_the_default_start():
    priors = {"cure_fraction": dist.Uniform(0.8, 0.85)} | LATENCY
    draws = jc.CureModel("Surv(t, e) ~ 1", "bernoulli", "weibull", priors=priors).fit(DATA, progress=False)
    wanted = stats.beta(19, 13).expect(lb=0.8, ub=0.85, conditional=True)
    assert draws.converged and abs(z_score(draws.cure_fraction(average=True, draws=True)[..., 0], wanted)) < Z


@pytest.mark.long
def test_beside_group_effects():
    model = jc.CureModel("Surv(t, e) ~ (1 | g)", "poisson", "weibull", priors=BETA | LATENCY, **NO_INFORMATION)
    fit = model.fit(DATA, progress=False)
    assert_follows(np.exp(-np.exp(fit.idata.posterior["beta"].values[..., 0])), stats.beta(6, 14))


@pytest.mark.long
def test_calibration_draws_the_truth_from_it():
    model = jc.CureModel("Surv(t, e) ~ x", "bernoulli", "weibull", priors=BETA | LATENCY)
    study = jc.coverage(model, DATA[["x"]], censoring=5, replicates=150, draws=300, progress=False)
    truths = study.replicates["truth"].unstack()[["beta[Intercept]", "beta[x]"]].to_numpy()
    assert_follows(1 / (1 + np.exp(truths @ [1, 5]))[None], stats.beta(6, 14))
    assert study.summary()["uniformity_p"].min() > 1e-4


@pytest.mark.parametrize(
    ("terms", "count", "priors", "message"),
    [
        ("x", "poisson", BETA | {"beta": dist.Normal()}, "both 'cure_fraction' and 'beta'"),
        ("x", "poisson", BETA | {"beta[Intercept]": dist.Normal()}, "both 'cure_fraction' and 'beta\\[Intercept"),
        ("1", "none", BETA, "has no cure"),
        ("x", "poisson", {"cure_fraction": 0.3}, "between 0 and 1"),
        ("x", "poisson", {"cure_fraction": dist.Normal(0.3, 0.1)}, "between 0 and 1"),
        ("x", "poisson", {"cure_fraction": dist.Bernoulli(0.3)}, "between 0 and 1"),
        ("0 + x", "poisson", BETA, "needs an intercept"),
    ],
)
def test_what_cannot_be_done_is_refused(terms, count, priors, message):
    with pytest.raises(ValueError, match=message):
        jc.CureModel(f"Surv(t, e) ~ {terms}", count, "weibull", priors=priors).log_density(DATA)
