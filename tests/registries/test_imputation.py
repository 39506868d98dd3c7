import pickle

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxcure as jc
from jaxcure.api import record_of
from jaxcure.models import completed_tables, definition_of
from tests.helpers import with_draws
from tests.oracle import Z, z_score


def completed(model, data, count=10, dropna=False):
    definition = definition_of(model)
    problem = definition.problem(definition.incomplete_table(data, dropna))
    return [table.frame for table in completed_tables(definition, problem, count, 0)]


def least_squares(frames, columns):
    """The mean over the frames of the coefficients of y, and one frame's standard errors."""
    designs = [
        np.column_stack([np.ones(len(frame)), *(frame.eval(own) for own in columns)]).astype(float) for frame in frames
    ]
    fits = [np.linalg.lstsq(x, frame["y"]) for x, frame in zip(designs, frames, strict=True)]
    errors = np.sqrt(fits[0][1] / len(designs[0]) * np.diag(np.linalg.inv(designs[0].T @ designs[0])))
    return np.mean([fit[0] for fit in fits], 0), errors


@pytest.mark.parametrize(
    ("terms", "columns", "holed"),
    [
        ("x + g", ["x", "g == 'b'", "g == 'c'"], ["x"]),
        ("x + g + k", ["x", "g == 'b'", "g == 'c'", "k"], ["x", "g", "k"]),
        ("x * k", ["x", "k", "x * k"], ["x"]),
        ("x + I(x^2)", ["x", "x**2"], ["x"]),
    ],
)
def test_completed_data_give_the_regression_of_the_whole(terms, columns, holed):
    """Rows with a high response lack more, so the complete ones alone would be far off."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    whole = pd.DataFrame(
        {
            "x": x,
            "g": np.array(list("abc"))[np.digitize(x + rng.logistic(size=3000), [-1, 1])],
            "k": rng.integers(0, 2, 3000),
        }
    )
    whole["y"] = 0.5 * sum(whole.eval(own).astype(float) for own in columns) + rng.normal(size=3000)
    chance = 0.6 * special.expit(2 * (whole.y - whole.y.mean()))
    data = whole.assign(**{name: whole[name].mask(rng.random(3000) < chance) for name in holed})
    (found, _), (wanted, errors) = (
        least_squares(completed(jc.GLM(f"y ~ {terms}"), data, 6), columns),
        least_squares([whole], columns),
    )
    # With a third of the information missing, the gap has a standard deviation of 0.75 errors.
    assert (np.abs(found - wanted) < Z * 0.75 * errors).all()
    assert (np.abs(least_squares([data.dropna()], columns)[0] - wanted) > Z * 0.75 * errors).any()


@given(st.integers(0, 1000), st.integers(12, 60))
def test_only_missing_cells_change_and_they_take_values_that_were_seen(seed, count):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "t": rng.exponential(size=count),
            "e": np.arange(count) % 2,
            "x": rng.lognormal(size=count),
            "g": np.resize(list("abc"), count),
        }
    )
    data = data.assign(**{name: data[name].mask((rng.random(count) < 0.3) & (data.index > 2)) for name in "xg"})
    data.loc[count - 1, "x"] = np.nan
    for frame in completed(jc.CureModel("Surv(t, e) ~ log(x) + g"), data, 2):
        for name, column in data.items():
            assert frame[name].isin(column.dropna()).all() and (frame[name][column.notna()] == column.dropna()).all()


def test_a_groups_other_rows_tell_its_missing_value():
    rng = np.random.default_rng(0)
    group, level = np.arange(600) // 10, rng.normal(size=60)
    whole = pd.DataFrame({"y": rng.normal(size=600), "x": level[group] + rng.normal(0, 0.1, 600), "g": group})
    lost = rng.random(600) < 0.3
    (frame,) = completed(jc.GLM("y ~ x + (1 | g)"), whole.assign(x=whole.x.mask(lost)), 1)
    assert np.corrcoef(frame.x[lost], whole.x[lost])[0, 1] > 0.9


def test_a_subject_gets_one_value_in_all_its_episodes():
    rng, subject, later = np.random.default_rng(0), np.arange(80) // 2, np.arange(80) % 2
    x = np.where(subject < 10, np.nan, rng.normal(size=40)[subject])
    data = pd.DataFrame({"id": subject, "a": later, "b": later + 1, "e": later * (subject % 2), "x": x, "z": later})
    model = jc.CureModel("Surv(a, b, e) ~ x", "poisson", "weibull", hazard="~ z", id="id")
    data = data.sample(frac=1, random_state=0)
    for frame in completed(model, data, 2):
        assert (frame.groupby("id", observed=True)["x"].nunique() == 1).all() and frame.x[data.x.notna()].equals(
            data.x.dropna()
        )
    with pytest.raises(ValueError, match="differs between a subject's episodes"):
        completed(model, data.assign(z=data.z.mask(data.index == 3)))


@pytest.fixture(scope="module")
def holed(melanoma):
    return melanoma.assign(ulcer=melanoma.ulcer.mask(np.arange(205) % 4 == 0))


@pytest.fixture(scope="module")
def pooled(mixture_fit, holed):
    return mixture_fit.model.fit(holed, impute=10, progress=False)


def test_refusals(mixture_fit, holed):
    model, no_time = mixture_fit.model, holed.assign(years=holed.years.mask(holed.index == 5))
    weighted = jc.CureModel(model.formula, weights="w")
    own = jc.Model(lambda params, data: -(params["a"] ** 2) * data["years"], priors={"a": dist.Normal()})
    for call, message in [
        (lambda: model.fit(holed), "'ulcer' has missing values.*impute=20"),
        (lambda: model.fit(no_time, impute=5), "'years' has missing values in row 5.*Only covariates"),
        (lambda: model.fit(holed, impute=True), "whole number of at least 2"),
        (lambda: model.fit(holed.assign(ulcer=np.nan), impute=5), "has no values"),
        (lambda: weighted.fit(holed.assign(w=2), impute=5), "a row for each person"),
        (lambda: own.fit(holed, impute=5), "jaxcure.pool"),
        (lambda: jc.pool([mixture_fit]), "two or more"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert len(completed(model, no_time, 1, dropna=True)[0]) == 204


def test_a_pool_is_the_mixture_and_reports_rubins_share():
    y = np.random.default_rng(0).normal(size=50)
    shifts, model = np.array([-0.3, 0, 0.3, 0.2]), jc.GLM("y ~ 1", priors={"sigma": 1.0, "beta": dist.Normal(0, 100)})
    fits = [model.fit({"y": y + shift}, progress=False, seed=i) for i, shift in enumerate(shifts)]
    with pytest.warns(jc.DataWarning, match="4 imputations are too few"):
        fit = jc.pool(fits)
    draws, between = fit.to_frame()["beta[Intercept]"], 1.25 * shifts.var(ddof=1)
    for cut in y.mean() + np.array([-0.3, 0, 0.3]):
        assert (
            abs(z_score(draws.to_numpy().reshape(4, -1) < cut, stats.norm.cdf(cut, y.mean() + shifts, 50**-0.5).mean()))
            < Z
        )
    assert fit.converged and fit.summary()["missing_information"].item() == pytest.approx(
        between / (between + 0.02), abs=0.02
    )
    stuck = with_draws(model, {"y": y}, beta=np.linspace(0, 1, 4000)[:, None])
    with pytest.warns(jc.ConvergenceWarning, match="1 of the 3 completed data sets failed, first number 2"):
        assert not jc.pool([fits[0], stuck, fits[1]]).converged
    with pytest.raises(ValueError, match="different models"):
        jc.pool([fits[0], with_draws(jc.GLM("y ~ 1"), {"y": y}, beta=[[0]], sigma=[1])])


def test_each_draw_goes_with_its_own_data_set():
    """center(x) has another meaning in each, and so the same coefficients predict otherwise."""
    model, sets = jc.GLM("y ~ center(x)"), [{"y": [0.0, 1, 3], "x": [0, 1, last]} for last in (2, 8)]
    with pytest.warns(jc.ConvergenceWarning):
        fit = jc.pool([with_draws(model, own, beta=[[i, 1]] * 4, sigma=[1] * 4) for i, own in enumerate(sets)])
    which = fit.to_frame()["beta[Intercept]"].to_numpy(int)
    means = np.array([[-1, 0, 1], [-2, -1, 6]])[which]
    np.testing.assert_allclose(fit.predict(draws=True)[0], means)
    np.testing.assert_allclose(fit.predict({"x": [0]}, draws=True)[0], means[:, :1])
    np.testing.assert_allclose(fit.log_likelihood()[0], stats.norm.logpdf([0, 1, 3], means))
    assert fit.data["x"].isna().tolist() == fit.predict()["x"].isna().tolist() == [False, False, True]


def test_a_pooled_fit_predicts_as_its_parts_do_and_is_saved_whole(pooled, holed, tmp_path):
    pooled.save(tmp_path / "fit.nc")
    parts = np.mean([own.cure_fraction()["mean"] for own in pooled.imputations], 0)
    for fit in (pooled, jc.load(tmp_path / "fit.nc")):
        found = fit.cure_fraction()
        assert (np.abs(found["mean"] - parts) < Z * found["sd"] / np.sqrt(2000)).all()
        assert fit.converged and fit.summary().equals(pooled.summary()) and fit.notes == pooled.notes
        assert fit.data["ulcer"].isna().equals(holed["ulcer"].isna()) and not fit.imputations[3].data.isna().any(
            axis=None
        )
        assert "ulcer is imputed in 52 of 205 rows" in repr(fit)
    assert 0.1 < pooled.summary().loc["beta[ulcer]", "missing_information"] < 0.5


@pytest.mark.long
@pytest.mark.parametrize("latency", ["weibull", "spline"])
def test_parts_that_follow_the_first_have_their_own_posteriors(holed, latency, each_plan):
    model = jc.CureModel("Surv(years, event) ~ ulcer", "poisson", latency)
    fit = model.fit(holed, impute=4, progress=False)
    for part in fit.imputations[1:]:
        ours, alone = part.summary(), model.fit(part.data, progress=False).summary()
        assert (
            part.converged and (np.abs(ours["mean"] - alone["mean"]) < Z * np.hypot(ours["mcse"], alone["mcse"])).all()
        )


@pytest.mark.long
@pytest.mark.usefixtures("cpu_plan")
@pytest.mark.parametrize(("family", "follows"), [("poisson", True), ("compoisson", False)])
def test_where_modes_may_hide_each_data_set_explores_for_itself(family, follows):
    bids = jc.datasets.load("bids")
    data = bids.assign(whtknght=bids.whtknght.mask(bids.index % 9 == 0))
    fit = jc.GLM("numbids ~ whtknght", family).fit(data, impute=6, progress=False)
    assert (
        any(record_of(part).run.report["origin"]["sampler"].startswith("following") for part in fit.imputations)
        == follows
    )


@pytest.mark.long
def test_all_else_that_a_fit_does(pooled, holed, melanoma, tmp_path):
    other = jc.CureModel(pooled.model.formula, "poisson", "weibull").fit(holed, impute=10, progress=False)
    mixed = jc.average({"a": pooled, "b": other}, weights=[0.5, 0.5])
    each = [
        own.cure_fraction(average=True).iloc[0] for own in (pooled, other, mixed, pickle.loads(pickle.dumps(mixed)))
    ]
    assert each[2]["mean"] == each[3]["mean"] == pytest.approx((each[0]["mean"] + each[1]["mean"]) / 2, abs=0.01)
    assert jc.compare({"a": pooled, "b": other})["aic"].isna().all()
    areas = [own.validate(times=5)["auc"].item() for own in (pooled, mixed, pooled.at(ulcer=1))]
    assert 0.7 < areas[0] < 0.82 and abs(areas[1] - areas[0]) < 0.02 and areas[2] < areas[0]
    longer = pooled.extend(200, progress=False)
    assert longer.converged and longer.posterior_predictive().shape == (4, 1200, 205)
    assert pooled.ratios().loc["beta[ulcer]", "n"] == pytest.approx(melanoma.ulcer.sum(), abs=8)
    for own in (pooled, mixed):
        own.report(tmp_path / "page.html")
        assert "pooled over 10 completed data sets" in (tmp_path / "page.html").read_text("utf-8")
    free = jc.CureModel("Surv(years, status != 2) ~ ulcer", "bernoulli", "weibull").fit(
        holed, impute=10, progress=False
    )
    assert "progression comes first" in repr(jc.partitioned(free, pooled))


@pytest.mark.long
def test_a_checkpoint_gives_the_same_fit_and_knows_its_imputations(pooled, holed, tmp_path):
    for _ in range(2):
        again = pooled.model.fit(holed, impute=10, progress=False, checkpoint=tmp_path / "fit.ckpt")
        assert again.to_frame().equals(pooled.to_frame())
    with pytest.raises(ValueError, match="impute"):
        pooled.model.fit(holed, impute=5, progress=False, checkpoint=tmp_path / "fit.ckpt")
