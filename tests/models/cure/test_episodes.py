"""Episodes and periods, against hazards that are added up by hand."""

import io
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxcure as jc
from jaxcure.cli import main
from tests.helpers import at_values
from tests.models.cure.test_extrapolation import KNOTS, LATENCIES
from tests.oracle import Z, assert_same_mean, count_table, latency_law, z_score

RESPONSE = "Surv(start, stop, e) ~ 1"
# Subject c enters late, and is away twice.
PATHS = pd.DataFrame(
    [
        ("b", 1.5, 2.5, 1, 1.0),
        ("a", 0.0, 3.5, 0, 1.0),
        ("b", 0.0, 1.5, 0, 0.0),
        ("c", 0.5, 1.0, 0, 2.0),
        ("c", 1.2, 2.0, 0, -1.0),
        ("c", 2.0, 2.2, 0, 0.5),
        ("c", 2.7, 3.0, 1, 0.0),
    ],
    columns=["who", "start", "stop", "e", "z"],
)
BASELINES = LATENCIES | {
    name: ({"sigma": 0.9} | shape, lambda t, law=law: law.sf((np.log(np.maximum(t, 1e-300)) - 0.6) / 0.9))
    for name, shape in {"loggev": {"xi": -0.3}, "gengamma": {"xi": 0.6}, "lognormal": {}, "weibull": {}}.items()
    for law in [latency_law(name, **shape)]
}
MIXTURE = {"beta": 0.3, "alpha": 0.6, "sigma": 0.9, "theta": 0.7}


def along(changes, z, latency="weibull", count="bernoulli", cure_time=np.inf):
    """The population's survival, where z[k] holds after changes[k - 1]."""
    baseline, (counts, chances) = BASELINES[latency][1], count_table(count, 0.3, -0.4)
    left = baseline(cure_time) if cure_time < np.inf else 0

    def survival(t):
        cut = np.maximum(baseline(np.minimum([0, *changes, np.inf], t)) - left, 1e-300) / (1 - left)
        return chances @ np.prod((cut[1:] / cut[:-1]) ** np.exp(0.7 * np.array(z))) ** counts

    return survival


def density(survival, t):
    return (survival(t - 1e-5) - survival(t + 1e-5)) / 2e-5


def split(data, *times):
    for at in times:
        early, late = data[data.start < at], data[data.stop > at]
        early = early.assign(stop=early.stop.clip(upper=at), e=early.e * (early.stop <= at))
        data = pd.concat([early, late.assign(start=late.start.clip(lower=at))])
    return data.sort_values(["who", "start"], ignore_index=True)


@pytest.fixture(scope="module")
def whole(melanoma):
    return melanoma.assign(who=range(1000, 1205), start=0.0, stop=melanoma.years, e=melanoma.event)


@pytest.mark.parametrize(
    ("count", "latency", "cure_time"),
    [
        ("bernoulli", "weibull", None),
        ("poisson", "spline", 4),
        ("none", "gompertz", None),
        pytest.param("compoisson", "loggev", None, marks=pytest.mark.long),
        pytest.param("negbin", "gengamma", 4, marks=pytest.mark.long),
        pytest.param("poisson", "lognormal", None, marks=pytest.mark.long),
    ],
)
def test_likelihood_and_curves_along_paths(count, latency, cure_time):
    knots = KNOTS if latency == "spline" else None
    model = jc.CureModel(RESPONSE, count, latency, hazard="~ z", id="who", cure_time=cure_time, knots=knots)
    params = {"alpha": 0.6, "theta": 0.7} | BASELINES[latency][0] | ({} if count == "none" else {"beta": 0.3})
    params |= {"gamma": -0.4} if count in ("compoisson", "negbin") else {}
    b, a, c = (
        along(*path, latency, count, cure_time or np.inf)
        for path in [([1.5], [0, 1]), ([], [1]), ([1, 2, 2.2], [2, -1, 0.5, 0])]
    )
    expected = [density(b, 2.5), a(3.5), c(1) / c(0.5) * c(2.2) / c(1.2) * density(c, 3) / c(2.7)]
    np.testing.assert_allclose(model.log_likelihood(params, PATHS), np.log(expected), rtol=1e-6)

    fit, times = at_values(model, params, PATHS), [0.7, 1.6, 2.1, 3.7]
    table = fit.survival(times=times)
    assert list(table)[:2] == ["who", "time"] and list(table["who"].unique()) == ["b", "a", "c"]
    np.testing.assert_allclose(table["mean"], [own(t) for own in (b, a, c) for t in times], rtol=1e-7)
    path = {"who": [7, 7, 7, 7], "start": [2.2, 0, 1, 2], "z": [0, 2, -1, 0.5]}
    assert fit.hazard(path, 2.1)["mean"].item() == pytest.approx(density(c, 2.1) / c(2.1), rel=1e-5)
    area = integrate.quad(c, 0, 3.8, points=[1, 1.5, 2, 2.2, 3])[0]
    assert fit.restricted_mean(path, 3.8)["mean"].item() == pytest.approx(area, rel=1e-4)
    assert c(fit.time_quantile(path, 0.4)["mean"].item()) == pytest.approx(0.6)
    assert fit.survival(PATHS, 3, average=True)["mean"].item() == pytest.approx((a(3) + b(3) + c(3)) / 3)
    spent = np.log(c(0.5) * c(1.2) * c(2.7) / (c(1) * c(2.2) * c(3)))
    assert fit.residuals("cox_snell")["c"] == pytest.approx(spent)


