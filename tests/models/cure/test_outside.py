"""Outside counts, against the binomial's own density and against quadrature."""

import pickle
from dataclasses import replace
from itertools import product

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxcure as jc
from jaxcure.api import record_of
from jaxcure.cli import main
from jaxcure.data import Survivors
from jaxcure.models import COUNTS, definition_of
from jaxcure.models.cure._laws import LATENCIES
from jaxcure.posterior import pointwise
from jaxcure.predict.charts import outside_survival
from tests.helpers import at_values
from tests.oracle import Z, z_score

TABLE = jc.LifeTable(pd.DataFrame({"age": [0, 65], "rate": [0.02, 0.1]}))
MIXTURE = jc.CureModel("Surv(t, e) ~ x", "bernoulli", "exponential")
POOLED = jc.CureModel("Surv(t, e) ~ x", "bernoulli", "exponential", priors={"external_ratio": 1})


def trial(rows=200, seed=0):
    """Of those with x = 0, four in ten are cured, and the latency's mean is 1.5. Follow-up ends at 2."""
    rng, x = np.random.default_rng(seed), np.arange(rows) % 2
    time = np.where(rng.random(rows) < 0.4 + 0.2 * x, np.inf, rng.exponential(1.5, rows))
    return pd.DataFrame({"t": np.minimum(time, 2), "e": (time < 2) * 1, "x": x, "age": 60 + 8 * x})


def counts(starts, stops, n, **columns):
    """What such people are expected to give."""
    before, after = (0.4 + 0.6 * np.exp(-np.array(times) / 1.5) for times in (starts, stops))
    return {"start": starts, "stop": stops, "n": n, "r": np.round(n * after / before), "x": 0} | columns


TRIAL, OUTSIDE = trial(), counts([2, 5], [5, 10], 400)
ODD_ROWS = pd.DataFrame(
    {"start": [0, 1, 2.5, 1], "stop": [3, 4, 3.5, 2], "n": [30, 20, 7, 3], "r": [11, 20, 5, 0], "x": [0, 1, 0, 1]}
).assign(age=[63, 50, 70, 64], g=["a", "registry", "b", "registry"])


def chance_of_lasting(fit, **options):
    start, stop = (fit.survival(ODD_ROWS, ODD_ROWS[end], draws=True, **options) for end in ("start", "stop"))
    return np.diag(stop[0, 0]) / np.diag(start[0, 0])


def assert_binomial(model, data, survival=None):
    """Between two sets of parameters, the posterior's likelihood less the data's own changes as the binomials do."""
    problem, rng, gaps = definition_of(model).problem_with(data, ODD_ROWS), np.random.default_rng(1), []
    for _ in range(2):
        params = {name: rng.uniform(0.3, 0.8, problem.shape(name)) for name in problem.labels}
        values = {name: value[None] for name, value in params.items()}
        whole, own = (pointwise(part.likelihood, part.rows, values).sum() for part in (problem.outside, problem))
        ratio, others = params.pop("external_ratio"), 1
        if survival:
            lasting = survival(params, ODD_ROWS["stop"]) / survival(params, ODD_ROWS["start"])
        else:
            fit = at_values(model, params, data)
            lasting = chance_of_lasting(fit, all_cause=False)
            others = chance_of_lasting(fit) / lasting  # the ratio leaves a life table's hazard alone
        gaps.append(whole - own - stats.binom.logpmf(ODD_ROWS["r"], ODD_ROWS["n"], lasting**ratio * others).sum())
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-7)


QUICK = [("compoisson", "loggev"), ("bernoulli", "spline")]


@pytest.mark.parametrize(
    "laws", [own if own in QUICK else pytest.param(own, marks=pytest.mark.long) for own in product(COUNTS, LATENCIES)]
)
def test_every_count_and_latency_has_the_binomial(laws):
    cure_time = 6 if laws[1] == "spline" else None
    model = jc.CureModel(
        "Surv(t, e) ~ 1", *laws, location="~ x", life_table=TABLE, time_unit="years", cure_time=cure_time
    )
    assert_binomial(model, TRIAL[:20])


EPISODES = pd.DataFrame(
    {"id": [1, 1, 1, 2, 3, 3], "a": [0, 0.5, 1.2, 0.2, 0, 1], "t": [0.5, 1, 2, 1.5, 1, 1.7], "e": [0, 0, 1, 1, 0, 0]}
).assign(x=[0, 1, 0, 1, 0, 1])


