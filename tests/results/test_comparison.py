import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxcure as jc
from jaxcure.api._fit import record_of
from jaxcure.results import _criteria
from tests.oracle import Z

Y = np.random.default_rng(0).normal(size=40)


def test_criteria_match_the_normal_mean_model():
    fit = jc.GLM("y ~ 1", priors={"beta": dist.Normal(0, 1000), "sigma": 1}).fit({"y": Y}, draws=4000, progress=False)
    n, error = len(Y), Z * np.sqrt(2 / fit.summary()["ess_tail"].min())  # the deviance is a constant plus a chi-square
    exact = stats.norm.logpdf(Y, (Y.sum() - Y) / (n - 1), np.sqrt(n / (n - 1))).sum()
    other = jc.GLM("y ~ 1", priors={"beta": dist.Normal(3, 0.1), "sigma": 1}).fit({"y": Y}, progress=False)
    table = jc.compare({"biased": other, "flat": fit})
    assert list(table.index) == ["flat", "biased"]
    for estimate in (fit.lpml(), -fit.waic()["waic"] / 2, table["elpd_loo"].iloc[0]):
        assert estimate == pytest.approx(exact, abs=error)
    assert fit.dic()["p_d"] == pytest.approx(1, abs=error)
    assert fit.dic()["dic"] == pytest.approx(2 - 2 * stats.norm.logpdf(Y, Y.mean()).sum(), abs=2 * error)
    assert np.size(fit.loo().pareto_k) == n


def test_compare_picks_the_family_that_made_the_data():
    models = {name: jc.CureModel("Surv(t, d) ~ x", name, "weibull") for name in ("bernoulli", "poisson")}
    for name, model in models.items():
        data = model.simulate(
            {"beta": [0.5, 1.2], "alpha": [0.0], "sigma": 0.6}, {"x": np.linspace(-1.5, 1.5, 400)}, censoring=4
        )
        assert jc.compare({k: m.fit(data, progress=False) for k, m in models.items()}).index[0] == name


def test_compare_refuses_other_data(count_fit):
    other = count_fit.model.fit(count_fit.data[::-1], progress=False)
    with pytest.raises(ValueError, match="different data"):
        jc.compare({"a": count_fit, "b": other})


def test_criteria_in_blocks_of_rows_are_arvizs_and_leave_the_table_until_it_is_asked_for(count_fit, monkeypatch):
    import arviz

    monkeypatch.setattr(_criteria, "_SMALL_TABLE", 0)
    monkeypatch.setattr(_criteria, "_NUMBERS_IN_A_BLOCK", 1)
    fit = count_fit.model.fit(count_fit.data, progress=False)
    ours, waic = fit.loo(), fit.waic()
    assert "log_likelihood" not in record_of(fit).extras
    theirs, values = arviz.loo(fit.idata, pointwise=True), fit.log_likelihood().reshape(4000, -1)
    is_old = hasattr(theirs, "loo_i")  # ArviZ 1 rounds the tail's length the other way, and keeps ties in it
    for name in ("elpd_loo", "se", "p_loo", "loo_i") if is_old else ("elpd", "se", "p", "elpd_i"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6 if is_old else 0.01)
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k, atol=1e-4 if is_old else 0.1)
    assert str(ours) == str(theirs) or not is_old
    assert waic["waic"] == pytest.approx(-2 * np.sum(np.log(np.exp(values).mean(0)) - values.var(0, ddof=1)))
    assert fit.lpml() == pytest.approx(-np.log(np.exp(-values).mean(0)).sum())
