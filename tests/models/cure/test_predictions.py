import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from scipy import integrate, special, stats

import jaxcure as jc
from jaxcure.api import record_of
from jaxcure.data import kaplan_meier, turnbull
from jaxcure.data._survival import Times
from jaxcure.models import fit_of
from jaxcure.posterior import Job
from jaxcure.results import Record
from jaxcure.runtime import Run, _progress
from tests.helpers import at_values, with_draws
from tests.oracle import Z

NEW = pd.DataFrame({"ulcer": [0, 1, 1, 0], "thickness": [1.0, 6.0, 12.0, 1.0]}, index=list("abcd"))


@pytest.fixture(scope="module")
def parts(mixture_fit):
    """P(not cured) of shape (chain, draw, row), and the uncured's law."""
    p = mixture_fit.idata.posterior
    eta = p["beta"].to_numpy() @ np.stack([np.ones(4), NEW["ulcer"], np.log(NEW["thickness"])])
    return special.expit(eta), stats.weibull_min(
        1 / p["sigma"].to_numpy()[..., None], scale=np.exp(p["alpha"].to_numpy())
    )


def test_each_quantity_matches_its_closed_form(mixture_fit, parts):
    (p, law), t = parts, 3.0
    survival = 1 - p * law.cdf(t)
    shape, scale = law.args[0], law.kwds["scale"]
    expected = {
        "survival": survival,
        "hazard": p * law.pdf(t) / survival,
        "uncured_survival": law.sf(t) + 0 * p,
        "cure_probability": (1 - p) / survival,
        "restricted_mean": (1 - p) * t + p * law.mean() * special.gammainc(1 / shape, (t / scale) ** shape),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(
            getattr(mixture_fit, name)(NEW, [t], draws=True)[..., 0], values, rtol=1e-6, err_msg=name
        )
    np.testing.assert_allclose(mixture_fit.cure_fraction(NEW, draws=True), 1 - p, atol=1e-12)
    np.testing.assert_allclose(mixture_fit.latent_count(NEW, draws=True), p)
    median = np.where(p > 0.5, law.ppf(np.minimum(0.5 / p, 1)), np.inf)
    np.testing.assert_allclose(mixture_fit.time_quantile(NEW, draws=True)[..., 0], median, rtol=1e-6)


def test_averages_and_contrasts(mixture_fit, parts):
    p, law = parts
    hazard = (p * law.pdf(2)).mean(-1) / (1 - p * law.cdf(2)).mean(-1)
    np.testing.assert_allclose(mixture_fit.hazard(NEW, 2, average=True, draws=True)[..., 0, 0], hazard)
    quartile = mixture_fit.time_quantile(NEW, 0.25, average=True, draws=True)[..., 0]
    np.testing.assert_allclose((p * law.cdf(quartile)).mean(-1), 0.25, rtol=1e-6)
    a, b = (mixture_fit.cure_fraction(NEW.assign(ulcer=u), draws=True).mean(-1) for u in (1, 0))
    table = mixture_fit.cure_fraction(NEW[["thickness"]], average=True, contrast={"ulcer": (1, 0)})
    assert table["mean"].item() == pytest.approx((a - b).mean())
    assert np.mean((table["hpd_low"].item() <= a - b) & (a - b <= table["hpd_high"].item())) == pytest.approx(
        0.95, abs=2e-3
    )
    ratio = mixture_fit.cure_fraction(NEW, average=True, contrast={"ulcer": (1, 0)}, ratio=True)
    assert ratio["mean"].item() == pytest.approx((a / b).mean())


def test_tables_are_tidy(mixture_fit):
    assert list(mixture_fit.cure_fraction(NEW).index) == list("abcd")
    table = mixture_fit.survival(NEW, [0, 5])
    assert list(table) == ["ulcer", "thickness", "time", "mean", "sd", "median", "hpd_low", "hpd_high"]
    assert table["time"].tolist() == [0, 5] * 4
    assert (table["mean"][::2] == 1).all()
    assert mixture_fit.time_quantile(NEW[:1])["median"].item() == np.inf
    with pytest.raises(ValueError, match="times"):
        mixture_fit.survival(NEW, [-1])
    with pytest.raises(ValueError, match="Did you mean 'average'"):
        mixture_fit.cure_fraction(NEW, averaged=True)


def test_compoisson_loggev_predictions_match_simulation_and_quadrature():
    params = {"beta": [0.4, 0.5], "gamma": [0.5], "alpha": [0.2], "sigma": 0.7, "xi": -0.3}
    model = jc.CureModel("Surv(t, d) ~ x", priors={k: v for k, v in params.items() if k != "sigma"})
    with pytest.warns(jc.ConvergenceWarning):
        fit = model.fit(
            model.simulate(params, {"x": np.arange(50) % 2}), chains=1, draws=1, sampler="auto", progress=False
        )
    row, drawn = {"x": [1]}, params | {"sigma": fit.idata.posterior["sigma"].item()}
    data = model.simulate(drawn, {"x": np.ones(40_000)}, seed=5, censoring=30)
    for values, predicted in [(1 - data["d"], fit.cure_fraction(row)), (data["t"], fit.restricted_mean(row, 30))]:
        assert abs(values.mean() - predicted["mean"].item()) < Z * values.sem()
    grid = np.geomspace(1e-3, 5, 401)
    hazard, survival = (getattr(fit, name)(row, grid)["mean"].to_numpy() for name in ("hazard", "survival"))
    assert np.exp(-integrate.simpson(hazard, x=grid)) == pytest.approx(survival[-1], rel=1e-4)
    assert 1e-3 + integrate.simpson(survival, x=grid) == pytest.approx(
        fit.restricted_mean(row, 5)["mean"].item(), rel=1e-5
    )


def test_many_rows_in_sorted_blocks_get_their_own_series():
    model, rng = jc.CureModel("Surv(t, d) ~ x", dispersion="~ x"), np.random.default_rng(0)
    params = {"beta": [0.4, 0.5], "gamma": [0.5, 0.2], "alpha": [0.2], "sigma": 0.7, "xi": -0.3}
    one = at_values(model, params, {"t": [1.0, 2.0], "d": [1, 0], "x": [0.0, 1.0]})
    record = record_of(one)
    draws = {
        name: values + rng.uniform(-0.3, 0.3, (1, 2000, *values.shape[2:])) for name, values in record.draws.items()
    }
    job = Job.of(1, 2000, None, None, "auto", 0, "float64")
    fit = fit_of(model, Record(record.description, record.problem, job, Run(draws, {}, {})))
    x, j = np.linspace(-1, 1, 300), np.arange(150)
    eta, delta = (draws[name][0, ::97] @ np.stack([x**0, x]) for name in ("beta", "gamma"))
    shares = special.softmax((eta[..., None] * j - special.gammaln(j + 1)) * np.exp(-delta)[..., None], -1)
    np.testing.assert_allclose(fit.cure_fraction({"x": x}, draws=True)[0, ::97], shares[..., 0], rtol=1e-9)

    own = {name: draws[name][0, ::97].reshape(-1, 1, 1) for name in ("alpha", "sigma", "xi")}
    latent = stats.genextreme(-own["xi"], own["alpha"], own["sigma"]).sf(np.log(1.5))
    expected = (shares * latent**j).sum(-1)
    np.testing.assert_allclose(fit.survival({"x": x}, 1.5, draws=True)[0, ::97, :, 0], expected, rtol=1e-9)


def test_new_rows_use_the_fitted_transforms_and_levels(melanoma):
    data = melanoma.assign(ulcer=melanoma["ulcer"].map({0: "no", 1: "yes"}))
    fit = jc.CureModel("Surv(years, event) ~ ulcer + scale(thickness)", "bernoulli", "weibull").fit(
        data, progress=False
    )
    pd.testing.assert_frame_equal(fit.cure_fraction(data[7:8]), fit.cure_fraction()[7:8], check_categorical=False)
    with pytest.raises(ValueError, match=r"'ulcer' has a level that was not in the fitted data in row 0 \(Yes\)"):
        fit.cure_fraction({"ulcer": ["Yes"], "thickness": [1.0]})


def test_memory_does_not_grow_with_rows_times_draws(mixture_fit, cpu_plan):
    rows = {"ulcer": np.zeros(6000), "thickness": np.linspace(1, 9, 6000)}
    tracemalloc.start()
    table = mixture_fit.cure_fraction(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(table) == 6000
    assert peak < 6000 * 4000 * 8 / 3


def test_kaplan_meier_and_turnbull_match_lifelines(melanoma):
    t, d, w = (
        melanoma["years"].to_numpy().round(1) + 0.1,
        melanoma["event"].to_numpy(),
        1.0 + melanoma["sex"].to_numpy(),
    )
    times, grid = Times(np.where(t > 3, 0.55, 0), t, np.where(d, t, np.inf)), np.linspace(0.03, 14, 40)
    theirs = KaplanMeierFitter().fit(t, d, entry=times.entry, weights=w).survival_function_at_times(grid)
    np.testing.assert_allclose(kaplan_meier(times, w).at(grid), theirs)
    np.testing.assert_allclose(
        turnbull(times, w).at(grid),
        KaplanMeierFitter().fit(t, d, weights=w).survival_function_at_times(grid),
        atol=1e-5,
    )


def test_checks_pass_for_the_true_model_and_fail_for_a_wrong_one():
    true = jc.CureModel("Surv(t, d) ~ 1", "bernoulli", "weibull")
    data = true.simulate(
        {"beta": [0.5], "alpha": [0.0], "sigma": 0.3},
        pd.DataFrame(index=range(900)),
        censoring=lambda rng, n: rng.uniform(1, 4, n),
    )
    right, wrong = (
        model.fit(data, progress=False) for model in (true, jc.CureModel("Surv(t, d) ~ 1", "none", "exponential"))
    )
    assert stats.kstest(right.residuals(), "norm").pvalue > 0.01 > stats.kstest(wrong.residuals(), "norm").pvalue
    assert abs(right.residuals("martingale").mean()) < Z * right.residuals("martingale").sem()
    distances = [
        ((c["observed"] - c["mean"]).abs() / c["sd"]).max()
        for c in (f.predictive_survival([0.5, 1, 3]) for f in (right, wrong))
    ]
    assert distances[0] < 2 < Z < distances[1]
    assert not right.notes
    assert list(jc.compare({"no cure": wrong, "true": right}).index) == ["true", "no cure"]


def test_the_draws_of_a_prediction_line_up_with_its_table_and_with_the_frame(mixture_fit):
    frame, options = mixture_fit.to_frame(), {"times": [1, 3, 5], "by": "ulcer"}
    table, draws = mixture_fit.survival(NEW, **options), mixture_fit.survival(NEW, **options, draws=True)
    np.testing.assert_allclose(draws.reshape(len(frame), len(table)).mean(0), table["mean"])
    assert list(frame) == ["chain", "draw", *mixture_fit.summary().index]
    assert frame.loc[1003, ["chain", "draw", "sigma"]].tolist() == [1, 3, mixture_fit.idata.posterior["sigma"][1, 3]]
    cured = mixture_fit.cure_fraction(NEW[:1], draws=True)
    np.testing.assert_allclose(cured.ravel(), special.expit(-frame["beta[Intercept]"]))


def test_means_over_many_parts_of_rows_and_of_times_are_those_of_the_rows(each_plan):
    model, rng = jc.CureModel("Surv(t, d) ~ x", "poisson", "exponential", weights="w"), np.random.default_rng(0)
    beta, x, w, times = rng.normal(size=(20, 2)), rng.normal(size=2500), rng.integers(0, 3, 2500), np.arange(1, 71) / 20
    fit = with_draws(model, {"t": [1.0, 2], "d": 1, "x": [0, 1], "w": 1}, beta=beta, alpha=np.zeros((20, 1)))
    means = np.exp(beta[:, :1] + beta[:, 1:] * x)[..., None]
    alive = np.exp(means * np.expm1(-times))
    expected = np.einsum("r,drt->dt", w, alive * means * np.exp(-times)) / np.einsum("r,drt->dt", w, alive)
    np.testing.assert_allclose(fit.hazard({"x": x, "w": w}, times, average=True, draws=True)[0, :, 0], expected)
    np.testing.assert_allclose(fit.survival({"x": x[:200]}, times, draws=True)[0], alive[:, :200])


@given(st.floats(-2, 6), st.floats(-3, 3), st.floats(-0.95, 0.9), st.floats(-1.5, 0.5))
def test_an_area_by_the_table_is_that_under_the_exact_curve(beta, gamma, xi, log_sigma):
    params = {"beta": beta, "gamma": gamma, "alpha": 0.5, "sigma": np.exp(log_sigma), "xi": xi}
    fit = at_values(jc.CureModel("Surv(t, d) ~ 1"), params, {"t": [1.0], "d": [0]})
    times = np.geomspace(1e-9, 8, 3001)
    alive = fit.survival(times=times, draws=True).ravel()
    assert fit.restricted_mean(times=8)["mean"].item() == pytest.approx(integrate.simpson(alive, x=times), rel=1e-4)


def test_a_prediction_shows_progress_only_once_it_is_slow(mixture_fit, monkeypatch, capsys):
    rows = {"ulcer": 0, "thickness": np.linspace(1, 9, 300)}
    for patience, options, is_shown in [(1e6, {}, False), (1e-9, {"progress": False}, False), (1e-9, {}, True)]:
        monkeypatch.setattr(_progress, "_PATIENCE", patience)
        mixture_fit.cure_fraction(rows, **options)
        assert ("predicting: 100/100" in capsys.readouterr().err) == is_shown