@pytest.mark.long
@pytest.mark.parametrize(
    ("formula", "options", "data"),
    [
        ("Surv(a, t, e) ~ 1", {"hazard": "~ x", "id": "id"}, EPISODES),  # with a gap, and more changes than outside
        ("Surv(t, e) ~ offset(age / 100)", {"hazard": "~ x:period(1)", "weights": "w"}, TRIAL[:20].assign(w=2.5)),
        ("Interval(a, t) ~ C(x)", {"life_table": TABLE, "time_unit": "years"}, TRIAL[:20].assign(a=TRIAL["t"] / 2)),
    ],
)
def test_other_designs_have_the_binomial(formula, options, data):
    assert_binomial(jc.CureModel(formula, "poisson", "weibull", **options), data)


def test_a_group_that_only_the_counts_have_gets_an_effect():
    def survival(params, t):
        effects = params["u_g"][[0, 2, 1, 2]]
        return np.exp(np.exp(params["beta"] + effects) * np.expm1(-t.to_numpy() * np.exp(-params["alpha"])))

    model = jc.CureModel("Surv(t, e) ~ 1 + (1 | g)", "poisson", "exponential")
    assert_binomial(model, TRIAL[:20].assign(g=["a", "b"] * 10), survival)


@pytest.mark.long
def test_a_fit_with_a_new_group_learns_its_effect(tmp_path):
    data = trial(400).assign(g=np.arange(400) // 50)
    outside = {"start": 0, "stop": 30, "n": 20_000, "r": 6_000, "x": 0, "g": "registry"}
    model = jc.CureModel("Surv(t, e) ~ x + (1 | g)", "bernoulli", "exponential", priors={"external_ratio": 1})
    model.fit(data, external=outside, progress=False).save(tmp_path / "fit.nc")
    fit = jc.load(tmp_path / "fit.nc")
    lasting = fit.survival({"x": [0], "g": ["registry"]}, 30)
    assert fit.converged and lasting["mean"].item() == pytest.approx(0.3, abs=np.sqrt(0.21 / 20_000))
    assert fit.survival({"x": [0]}, 30, effects="new")["sd"].item() > 5 * lasting["sd"].item()


@pytest.fixture(scope="module")
def helped():
    return MIXTURE.fit(TRIAL, external=OUTSIDE, progress=False)


@pytest.fixture(scope="module")
def alone():
    return MIXTURE.fit(TRIAL, progress=False)


@pytest.mark.parametrize("fixed", [{}, {"external_ratio": 1}])
def test_the_posterior_against_quadrature(fixed):
    priors = {"beta": dist.Normal(0, 2), "alpha": dist.Normal(0, 2)} | fixed
    model = jc.CureModel(
        "Surv(t, e) ~ 1", "bernoulli", "exponential", priors=priors, life_table=TABLE, time_unit="years"
    )
    data, outside = TRIAL[TRIAL["x"] == 0], {"start": [1, 4], "stop": [4, 9], "n": [80, 50], "r": [50, 32], "age": 62}
    draws = model.fit(data, external=outside, progress=False).idata.posterior
    log_ratios = [0.0] if fixed else np.linspace(-2, 2, 41)
    beta, alpha, log_ratio = np.meshgrid(np.linspace(-3, 6, 200), np.linspace(-1.5, 3.5, 200), log_ratios, sparse=True)
    uncured, rate, ratio = special.expit(beta), np.exp(-alpha), np.exp(log_ratio)

    def survival(t):
        return 1 + uncured * np.expm1(-t * rate)

    log_p = -(beta**2 + alpha**2) / 8
    for t, e in zip(data["t"], data["e"], strict=True):
        log_p += np.log(uncured * rate * np.exp(-t * rate) + 0.02 * survival(t) if e else survival(t))
    log_p = log_p + stats.norm.logpdf(log_ratio, 0, 0.35)
    log_p += stats.binom.logpmf(50, 80, (survival(4) / survival(1)) ** ratio * np.exp(-2 * 0.02 - 0.1))
    log_p += stats.binom.logpmf(32, 50, (survival(9) / survival(4)) ** ratio * np.exp(-5 * 0.1))
    for name, grid in ({"beta": beta, "alpha": alpha} | ({} if fixed else {"external_ratio": ratio})).items():
        for power in (1, 2):
            own = draws[name].values.reshape(4, -1) ** power
            assert abs(z_score(own, (special.softmax(log_p) * grid**power).sum())) < Z


@pytest.mark.parametrize("ratio", [1.5, 1 / 1.5])
def test_a_million_other_people_give_their_ratio_and_leave_the_cure_fraction_right(ratio):
    marks = np.array([0, 1, 2, 5, 10])
    alive = np.round(1e6 * (0.4 + 0.6 * np.exp(-marks / 1.5)) ** ratio)
    outside = {"start": marks[:-1], "stop": marks[1:], "n": alive[:-1], "r": alive[1:], "x": 0}
    fit = MIXTURE.fit(trial(2000), external=outside, progress=False)
    found, cured = fit.summary().loc["external_ratio"], fit.cure_fraction({"x": [0]}).iloc[0]
    assert fit.converged and "a row counts as at most 2,500 people" in repr(fit) and fit.notes == []
    assert abs(found["mean"] - ratio) < 3 * found["sd"] < 0.25 and abs(cured["mean"] - 0.4) < 3 * cured["sd"] < 0.07


@given(st.lists(st.integers(1, 10**7), min_size=1, max_size=30))
def test_large_counts_are_cut_to_one_size_and_keep_their_shares(sizes):
    n = np.array(sizes, float)
    cut = Survivors(0 * n, 0 * n + 1, n, np.round(0.7 * n)).at_most(2500, 10_000)
    np.testing.assert_allclose(cut.n, np.minimum(n, cut.n.max()))
    np.testing.assert_allclose(cut.r / cut.n, np.round(0.7 * n) / n)
    assert cut.n.sum() == pytest.approx(min(np.minimum(n, 2500).sum(), 10_000))


def test_a_fixed_ratio_counts_everyone_and_needs_no_counts():
    problem = definition_of(POOLED).problem_with(TRIAL, counts([2], [5], 10**6))
    assert problem.outside.rows["weight"].sum() == len(TRIAL) + 10**6
    assert "external_ratio" not in POOLED.fit(TRIAL, progress=False).priors
    with pytest.raises(ValueError, match="positive"):
        jc.CureModel("Surv(t, e) ~ x", priors={"external_ratio": dist.Normal(1, 1)})


def test_the_curve_beside_the_counts_is_at_their_ratio():
    model = jc.CureModel("Surv(t, e) ~ 1", "none", "exponential", life_table=TABLE, time_unit="years")
    record = record_of(at_values(model, {"alpha": 0}, TRIAL))
    record = replace(record, problem=definition_of(model).problem_with(TRIAL, OUTSIDE | {"age": 50}))
    record = record.with_draws({"alpha": np.zeros((1, 1, 1)), "external_ratio": np.full((1, 1), 1.5)})
    curve = outside_survival(record, pd.DataFrame({"age": [50]}), np.array([0, 2.0]), average=True)
    np.testing.assert_allclose(curve["mean"], [1, np.exp(-2 * (1.5 + 0.02))])


def test_priors_criteria_and_averages_stay_those_of_the_trial(helped, alone):
    for name, prior in alone.priors.items():
        np.testing.assert_allclose(
            [helped.priors[name].mean, helped.priors[name].variance], [prior.mean, prior.variance]
        )
    first = {name: helped.idata.posterior[name].values[0, 0] for name in ("beta", "alpha")}
    np.testing.assert_allclose(helped.log_likelihood()[0, 0], MIXTURE.log_likelihood(first, TRIAL))
    assert helped.aic() == pytest.approx(alone.aic(), abs=1e-3) and len(helped.data) == len(TRIAL)
    each = helped.cure_fraction({"x": [0, 1]})["mean"]
    assert helped.cure_fraction(average=True)["mean"].item() == pytest.approx(each.mean())


def test_counts_that_agree_narrow_the_cure_fraction_and_end_the_note_on_follow_up(alone):
    helped = POOLED.fit(TRIAL, external=OUTSIDE, progress=False)
    wide, narrow = (fit.cure_fraction({"x": [0]}).iloc[0] for fit in (alone, helped))
    assert narrow["hpd_low"] < 0.4 < narrow["hpd_high"] and narrow["sd"] < wide["sd"] / 2
    assert "Follow-up may be too short" in " ".join(alone.notes) and helped.notes == []
    early = MIXTURE.fit(TRIAL, external=counts([0], [2.2], 50), progress=False)
    assert "too short" in " ".join(early.notes) and "outside counts alone" in " ".join(early.notes)


@pytest.mark.parametrize(
    ("outside", "words"),
    [
        ({"start": 0, "stop": 2, "n": 100, "r": 90}, "with the trial .* row 0, 90.0% last from time 0 to 2"),
        ({"start": 0, "stop": 2, "n": 50_000, "r": 40_000}, "with the trial"),  # the fit follows these closely
        ({"start": 0, "stop": 2, "n": [5] * 30, "r": [4, 5] * 15}, "with the trial .* over all rows"),
        ({"start": [2, 2], "stop": [5, 5], "n": [4000, 5000], "r": [2800, 4000]}, "with each other"),
        (OUTSIDE | {"r": [100, 390]}, "with the trial .* need an external_ratio of [45]"),
    ],
)
def test_a_conflict_is_noted(outside, words):
    with pytest.warns(jc.DataWarning, match=f"conflict {words}"):
        MIXTURE.fit(TRIAL, external=outside | {"x": 0}, progress=False)


def test_a_closed_spline_keeps_its_knots_and_ends_after_the_outside_events():
    definition = definition_of(jc.CureModel("Surv(t, e) ~ x", "bernoulli", "spline"))
    plain, late = definition.problem(TRIAL).context, definition.problem_with(TRIAL, OUTSIDE).context
    level = definition.problem_with(TRIAL, OUTSIDE | {"r": [300, 400]}).context
    np.testing.assert_array_equal(plain.spline.knots, late.spline.knots)
    assert plain.cure_time < 2.02 and (late.cure_time, level.cure_time) == pytest.approx((10.1, 5.05))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"r": [410, 300]}, r"in external, 'r' is more than 'n' in row 0 \(410"),
        ({"r": [0.8, 0.9]}, "'r' is fractional"),
        ({"r": [-1, 3]}, "'r' is negative"),
        ({"n": [400, 0], "r": [1, 0]}, "'n' is 0 in row 1"),
        ({"n": [400, None]}, "'n' is not finite in row 1"),
        ({"stop": [2, 10]}, "'stop' is not after 'start' in row 0"),
        ({"stop": [5, np.inf]}, "'stop' is not finite"),
        ({"stop": pd.to_timedelta([5, 10], "D")}, "'stop' must hold plain numbers"),
        ({"x": [0, None]}, "'x' has missing values in row 1"),
        ({"x": "placebo"}, "'x' was numeric"),
    ],
)
def test_bad_counts_are_refused(change, words):
    with pytest.raises(ValueError, match=words):
        MIXTURE.fit(TRIAL, external=OUTSIDE | change)