def test_an_event_at_a_cut_belongs_to_the_period_before():
    model = jc.CureModel("Surv(t, e) ~ 1", "none", "exponential", hazard="~ x:period(0.5, 2)")
    got = model.log_likelihood(
        {"alpha": 0, "theta": np.log([2, 3, 5])}, {"t": [0.5, 2, 3, 3], "e": 1, "x": [1, 1, 1, 0]}
    )
    np.testing.assert_allclose(got, [np.log(2) - 1, np.log(3) - 5.5, np.log(5) - 10.5, -3])


@pytest.mark.parametrize(
    ("hazard", "terms"),
    [
        ("~ g:period(1)", ["g[T.b]:period(1)[0 to 1]", "g[T.b]:period(1)[after 1]"]),
        ("~ g + g:period(1)", ["g[T.b]", "g[T.b]:period(1)[T.after 1]"]),
        ("~ period(c(1, 2))", ["period(c(1, 2))[T.1 to 2]", "period(c(1, 2))[T.after 2]"]),
    ],
)
def test_a_factor_by_period_has_only_its_contrasts(hazard, terms):
    model = jc.CureModel("Surv(t, e) ~ 1", "none", "exponential", hazard=hazard)
    fit = at_values(model, {"alpha": 0, "theta": [0, 0]}, {"t": [3.0, 3], "e": 1, "g": ["a", "b"]})
    assert list(fit.idata.posterior["theta_term"].values) == terms


@settings(max_examples=10)
@given(st.lists(st.floats(0.01, 15), min_size=1, max_size=2), st.integers(0, 99))
def test_splitting_and_shuffling_rows_changes_no_likelihood_and_no_prior(whole, cuts, seed):
    options = {"hazard": "~ scale(age) + ulcer:period(3)", "weights": "w"}
    data = whole.assign(w=1 + whole.sex)
    parts = split(data, *cuts).sample(frac=1, random_state=seed)
    params = {"beta": [0.3, 0.1], "alpha": 1.6, "sigma": 0.9, "theta": [0.2, 0.7, -0.3]}
    plain = jc.CureModel("Surv(stop, e) ~ center(thickness)", "poisson", "weibull", **options)
    by_id = jc.CureModel("Surv(start, stop, e) ~ center(thickness)", "poisson", "weibull", id="who", **options)
    order = parts["who"].unique() - 1000
    np.testing.assert_allclose(
        by_id.log_likelihood(params, parts), plain.log_likelihood(params, data)[order], rtol=1e-9
    )
    ours, theirs = at_values(by_id, params, parts).priors, at_values(plain, params, data).priors
    for name in ("beta", "theta"):
        np.testing.assert_allclose(ours[name].covariance_matrix, theirs[name].covariance_matrix, atol=1e-9)


def test_a_life_table_and_frailty_go_by_subject(whole):
    table = jc.LifeTable(pd.DataFrame({"age": range(110), "rate": 1e-4 * np.exp(0.08 * np.arange(110))}))
    options = {"life_table": table, "time_unit": "years", "hazard": "~ ulcer:period(3) + (1 | year)"}
    params = MIXTURE | {"theta": [0.7, 0.1], "u_year": np.linspace(-1, 1, whole["year"].nunique())}
    plain = jc.CureModel("Surv(stop, e) ~ 1", "bernoulli", "weibull", **options)
    by_id = jc.CureModel(RESPONSE, "bernoulli", "weibull", id="who", **options)
    np.testing.assert_allclose(by_id.log_likelihood(params, split(whole, 2, 5)), plain.log_likelihood(params, whole))


def test_ids_of_many_digits_stay_apart():
    model = jc.CureModel(RESPONSE, "bernoulli", "weibull", hazard="~ z", id="who")
    digits = PATHS.assign(who=[str(10**22 + ord(name)) for name in PATHS.who])
    np.testing.assert_array_equal(model.log_likelihood(MIXTURE, digits), model.log_likelihood(MIXTURE, PATHS))


