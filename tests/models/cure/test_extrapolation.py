"""The further latencies, cure times, life tables and averages of models, against SciPy and arithmetic."""

import io
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate, special, stats

import jaxcure as jc
from jaxcure.api import presentation_of
from jaxcure.cli import main
from tests.helpers import at_values
from tests.oracle import Z

KNOTS, STEPS = [0.5, 1.5, 3.0], [0.4, -0.9, 0.3, 0.6]


def spline_survival(t):
    every, weights = [0, 0, 0, *KNOTS, 3, 3], np.exp(np.cumsum([0, *STEPS]))

    def total(end):
        return integrate.quad(lambda s: interpolate.splev(min(s, 3), (every, weights, 2)), 0, end, points=KNOTS)[0]

    return np.exp(-1.5 * total(t) / total(1.5) / np.exp(0.6))


LATENCIES = {
    "gamma": ({"sigma": 0.7}, stats.gamma(0.7**-2, scale=np.exp(0.6) * 0.49).sf),
    "gompertz": ({"xi": 0.3}, stats.gompertz(np.exp(-0.6) / 0.3, scale=1 / 0.3).sf),
    "spline": ({"steps": STEPS}, np.vectorize(spline_survival)),
}


@pytest.mark.long
@pytest.mark.parametrize("latency", LATENCIES)
def test_likelihood_curves_and_draws_under_a_cure_time_and_a_hazard_ratio(latency):
    own, baseline = LATENCIES[latency]
    params, options = {"beta": 0.3, "alpha": 0.6, "theta": 0.5} | own, {"hazard": "~ x", "cure_time": 4}
    options |= {"knots": KNOTS} if latency == "spline" else {}

    def survival(t, x=1):
        cut = np.maximum(baseline(t) - baseline(4), 0) / (1 - baseline(4))
        return np.exp(-np.exp(0.3) * (1 - cut ** np.exp(0.5 * x)))

    data = pd.DataFrame({"a": [0, 0.2, 0.1, 0], "l": [1, 0.7, 5, 3.5], "r": [1, 2, None, 6], "x": [1, 1, 0, 1]})
    density = (survival(1 - 1e-5) - survival(1 + 1e-5)) / 2e-5
    expected = [
        density,
        (survival(0.7) - survival(2)) / survival(0.2),
        survival(5, 0) / survival(0.1, 0),
        survival(3.5) - survival(6),
    ]
    got = jc.CureModel("Interval(a, l, r) ~ 1", "poisson", latency, **options).log_likelihood(params, data)
    np.testing.assert_allclose(got, np.log(expected), rtol=1e-6)

    model = jc.CureModel("Surv(t, e) ~ 1", "poisson", latency, **options)
    times, grid = (
        model.simulate(params, {"x": np.ones(20_000)}, censoring=9)["t"].to_numpy(),
        np.array([0.3, 1, 2, 3.5, 5]),
    )
    assert (abs((times[:, None] > grid).mean(0) - survival(grid)) < Z * 0.5 / np.sqrt(20_000)).all()

    fit = at_values(model, params, model.simulate(params, {"x": [0, 1] * 20}))
    np.testing.assert_allclose(fit.survival({"x": [1]}, grid)["mean"], survival(grid), rtol=1e-8)
    assert fit.hazard({"x": [1]}, 1)["mean"].item() == pytest.approx(density / survival(1), rel=1e-6)
    area = integrate.quad(survival, 1, 7, points=[1.5, 3, 4])[0] / survival(1)
    assert fit.restricted_mean({"x": [1]}, 7, given=1)["mean"].item() == pytest.approx(area, rel=1e-5)


def test_a_scale_formula_and_a_gompertz_that_cures():
    data = pd.DataFrame({"t": [1.0, 2, 3], "e": 1, "x": [0, 1, 2]})
    got = jc.CureModel("Surv(t, e) ~ 1", "none", "lognormal", scale="~ x").log_likelihood(
        {"alpha": 0, "omega": [0.1, -0.4]}, data
    )
    np.testing.assert_allclose(got, stats.lognorm(np.exp(0.1 - 0.4 * data.x)).logpdf(data.t))
    fit = at_values(jc.CureModel("Surv(t, e) ~ 1", "none", "gompertz"), {"alpha": 0, "xi": -0.5}, data)
    assert fit.cure_fraction(average=True)["mean"].item() == pytest.approx(np.exp(-2))
    assert fit.cure_fraction(average=True, given=2)["mean"].item() == pytest.approx(np.exp(-2 / np.e))


