import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import AalenJohansenFitter, CoxPHFitter, KaplanMeierFitter
from lifelines.statistics import proportional_hazard_test
from scipy import optimize, special, stats

import jaxcure as jc
from jaxcure.data import Times
from jaxcure.predict.checks._accuracy import Outcomes
from tests.helpers import at_values, with_draws

MODEL, PARAMS = jc.CureModel("Surv(t, e) ~ x", "poisson", "exponential"), {"beta": [0.0, 0.8], "alpha": 0.0}


def patients(count, seed=0):
    rng = np.random.default_rng(seed)
    return MODEL.simulate(
        {"beta": [-0.2, 0.6], "alpha": 0.0},
        {"x": rng.normal(size=count).round(1)},
        rng,
        censoring=rng.uniform(0, 4, count),
    )


def risk_of(x, time):
    return -np.expm1(np.exp(0.8 * np.asarray(x)) * np.expm1(-time))


@pytest.mark.parametrize("has_competing", [False, True])
def test_the_measures_are_those_of_inverse_censoring_weights(has_competing):
    data, model = patients(500), MODEL
    data["other"] = has_competing & (data.e == 0) & (data.index % 3 == 0)
    if has_competing:
        model = jc.CureModel(MODEL.formula, "poisson", "exponential", competing="other")
    ended = (data.e == 1) | data.other
    followed = KaplanMeierFitter().fit(data.t, ~ended).survival_function_at_times(np.minimum(data.t, 1.5)).to_numpy()
    w, case, risk = (
        (ended | (data.t > 1.5)).to_numpy() / followed,
        ((data.e == 1) & (data.t <= 1.5)).to_numpy(),
        risk_of(data.x, 1.5),
    )
    pairs = np.average(np.sign(risk[case, None] - risk[~case]), weights=np.outer(w[case], w[~case]))
    x = np.column_stack([np.ones(500), special.logit(risk)])
    slope = optimize.root(lambda b: (w * (case - special.expit(x @ b))) @ x, [0, 1]).x[1]
    observed = AalenJohansenFitter(calculate_variance=False).fit(data.t, data.e + 2 * data.other, 1).predict(1.5)
    found = at_values(model, PARAMS, data).validate(data, [0.5, 1.5])
    np.testing.assert_allclose(
        found.loc[1.5], [np.mean(w * (risk - case) ** 2), (1 + pairs) / 2, observed, risk.mean(), slope], 1e-5
    )


@given(st.integers(0, 1000))
def test_with_ties_and_delayed_entry_the_observed_risk_is_kaplan_and_meiers(seed):
    rng = np.random.default_rng(seed)
    entry, event, weights = rng.integers(0, 2, 80) * 0.5, rng.random(80) < 0.6, rng.integers(1, 4, 80).astype(float)
    time = rng.integers(1, 7, 80).astype(float)
    outcomes = Outcomes(
        Times(entry * 3 * (time > 2), time, np.where(event, time, np.inf)), event & False, weights, weights
    )
    theirs = KaplanMeierFitter().fit(time, event, entry=outcomes.times.entry, weights=weights)
    for when in (2, 3.5, time.max()):
        assert outcomes.known_by(when).risk == pytest.approx(1 - theirs.predict(when))


def test_a_frequency_counts_as_so_many_rows_and_a_curve_uses_its_own_risks():
    data = patients(200).assign(w=np.arange(200) % 3)
    fit = at_values(jc.CureModel(MODEL.formula, "poisson", "exponential", weights="w"), PARAMS, data)
    repeated = data.loc[data.index.repeat(data.w)].drop(columns="w")
    np.testing.assert_allclose(fit.validate(data, 1), fit.validate(repeated, 1), 1e-5)
    halved = fit.with_hazard_ratio(0.5).validate(repeated, 1)
    assert halved["expected"].item() == pytest.approx(1 - np.sqrt(1 - risk_of(repeated.x, 1)).mean())