@pytest.mark.long
def test_the_gradient_along_paths():
    density = jc.CureModel(RESPONSE, "poisson", "lognormal", hazard="~ z", id="who").log_density(PATHS)
    position, compiled = density.initial_position, jax.jit(density)
    for name, slope in jax.jit(jax.grad(density))(position).items():
        up, down = (compiled(position | {name: position[name] + step}) for step in (1e-6, -1e-6))
        assert float(slope.sum()) == pytest.approx(float(up - down) / 2e-6, rel=1e-5)


def test_simulated_episodes_follow_the_path_and_skip_its_gap():
    count, c = 20_000, along([1, 2], [1, -1, 0.5], "gamma", "poisson")
    plan = pd.DataFrame({"start": [0.3, 1.4, 2], "stop": [1, 2, np.nan], "z": [1, -1, 0.5]})
    plan = pd.DataFrame({"who": range(count)}).merge(plan, how="cross")
    model = jc.CureModel(RESPONSE, "poisson", "gamma", hazard="~ z", id="who")
    data = model.simulate(MIXTURE | {"sigma": 0.7}, plan, censoring=6)
    last = data.groupby("who").last()
    assert (data.stop > data.start).all() and data.e.sum() == last.e.sum() and not last.stop.between(1, 1.4).any()
    for t in (0.8, 1.7, 2.5, 5):
        expected = c(t) / c(0.3) * (c(1) / c(1.4) if t > 1 else 1)
        assert abs((last.stop > t).mean() - expected) < Z * 0.5 / np.sqrt(count)


@pytest.fixture(scope="module")
def transplants():
    rng, model = np.random.default_rng(3), jc.CureModel(RESPONSE, "none", "exponential", hazard="~ z", id="who")
    who = [f"{i:03}" for i in range(300)]
    plan = pd.DataFrame({"who": who * 2, "start": np.append(np.zeros(300), rng.uniform(0.1, 3, 300))})
    data = model.simulate({"alpha": 1, "theta": -0.7}, plan.assign(z=(plan.start > 0) * 1), censoring=5)
    return data, model.fit(data, progress=False)


def test_the_posterior_of_a_piecewise_exponential_is_that_of_quadrature(transplants):
    data, fit = transplants
    alpha, theta = np.meshgrid(np.linspace(0, 2, 401), np.linspace(-2, 1, 401))
    events, exposure = data.groupby("z").e.sum(), (data.stop - data.start).groupby(data.z).sum()
    log_p = sum(events[z] * (z * theta - alpha) - exposure[z] * np.exp(z * theta - alpha) for z in (0, 1))
    for name, grid in {"alpha": alpha, "theta": theta}.items():
        log_p = log_p + stats.norm(fit.priors[name].loc, fit.priors[name].scale).logpdf(grid)
    for name, grid in {"alpha": alpha, "theta": theta}.items():
        assert abs(z_score(fit.idata.posterior[name][..., 0], np.sum(special.softmax(log_p) * grid))) < Z
    assert fit.log_likelihood().shape == (4, 1000, 300) and "300 subjects in" in repr(fit)
    assert fit.bic() - fit.aic() == pytest.approx(2 * np.log(300) - 4)


def test_a_fit_of_episodes_is_saved_plotted_and_checked_by_subject(transplants, tmp_path):
    data, fit = transplants
    fit.save(tmp_path / "fit.nc")
    for copy in (jc.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.data.set_axis(data.index), fit.data)
        pd.testing.assert_frame_equal(copy.survival(times=2, average=True), fit.survival(times=2, average=True))
    assert fit.data.index.equals(data.index)
    ax = fit.plot_survival("z")
    assert ax.get_legend().get_title().get_text() == "Subgroups by z at entry"
    assert "300" in [text.get_text() for text in ax.texts]
    for by in (data["who"] > "150", np.arange(300) % 2):
        assert len(fit.plot_survival(by).get_legend().get_texts()) == 2
    check = fit.predictive_survival(2, replicates=50).iloc[0]
    assert abs(check["observed"] - check["mean"]) < Z * check["sd"]