def rate(age, year, sex):
    return np.round(
        1e-4
        * np.exp(0.08 * np.minimum(age // 1, 100) - 0.02 * (np.minimum(year // 1, 2003) - 2000))
        * (1 + (sex == "m")),
        8,
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With a life table in the Human Mortality Database's layout, and a trial whose times are months."""
    folder, rng = tmp_path_factory.mktemp("trial"), np.random.default_rng(0)
    lines = [
        f"  {year}   {age}{'+' if age == 100 else ''}   {rate(age, year, 'f'):.8f}   {rate(age, year, 'm'):.8f}   0.1"
        for year, age in product(range(2000, 2004), range(101))
    ]
    head = ["Utopia, Death rates (period 1x1), \tLast modified: 1 Jan 2020", "", "  Year   Age   Female   Male   Total"]
    (folder / "Mx.txt").write_text("\n".join(head + lines))
    people = {
        "age": rng.uniform(50, 80, 200),
        "year": rng.uniform(2000, 2002, 200),
        "sex": ["f", "m"] * 100,
        "arm": [0, 0, 1, 1] * 50,
    }
    relative(folder).simulate(TRUTH, people, censoring=120).to_csv(folder / "trial.csv", index=False)
    return folder


TRUTH = {"beta": [0.3, -1], "alpha": 3, "sigma": 0.7}


def relative(folder, unit="months"):
    return jc.CureModel(
        "Surv(t, e) ~ arm", "bernoulli", "weibull", life_table=jc.LifeTable(folder / "Mx.txt"), time_unit=unit
    )


def test_a_life_table_gives_the_background_and_survival_from_all_causes(folder):
    data = pd.read_csv(folder / "trial.csv")
    by_hand = data.assign(h=rate(data.age + data.t / 12, data.year + data.t / 12, data.sex) / 12)
    plain = jc.CureModel("Surv(t, e) ~ arm", "bernoulli", "weibull", background_hazard="h")
    np.testing.assert_allclose(relative(folder).log_likelihood(TRUTH, data), plain.log_likelihood(TRUTH, by_hand))

    at_values(relative(folder), TRUTH, data).save(folder / "fit.nc")
    fit, new = (
        jc.load(folder / "fit.nc"),
        pd.DataFrame({"age": [62.25, 80.5], "year": 2001.5, "sex": ["m", "f"], "arm": 0}),
    )
    years = (np.arange(4000) + 0.5) / 100
    steps = np.array([rate(row.age + years, row.year + years, row.sex) / 100 for row in new.itertuples()])
    alive = (1 - special.expit(0.3) * stats.weibull_min(1 / 0.7, scale=np.e**3).cdf(12 * years)) * np.exp(
        steps / 2 - steps.cumsum(1)
    )
    np.testing.assert_allclose(
        fit.survival(new, 12 * years[[99, 2000]], all_cause=True)["mean"], alive[:, [99, 2000]].ravel()
    )
    months = 12 * (alive * 1.035**-years).sum(1) / 100
    for average, expected in ((False, months), (True, months.mean())):
        got = fit.restricted_mean(new, 480, all_cause=True, discount=0.035, average=average)["mean"]
        np.testing.assert_allclose(got, expected, rtol=1e-4)
    for model, bad, message in [
        (relative(folder, "years"), data, "Give time_unit"),
        (relative(folder), data.assign(sex="x"), "no stratum"),
        (relative(folder), data.assign(year=1990), "'year' is out of range"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.log_density(bad)


@pytest.mark.long
def test_one_command_compares_models(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    options = "--count bernoulli --latency weibull,exponential --life-table Mx.txt --time-unit months --discount 0.035"
    outputs = "--report r.html --curves c.csv --times 0 12 --csv --quiet"
    assert main(["compare", "trial.csv", "--formula", "Surv(t, e) ~ arm", *options.split(), *outputs.split()]) == 0
    table, curves = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0), pd.read_csv("c.csv")
    best = relative(folder).mode(pd.read_csv("trial.csv"), prior=False).log_likelihood
    assert table.loc["bernoulli weibull", "bic"] == pytest.approx(4 * np.log(200) - 2 * best, abs=1e-4)
    assert len(curves) == 3 * 2 * 1000 and np.allclose(curves["0"], 1)
    assert "Life-years, discounted at 3.5%" in (folder / "r.html").read_text("utf-8")


def test_an_average_has_the_best_weights_and_mixes_the_draws(melanoma, mixture_fit):
    other = jc.CureModel("Surv(years, event) ~ ulcer", "bernoulli", "weibull").fit(melanoma, progress=False)
    mixed, grid = jc.average({"a": mixture_fit, "b": other}, method="stacking"), np.linspace(0, 1, 1001)
    a, b = (np.exp(presentation_of(fit).scores.elpd) for fit in (mixture_fit, other))
    weight = grid[np.log(np.outer(grid, a) + np.outer(1 - grid, b)).sum(1).argmax()]
    assert mixed.weights["a"] == pytest.approx(weight, abs=2e-3)
    new = {"ulcer": [0], "thickness": [15.0]}
    means = [fit.cure_fraction(new)["mean"].item() for fit in (mixture_fit, other)]
    assert mixed.cure_fraction(new)["mean"].item() == pytest.approx(np.dot([weight, 1 - weight], means), abs=0.005)
    assert jc.average(mixed.fits).weights.equals(jc.average(mixed.fits, method="cautious").weights)


def test_a_maximum_at_infinity_is_announced():
    fit = jc.GLM("y ~ x", "poisson").fit({"y": [0, 0, 2, 2], "x": [0, 0, 1, 1]}, progress=False)
    with pytest.warns(jc.DataWarning, match="at infinity"):
        assert fit.aic() == pytest.approx(4 - 4 * stats.poisson(2).logpmf(2), abs=0.01)