def test_leaving_out_agrees_with_conjugate_refits():
    """Each arm's rate has a Gamma posterior, and so a closed form without any row. Like rows must stay tied."""
    rng, arm = np.random.default_rng(0), np.arange(80) % 2
    data = pd.DataFrame({"arm": arm, "t": rng.exponential(np.exp(-1.2 * arm)), "e": 1})
    exposure = data.groupby("arm").t.sum().to_numpy()
    logs = np.log(stats.gamma.ppf((np.argsort(rng.random((2, 4000))) + 0.5) / 4000, 40) / exposure[:, None])
    model = jc.CureModel("Surv(t, e) ~ 1", "none", "exponential", location="~ arm")
    fit = with_draws(model, data, alpha=np.column_stack([-logs[0], logs[0] - logs[1]]))
    without, case = 1 - (1 + 0.5 / (exposure[arm] - data.t)) ** -39.0, (data.t <= 0.5).to_numpy()
    found, apparent = fit.validate(times=0.5).iloc[0], fit.validate(data, 0.5).iloc[0]
    wanted = np.mean((without - case) ** 2)
    assert abs(found["brier"] - wanted) < 0.1 * (wanted - apparent["brier"])
    assert found["auc"] == pytest.approx(
        stats.mannwhitneyu(arm[case], arm[~case]).statistic / case.sum() / (~case).sum()
    )
    points = fit.plot_calibration(times=0.5).lines[-1]
    np.testing.assert_allclose(points.get_ydata(), [case[arm == 0].mean(), case[arm == 1].mean()])


def test_with_no_covariate_leaving_out_gives_an_area_of_a_half():
    model = jc.CureModel("Surv(t, e) ~ 1", "none", "exponential")
    found = with_draws(model, patients(100), alpha=np.random.default_rng(0).normal(1, 0.15, (500, 1))).validate(times=1)
    assert found["auc"].item() == pytest.approx(0.5) and np.isnan(found["slope"].item())


def test_refusals():
    data = patients(100)
    fit = at_values(MODEL, PARAMS, data)
    relative = at_values(
        jc.CureModel(MODEL.formula, "poisson", "exponential", background_hazard="h"), PARAMS, data.assign(h=0.1)
    )
    for call, message in [
        (lambda: fit.validate(data, 9), "nobody is followed at time 9"),
        (lambda: fit.validate(data[["x"]], 1), "in newdata, there is no column 't'"),
        (lambda: fit.validate(data.assign(e=0), 1), "none of these rows has the event"),
        (lambda: relative.validate(times=1), "all causes"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:::lifelines")  # it uses what Python and pandas have deprecated
def test_the_check_of_proportional_hazards_agrees_with_schoenfelds_residuals(tmp_path):
    rng, x = np.random.default_rng(0), np.arange(1000) % 2
    z, end = rng.normal(size=1000), rng.uniform(0, 3, 1000)
    time = (rng.exponential(size=1000) * np.exp(-0.3 * x - 0.3 * z)) ** (1 / (1 + 0.4 * x))
    data = pd.DataFrame({"t": np.minimum(time, end), "e": time <= end, "x": x, "z": z})
    fit = jc.CureModel("Surv(t, e) ~ 1", "none", "weibull", hazard="~ x + z").fit(data, progress=False)
    ours = fit.proportional_hazards()
    theirs = proportional_hazard_test(CoxPHFitter().fit(data, "t", "e"), data, time_transform="rank").summary["p"]
    np.testing.assert_allclose(stats.norm.isf(ours["p"] / 2), stats.norm.isf(theirs / 2), atol=0.4)
    assert ours["late_over_early"].iloc[0] > 2
    fit.report(tmp_path / "fit.html")
    assert "It does for x:" in (tmp_path / "fit.html").read_text("utf-8")
    bent = jc.CureModel("Surv(t, e) ~ 1", "none", "weibull", location="~ x + z", scale="~ x").fit(data, progress=False)
    assert bent.proportional_hazards()["p"].min() > 0.01