def test_counts_that_do_not_suit_the_model_are_refused():
    data = TRIAL.assign(N=TRIAL["x"], n=TRIAL["x"], h=0.01, year=pd.Timestamp("2001-01-01"))
    by_year = jc.LifeTable(pd.DataFrame({"age": [0], "year": [1950], "rate": [0.02]}))
    for terms, options, change, words in [
        ("N", {}, {}, "no column for N"),  # the counts' n is not taken for it
        ("n", {}, {}, "'n' is one of the counts' columns"),
        ("x", {"life_table": TABLE, "time_unit": "years"}, {}, "no column for age"),
        ("x", {"life_table": TABLE, "time_unit": "years"}, {"age": 115}, "age at exit is past 122 in row 1"),
        ("x", {"life_table": by_year, "time_unit": "years"}, {"age": 60, "year": 2001}, "'year' must hold dates"),
        ("x", {"background_hazard": "h"}, {"h": 0.01}, "need a life_table"),
        ("x", {"cure_time": 4}, {}, "cure_time=4 rules out the events in row 1"),
    ]:
        with pytest.raises(ValueError, match=words):
            jc.CureModel(f"Surv(t, e) ~ {terms}", **options).fit(data, external=OUTSIDE | change)
    with pytest.raises(ValueError, match="takes no external"):
        jc.CureModel("Surv(t, e) ~ x").fit(TRIAL, external=OUTSIDE, sampler="exchange")
    with pytest.raises(ValueError, match="external is for cure models"):
        jc.GLM("e ~ x", "poisson").fit(TRIAL, external=OUTSIDE)