@pytest.mark.long
def test_batches_studies_averages_and_the_command_line(transplants, tmp_path, monkeypatch, capsys):
    data, fit = transplants
    batch = jc.fit_many(
        fit.model, [data, data[data.who < "200"], split(data, 1).eval("z = z * (start != 1)")], progress=False
    )
    assert batch.converged.all()
    assert_same_mean(batch[0].idata.posterior["theta"], fit.idata.posterior["theta"])

    plan = pd.DataFrame({"who": np.repeat(range(100), 2), "start": [0, 1.0] * 100, "z": [0, 0, 0, 1] * 50})
    truth = {"alpha": 1, "theta": -0.7}
    study = jc.coverage(fit.model, plan, truth=truth, replicates=60, censoring=5, progress=False).summary()
    assert (study["coverage"] > 0.95 - Z * np.sqrt(0.05 * 0.95 / 60)).all()

    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv", index=False)
    pd.DataFrame({"who": ["x", "x"], "start": [0, 1], "z": [0, 1]}).to_csv("new.csv", index=False)
    model = ["--formula", RESPONSE, "--hazard", "~ z", "--id", "who", "--count", "bernoulli", "--quiet"]
    assert main(["fit", "data.csv", *model, "--latency", "weibull", "--out", "a.nc", "--report", "a.html"]) == 0
    latencies = ["--latency", "weibull", "exponential", "--out", "b.nc", "--report", "b.html"]
    assert main(["compare", "data.csv", *model, *latencies]) == 0
    for name in ("a.nc", "b.nc"):
        capsys.readouterr()
        assert main(["predict", name, "new.csv", "--what", "survival", "--times", "3"]) == 0
        table = pd.read_csv(io.StringIO(capsys.readouterr().out))
        assert abs(table["mean"].item() - np.exp(-(1 + 2 * np.exp(-0.7)) / np.e)) < Z * table["sd"].item()


@pytest.mark.parametrize(
    ("formula", "options", "change", "message"),
    [
        (RESPONSE, {}, {"start": [1.4, 0, 0, 0.5, 1.2, 2, 2.7]}, r"who b, episodes overlap.*'start'.*rows 2 and 0"),
        (RESPONSE, {}, {"e": [1, 0, 0, 0, 1, 0, 0]}, "who c, an episode comes after the event in 'e'"),
        ("Surv(start, stop, e) ~ z", {}, {}, "who b, column 'z' changes.*1 more"),
        (RESPONSE, {"hazard": "~ z", "location": "~ z"}, {}, "who b, column 'z' changes"),
        (RESPONSE, {"hazard": "~ (1 | z)"}, {}, "who b, column 'z' changes"),
        (RESPONSE, {"weights": "w"}, {"w": [1, 1, 1, 1, 1, 2, 1]}, "who c, column 'w' changes"),
        ("Surv(stop, e) ~ 1", {}, {}, r"repeats a subject.*Surv\(start, stop, event\)"),
        (RESPONSE, {}, {"who": ["b", None, "b", "c", "c", "c", "c"]}, "'who' has missing values"),
        ("Surv(start, stop, e) ~ z:period(1)", {}, {}, "in formula, period.*hazard"),
        (RESPONSE, {"hazard": "~ z:period(2, 1)"}, {}, "positive and increasing"),
        (RESPONSE, {"hazard": "~ period(z)"}, {}, "positive and increasing"),
        (RESPONSE, {"hazard": "~ z:period(1, 9)"}, {}, r"after 9\]' is constant"),
    ],
)
def test_an_impossible_history_is_refused(formula, options, change, message):
    with pytest.raises(ValueError, match=message):
        jc.CureModel(formula, "poisson", "weibull", id="who", **options).fit(PATHS.assign(**change))


def test_half_a_path_is_refused(transplants):
    fit, path = transplants[1], pd.DataFrame({"who": [1, 1], "start": [0, 2], "z": [0, 1], "x": 0})
    assert len(fit.survival(path, 4)) == 1 and len(fit.survival(path[["z", "x"]], 4)) == 2
    for name, other in {"start": "tstart", "who": "patient_id"}.items():
        with pytest.raises(ValueError, match=f"no column '{name}'"):
            fit.survival(path.rename(columns={name: other}), 4)


def test_rows_that_look_like_episodes_are_refused_and_late_entries_are_not(whole):
    def heard(data):
        try:
            jc.CureModel(RESPONSE, "poisson", "weibull").log_density(data)
        except ValueError as error:
            return str(error)
        return ""

    parts, rng = split(whole, 3), np.random.default_rng(0)
    assert "id='who'" in heard(parts.sample(frac=1, random_state=0))
    assert "id='who'" in heard(parts.assign(start=parts.start + (parts.start > 0), stop=parts.stop + (parts.start > 0)))
    assert "id=" in heard(parts[["start", "stop", "e"]].sample(frac=1, random_state=0))
    assert "id=" not in heard(whole.assign(start=whole.stop * rng.random(205)))
    ages = rng.integers(50, 70, 2000)
    assert "id=" not in heard({"start": ages, "stop": ages + rng.integers(1, 9, 2000), "e": rng.random(2000) < 0.3})


def test_several_causes_point_to_states(melanoma):
    with pytest.raises(ValueError, match=r"competing causes.*multistate"):
        jc.CureModel("Surv(years, status) ~ 1").fit(melanoma)
    model = jc.CureModel("Surv(years, status == 1) ~ 1", "bernoulli", "weibull")
    assert "competing event" in repr(model.fit(melanoma, progress=False))
