"""What a trial's report needs, against closed forms: answers by arm, ratios, averages with given weights, and plots."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxcure as jc
from jaxcure._numbers import readable
from jaxcure.cli import main
from tests.helpers import at_values, with_draws

ARMS = pd.Categorical(["new", "old", "placebo"] * 8)
DATA = pd.DataFrame(
    {"t": np.arange(1, 25) * 200.0, "e": [1, 0] * 12, "arm": ARMS, "x": [0, 0, 1, 1] * 6, "w": [1.0, 2, 0, 5] * 6}
)
FORMULA, BETA = "Surv(t, e) ~ C(arm, Treatment('placebo')) + x", np.array([0.3, -1, -0.4, 0.8])
LATENCY = {"alpha": 8.0, "sigma": 0.7}
WOBBLE = np.random.default_rng(0).normal(0, 0.05, 200)


def cured(effect, weights=None):
    return np.average(special.expit(-0.3 - effect - 0.8 * DATA.x), weights=weights)


def drawn(formula, beta, data=DATA, **options):
    model = jc.CureModel(formula, "bernoulli", "weibull", **options)
    return with_draws(model, data, beta=np.tile(beta, (200, 1)), alpha=8 + WOBBLE[:, None], sigma=np.full(200, 0.7))


def test_standardised_answers_by_arm_keep_the_rows_weights():
    fit = at_values(jc.CureModel(FORMULA, "bernoulli", "weibull", weights="w"), {"beta": BETA} | LATENCY, DATA)
    for rows, weights in [(None, DATA.w), (DATA[["x", "w"]], DATA.w), (DATA[["x"]], None)]:
        table = fit.cure_fraction(rows, average=True, by="arm")
        assert table["arm"].tolist() == ["new", "old", "placebo"]
        np.testing.assert_allclose(table["mean"], [cured(effect, weights) for effect in (-1, -0.4, 0)])
    gains = fit.cure_fraction(average=True, by="x", contrast={"arm": ("new", "placebo")})
    np.testing.assert_allclose(gains["mean"], special.expit([0.7, -0.1]) - special.expit([-0.3, -1.1]))
    both = fit.survival(times=[0, 1e9], average=True, by=["x", "arm"])
    assert list(both)[:3] == ["x", "arm", "time"] and both["mean"].iloc[-1] == pytest.approx(special.expit(-1.1))
    assert fit.survival({"x": [0, 1]}, [1, 2, 3, 4], by="arm", draws=True).shape == (1, 1, 6, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": 3}, "times is for survival"),
        ({"zzz": 3}, "The choices are average, contrast"),
        ({"by": "arms"}, "Did you mean 'arm'"),
        ({"by": "x", "contrast": {"x": (1, 0)}}, "both set 'x'"),
    ],
)
def test_messages_name_what_the_user_can_do(options, message):
    with pytest.raises(ValueError, match=message):
        drawn(FORMULA, BETA).cure_fraction(**options)


def test_a_missing_group_points_to_effects():
    data = {"y": [1, 2], "x": [0, 1], "g": ["a", "b"]}
    fit = at_values(jc.GLM("y ~ x + (1 | g)", "poisson"), {"beta": [0, 1], "sd_g": 1, "u_g": [0, 0]}, data)
    with pytest.raises(ValueError, match=r"no column 'g'.*effects='average'"):
        fit.predict({"x": [1]})


@pytest.mark.parametrize(
    ("family", "options", "extra", "zero"),
    [
        ("poisson", {}, {}, lambda eta: np.exp(-np.exp(eta))),
        ("negbin", {}, {"gamma": np.log(0.5)}, lambda eta: stats.nbinom(2, 2 / (2 + np.exp(eta))).pmf(0)),
        ("binomial", {"trials": "n"}, {}, lambda eta: special.expit(-eta) ** 4),
        ("poisson", {"zero_inflation": "~ 1"}, {"zeta": 0}, lambda eta: 0.5 + np.exp(-np.exp(eta)) / 2),
        ("poisson", {"hurdle": "~ 1"}, {"zeta": 1}, lambda eta: special.expit(1) + 0 * eta),
    ],
)
def test_a_regressions_chance_of_zero(family, options, extra, zero):
    data = DATA.assign(n=4)
    fit = at_values(jc.GLM("e ~ x", family, weights="w", **options), {"beta": [0.2, 0.7]} | extra, data)
    expected = zero(0.2 + 0.7 * data.x)
    np.testing.assert_allclose(fit.predict(kind="zero")["mean"], expected)
    assert fit.predict(data, kind="zero", average=True)["mean"].item() == pytest.approx(np.average(expected, 0, data.w))
    ratio = fit.predict(kind="zero", average=True, contrast={"x": (1, 0)}, ratio=True)
    assert ratio["mean"].item() == pytest.approx(zero(0.9) / zero(0.2))


@pytest.mark.parametrize("options", [{}, {"location": "~ I(2 * x)"}, {"scale": "~ x"}, {"hazard": "~ x"}])
def test_a_ratio_is_called_a_hazard_ratio_only_if_it_is_one_at_all_times(options):
    params = {"beta": [0, 0.5, 0.2], "alpha": [8, 1] if "location" in options else 8}
    params |= ({"omega": [0, 0.5]} if "scale" in options else {"sigma": 1}) | (
        {"theta": 1} if "hazard" in options else {}
    )
    fit = at_values(jc.CureModel("Surv(t, e) ~ x + w", "poisson", "weibull", **options), params, DATA)
    for name in ("x", "w"):
        kind, value = fit.ratios().loc[f"beta[{name}]", ["kind", "median"]]
        over_time = fit.hazard({"x": [1], "w": 1}, [100, 5000], contrast={name: (1, 0)}, ratio=True)["mean"]
        assert (kind == "hazard ratio") == np.allclose(over_time, value)


@pytest.fixture(scope="module")
def fits():
    return {"effect": drawn(FORMULA, BETA), "no effect": drawn("Surv(t, e) ~ x", BETA[[0, 3]])}


def test_an_average_with_given_weights_is_saved_and_answers_by_arm(fits, tmp_path, capsys):
    jc.average(fits, weights={"no effect": 0.75, "effect": 0.25}).save(tmp_path / "average.nc")
    assert jc.load(tmp_path / "average.nc").weights.to_dict() == {"effect": 0.25, "no effect": 0.75}
    assert main(["predict", str(tmp_path / "average.nc"), "--average", "--by", "arm"]) == 0
    expected = [0.25 * cured(effect) + 0.75 * cured(0) for effect in (-1, -0.4, 0)]
    np.testing.assert_allclose(pd.read_csv(io.StringIO(capsys.readouterr().out))["mean"], expected)
    assert main(["predict", str(tmp_path / "average.nc"), "--times", "3"]) == 2
    assert "--what survival" in capsys.readouterr().err
    for weights, message in [([1, 3], "sum to 1"), ({"effect": 1}, "lacks no effect"), ([2, -1], "at least 0")]:
        with pytest.raises(ValueError, match=message):
            jc.average(fits, weights=weights)


@pytest.mark.filterwarnings("ignore::jaxcure.ConvergenceWarning")
def test_gains_are_over_the_reference_or_the_control(fits, tmp_path, capsys):
    jc.average(fits, weights=[1, 0]).report(tmp_path / "page.html", "arm", horizon=9000)
    page = (tmp_path / "page.html").read_text()
    assert "new less placebo" in page and f"{cured(-1) - cured(0):.3g} (" in page
    assert "Up to 9,000" in page and not re.search(r"\de\+0", re.sub('src=".*?"', "", page))
    paths = [str(tmp_path / f"{i}.nc") for i in range(2)]
    for fit, path in zip(fits.values(), paths, strict=True):
        fit.save(path)
    assert main(["compare", *paths, "--horizon", "2000", "--control", "old", "--model-weights", "1", "0"]) == 0
    printed = capsys.readouterr().out
    assert "placebo less old" in printed and f"{cured(0) - cured(-0.4):.3g} (" in printed and "Up to 2,000" in printed


@given(st.floats(1000, 1e11))
def test_large_numbers_are_written_out(value):
    assert float(readable(-value).replace(",", "")) == -round(value)


TABLE = {"life_table": jc.LifeTable({"age": [0], "rate": [0.05]}), "time_unit": "days"}


def test_fits_with_and_without_a_life_table_are_compared_on_all_causes():
    data = DATA.assign(age=50)
    fits = {"plain": drawn(FORMULA, BETA, data), "relative": drawn(FORMULA, BETA, data, **TABLE)}
    with pytest.warns(jc.DataWarning, match="life table"), pytest.warns(jc.ConvergenceWarning):
        table = jc.compare(fits)
    expected = [fits["plain"].lpml(), fits["relative"].lpml() - 0.05 * data.t.sum() / 365.25]
    np.testing.assert_allclose(table.loc[list(fits), "lpml"], expected)
    with pytest.raises(ValueError, match="only relative has a life table"):
        jc.average(fits)


def test_survival_from_all_causes_is_drawn_over_kaplan_meier():
    fit = drawn("Surv(t, e) ~ 1", [-30.0], DATA.assign(age=50), **TABLE)
    curve, steps, *_ = fit.plot_survival().lines
    np.testing.assert_allclose(curve.get_ydata(), np.exp(-0.05 * curve.get_xdata() / 365.25))
    assert steps.get_ydata()[1] == pytest.approx(23 / 24)


def test_survival_is_drawn_by_any_column_but_a_file_holds_only_the_models(melanoma, tmp_path):
    data = melanoma.assign(ulcer=melanoma.ulcer.mask(melanoma.index < 5), site=["arm", "leg", None, "leg", "leg"] * 41)
    model = jc.CureModel("Surv(years, event) ~ ulcer + log(thickness)", "bernoulli", "weibull")
    fit = model.fit(data, dropna=True, progress=False)
    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc")
    for ax in (fit.plot_survival("site"), loaded.plot_survival(data["site"])):
        at_start = [text.get_text() for text in ax.texts if text.xy == (0, 0)]
        assert at_start[:6] == ["arm", "40", "leg", "120", "(missing)", "40"]
    with pytest.raises(ValueError, match=r"by=data\['site'\]"):
        loaded.plot_survival("site")