def test_two_experts_are_no_cohort_that_is_counted_twice():
    problem = definition_of(MIXTURE).problem_with(TRIAL, counts([0, 0], [5, 5], 400, r=[150, 170]))
    assert problem.outside.table.frame["r"].tolist() == [150, 170]


def test_a_fit_keeps_its_counts_when_saved_pickled_and_extended(helped, tmp_path):
    helped.save(tmp_path / "fit.nc")
    for fit in (jc.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(helped))):
        assert repr(fit) == repr(helped) and "outside counts add" in repr(fit)
        assert record_of(fit).problem.fingerprint() == record_of(helped).problem.fingerprint()
    later = fit.extend(500, progress=False).cure_fraction({"x": [0]}, draws=True)[:, 1000:]
    assert later.std() == pytest.approx(helped.cure_fraction({"x": [0]})["sd"].item(), rel=Z / np.sqrt(1000))


class OwnNormal(dist.Normal):
    pass


@pytest.mark.long
def test_a_loaded_fit_that_cannot_be_fitted_again_still_has_its_report(tmp_path):
    model = jc.CureModel("Surv(t, e) ~ x", "bernoulli", "exponential", priors={"alpha": OwnNormal(0, 2)})
    twice = pd.concat([pd.DataFrame(OUTSIDE), pd.DataFrame(OUTSIDE).assign(x=1, r=[340, 395])])
    model.fit(TRIAL, external=twice, progress=False).save(tmp_path / "fit.nc")
    with pytest.warns(UserWarning) as seen:
        jc.load(tmp_path / "fit.nc").report(tmp_path / "fit.html")
    assert any("not held against the trial alone" in str(own.message) for own in seen)
    assert "Each dashed line" in (tmp_path / "fit.html").read_text()


def test_a_checkpoint_is_not_used_for_other_counts(tmp_path):
    MIXTURE.fit(TRIAL, external=OUTSIDE, checkpoint=tmp_path / "fit.ckpt", progress=False)
    with pytest.raises(ValueError, match="data"):
        MIXTURE.fit(TRIAL, external=OUTSIDE | {"n": 401}, checkpoint=tmp_path / "fit.ckpt")


@pytest.mark.long
def test_a_batch_gives_each_data_set_the_counts(helped):
    fit = jc.fit_many(MIXTURE, [TRIAL, trial(150, 1)], external=OUTSIDE, progress=False)[0]
    expected = helped.cure_fraction({"x": [0]}).iloc[0]
    assert fit.cure_fraction({"x": [0]})["sd"].item() == pytest.approx(expected["sd"], rel=Z / np.sqrt(2000))


@pytest.mark.long
def test_the_command_line_takes_counts_and_waning(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TRIAL.to_csv("trial.csv")
    pd.DataFrame(OUTSIDE | {"r": [100, 390]}).to_csv("outside.csv")
    model = ["trial.csv", "--formula", "Surv(t, e) ~ x", "--latency", "exponential", "--external", "outside.csv"]
    assert main(["fit", *model, "--count", "bernoulli", "--out", "fit.nc", "--report", "fit.html", "--quiet"]) == 0
    assert "The trial alone" in capsys.readouterr().out
    outputs = ["--waning", "2", "2", "--report", "all.html", "--curves", "curves.csv", "--times", "2", "8", "--quiet"]
    assert main(["compare", *model, "--count", "bernoulli", "poisson", *outputs]) == 0
    for page in ("fit.html", "all.html"):
        assert all(text in (tmp_path / page).read_text() for text in ("Each dashed line", "counts conflict", "0.250"))
    assert "into that of x = 0 at time 2" in (tmp_path / "all.html").read_text()
    control, treated = (own["8"].values / own["2"].values for _, own in pd.read_csv("curves.csv").groupby("x"))
    np.testing.assert_allclose(treated, control)

    capsys.readouterr()
    ratio = ["--what", "hazard", "--times", "3", "--average", "--contrast", "x", "1", "0", "--ratio"]
    assert main(["predict", "fit.nc", *ratio, "--waning", "x=0", "1", "2"]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("3.0,1.0,0.0")
    for words in (["predict", "fit.nc", "--waning", "1", "2"], ["compare", "fit.nc", "--external", "outside.csv"]):
        assert main(words) == 2 and words[2] in capsys.readouterr().err


@pytest.mark.long
def test_a_batch_in_which_only_some_data_sets_have_counts(helped, alone):
    data = pd.concat([TRIAL.assign(site="a"), TRIAL.assign(site="b")], ignore_index=True)
    batch = jc.fit_many(MIXTURE, data, by="site", external=OUTSIDE | {"site": "a"}, batch_size=2, progress=False)
    for site, single in {"a": helped, "b": alone}.items():
        expected = single.summary()["sd"]
        np.testing.assert_allclose(batch.summary().loc[site, "sd"][expected.index], expected, rtol=0.2)
        assert list(batch.loc[site].summary().index) == list(expected.index)
