"""Files that earlier releases saved still open. Those in saved/ are never regenerated."""

import io
import pickle
import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import jaxcure as jc
from jaxcure.runtime._checkpoint import read_archive
from tests.oracle import Z, assert_follows, row_normal, z_score

SAVED = Path(__file__).parent / "saved"
MODEL = jc.GLM("y ~ 1", priors={"beta": dist.Normal(0, 1), "sigma": 1})
DATA = [{"y": [1.0, 2.0, 3.0]}, {"y": [-1.0, 0.0, -3.0]}]


def test_cure_fit_of_format_1():
    fit = jc.load(SAVED / "cure-1.nc")
    beta = fit.idata.posterior["beta"]
    assert list(beta["beta_term"].values) == ["Intercept", "rx[T.Lev]", "rx[T.Lev+5FU]"]
    np.testing.assert_allclose(
        fit.cure_fraction({"rx": ["Lev"]}, draws=True)[..., 0], special.expit(-beta[..., :2].sum("beta_term"))
    )
    assert (len(fit.data), fit.info["seed"], fit.priors["sigma"]) == (60, 7, 0.9)
    terms = fit.log_likelihood().reshape(-1, 60)
    uncured = special.expit(beta.values.reshape(-1, 3) @ pd.get_dummies(fit.data["rx"]).assign(Obs=1).to_numpy(float).T)
    latency = stats.weibull_min(1 / 0.9, scale=np.exp(fit.idata.posterior["alpha"].values.reshape(-1, 1)))
    time, event = (fit.data[name].to_numpy() for name in ("years", "event"))
    expected = np.log(np.where(event, uncured * latency.pdf(time), 1 - uncured * latency.cdf(time)))
    np.testing.assert_allclose(terms, expected)
    waic = -2 * (np.log(np.exp(expected).mean(0)) - expected.var(0)).sum()
    assert fit.waic()["waic"] == pytest.approx(waic, abs=2 * expected.var(0).sum() / (len(expected) - 1) + 1e-9)


def test_mixed_fit_of_format_1():
    fit = jc.load(SAVED / "mixed-1.nc")
    posterior = fit.idata.posterior
    expected = np.exp(posterior["beta"].values[..., 0] + posterior["u_g"].sel(u_g_level="b").values)
    np.testing.assert_allclose(fit.predict({"g": ["b"]}, draws=True)[..., 0], expected)
    assert fit.priors["precision_g"].concentration == 2


def test_study_of_format_1():
    study = jc.load(SAVED / "study-1.npz")
    assert study.replicates["truth"].tolist() == [0.5] * 6
    assert study.summary()["bias"].item() == pytest.approx(study.replicates["mean"].mean() - 0.5)


@pytest.mark.parametrize("name", ["fit-1.ckpt", "fit-2.ckpt"])
def test_a_half_done_fit_that_holds_steps_is_redone_with_a_warning(tmp_path, name):
    path = shutil.copy(SAVED / name, tmp_path)
    with pytest.warns(UserWarning, match="redoes the work"):
        fit = MODEL.fit(DATA[0], sampler="iwls", warmup=100, checkpoint=path, progress=False)
    assert_follows(fit.idata.posterior["beta"][..., 0], stats.norm(1.5, 0.5))


def test_a_half_done_fit_of_format_3_goes_on(tmp_path):
    path = shutil.copy(SAVED / "fit-3.ckpt", tmp_path)
    beta = MODEL.fit(DATA[0], sampler="iwls", warmup=100, checkpoint=path, progress=False).idata.posterior["beta"]
    (held,) = (a for a in read_archive(SAVED / "fit-3.ckpt")[1].values() if a.shape == (500, 4, 1))
    np.testing.assert_array_equal(beta[:, :500], held.swapaxes(0, 1))
    assert_follows(beta[..., 0], stats.norm(1.5, 0.5))


def test_batch_checkpoint_of_format_1(tmp_path):
    path = shutil.copy(SAVED / "batch-1.ckpt", tmp_path)
    batch = jc.fit_many(MODEL, DATA, draws=400, checkpoint=path, progress=False)
    np.testing.assert_array_equal(batch[0].idata.posterior["beta"], read_archive(SAVED / "batch-1.ckpt")[1]["0.0"])
    assert_follows(batch[1].idata.posterior["beta"][..., 0], stats.norm(-1, 0.5))


def test_cure_study_checkpoint_of_format_1(tmp_path):
    path = shutil.copy(SAVED / "cure-study-1.ckpt", tmp_path)
    model, truth = jc.CureModel("Surv(t, e) ~ 1", "poisson", "weibull"), {"beta": 0.3, "alpha": 0, "sigma": 0.8}
    study = jc.coverage(
        model, {"x": np.zeros(40)}, truth=truth, censoring=3, replicates=2, checkpoint=path, progress=False
    )
    stored = read_archive(SAVED / "cure-study-1.ckpt")[1]
    assert sorted(study.replicates["mean"]) == sorted(np.concatenate([values[:, 1] for values in stored.values()]))


def assert_study_begins(study, truth, mean, low, high):
    """The figures are those in the pickle. Every one of its intervals holds the truth."""
    first = study.replicates.iloc[0][["truth", "mean", "hpd_low", "hpd_high"]]
    assert first.tolist() == pytest.approx([truth, mean, low, high], abs=0.005)
    assert set(study.summary()["coverage"]) == {1}


def test_pickles_of_the_first_release():
    pytest.importorskip("pandas", "3", reason="pandas 2 cannot read the frames that pandas 3 pickled")
    old = pickle.loads((SAVED / "objects-1.pickle").read_bytes())
    public = [getattr(module, name) for module in (jc, jc.kernels) for name in module.__all__]
    for things in (old, pickle.loads(pickle.dumps(old))):
        cure_fit, glm_fit = things["cure fit"], things["glm fit"]
        np.testing.assert_allclose(cure_fit.cure_fraction()["mean"], things["cured"], rtol=1e-9)
        np.testing.assert_allclose(glm_fit.predict()["mean"], things["predicted"], rtol=1e-9)
        assert things["model"].mode(cure_fit.data).log_likelihood == pytest.approx(things["mode"].log_likelihood)
        assert_study_begins(things["study"], truth=0.3, mean=0.78, low=0.05, high=1.84)
        assert (things["check"].observed, things["check"].tail_probability) == (0.5, pytest.approx(47 / 80))
        assert all(function in public for function in things["functions"])


def test_pickles_of_the_second_release():
    old = pickle.loads((SAVED / "objects-2.pickle").read_bytes())
    public = [getattr(module, name) for module in (jc, jc.kernels, jc.samplers) for name in module.__all__]
    assert old["own fit"].model.mode(old["own fit"].data).params["m"] == pytest.approx(1.5)
    for things in (old, pickle.loads(pickle.dumps(old))):
        np.testing.assert_allclose(things["cure fit"].cure_fraction()["mean"], things["cured"], rtol=1e-9)
        np.testing.assert_allclose(things["glm fit"].predict()["mean"], things["predicted"], rtol=1e-9)
        np.testing.assert_allclose(things["average"].cure_fraction(draws=True)[..., 0], things["averaged"], rtol=1e-9)
        assert things["own fit"].summary().equals(things["loaded own fit"].summary())
        assert_study_begins(things["study"], truth=1, mean=1.04, low=0.61, high=1.54)
        assert things["experiment"].summary()["truth"].item() == 1
        assert things["mode"].converged and things["kernel check"].passed
        assert (things["check"].observed, things["check"].tail_probability) == (1.75, pytest.approx(0.43))
        assert all(function in public for function in things["functions"])


def test_partitioned_survival_of_the_third_release_is_paired_anew():
    old, new = pickle.loads((SAVED / "objects-3.pickle").read_bytes()), {"grade": ["bad", "mild"], "age": 60}
    found = old["partitioned"].occupancy(new, 3, draws=True)
    np.testing.assert_array_equal(
        found, jc.partitioned(*old["partitioned"].fits.values()).occupancy(new, 3, draws=True)
    )
    np.testing.assert_allclose(found[..., 2].mean((0, 1)).ravel(), old["answers"]["partitioned"][2::3], rtol=1e-8)


def test_pickles_of_the_third_release(monkeypatch):
    # That release left the draws of partitioned survival independent, which moves the cut where the curves cross.
    monkeypatch.setattr("jaxcure.predict.states._in_step.paired", lambda free, overall, *_: overall)
    old, new = pickle.loads((SAVED / "objects-3.pickle").read_bytes()), {"grade": ["bad", "mild"], "age": 60}
    public = [getattr(module, name) for module in (jc, jc.kernels, jc.samplers) for name in module.__all__]
    for things in (old, pickle.loads(pickle.dumps(old))):
        answers = {
            "cure fit": things["cure fit"].survival(new, 3, waning=things["waning"])["mean"],
            "relative fit": things["relative fit"].survival(new, 3, all_cause=True)["mean"],
            "glm fit": things["glm fit"].predict()["mean"],
            "own fit": things["own fit"].waic()["waic"],
            "average": things["average"].cure_fraction(new)["mean"],
            **{name: things[name].occupancy(new, 3)["mean"] for name in ("states", "partitioned")},
            **{name: things[name].replicates["mean"] for name in ("study", "experiment")},
        }
        assert set(answers) == set(things["answers"])
        for name, answer in answers.items():
            np.testing.assert_allclose(answer, things["answers"][name], rtol=1e-8, err_msg=name)
        assert things["own fit"].summary().equals(things["loaded own fit"].summary())
        assert list(things["grid"]) == list(old["grid"]) and type(things["grid"]) is type(old["grid"])
        assert things["mode"].converged and things["kernel check"].passed
        assert (things["check"].observed, things["check"].tail_probability) == (1, pytest.approx(47 / 120))
        assert all(function in public for function in things["functions"])


def test_a_pickled_result_names_one_function_of_ours_and_no_class():
    named = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    things = pickle.loads((SAVED / "objects-3.pickle").read_bytes())
    no_results = ("model", "own model", "life table", "waning", "functions", "answers")
    Noting(io.BytesIO(pickle.dumps([thing for name, thing in things.items() if name not in no_results]))).load()
    assert {name for name in named if name.startswith("jaxcure")} == {"jaxcure._pickles.unpickled"}


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="a model of one's own is known only under the JAX that ran it")
def test_an_own_models_fit_and_checkpoints_of_format_3(tmp_path):
    model, options = jc.Model(row_normal, {"m": dist.Normal(0, 1)}), {"chains": 2, "draws": 30, "progress": False}
    other = jc.Model(row_normal, {"m": dist.Normal(0, 2)})
    saved, path = jc.load(SAVED / "own-3.nc"), shutil.copy(SAVED / "own-batch-3.ckpt", tmp_path)
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        longer = saved.extend(2000, model=model, data=DATA[0], progress=False)
        one = model.fit(DATA[0], checkpoint=shutil.copy(SAVED / "own-fit-3.ckpt", tmp_path), **options)
        batch = jc.fit_many(model, DATA, checkpoint=path, **options)
    assert_follows(longer.idata.posterior["m"], stats.norm(1.5, 0.5))
    np.testing.assert_array_equal(one.idata.posterior["m"], saved.idata.posterior["m"])
    stored = read_archive(SAVED / "own-batch-3.ckpt")[1]
    assert {fit.idata.posterior["m"].values.sum() for fit in batch} == {stored[f"{i}.0"].sum() for i in range(2)}
    with pytest.raises(ValueError, match="not those of the fit"):
        saved.extend(100, model=other, data=DATA[0], progress=False)
    with pytest.raises(ValueError, match="another data"):
        jc.fit_many(model, DATA[::-1], checkpoint=path, **options)


def test_a_fit_of_format_1_keeps_the_meaning_of_its_formula(tmp_path):
    """There, added comparisons were or-ed, and C(k) made k a factor in every term."""
    with pytest.warns(jc.DataWarning, match="a new fit would differ"):
        jc.load(SAVED / "meaning-1.nc").save(tmp_path / "again.nc")
        fit = jc.load(tmp_path / "again.nc")
    beta = fit.idata.posterior["beta"]
    expected = beta.sel(beta_term=["Intercept", "I((x > 0) + (x > 1))", "k[T.3]"]).sum("beta_term")
    expected += 2 * beta.sel(beta_term="C(k)[3]:x")
    np.testing.assert_allclose(fit.predict({"x": [2.0], "k": [3]}, draws=True)[..., 0], expected)


def test_fit_of_format_2():
    fit = jc.load(SAVED / "columns-2.nc")
    beta = fit.idata.posterior["beta"]
    new = {"x": [2.0], "grade": ["bad"], "wait": pd.to_timedelta([3], "D")}
    assert list(beta["beta_term"].values) == ["Intercept", "x", "wait", "I((grade > 'none') + (grade > 'mild'))"]
    np.testing.assert_allclose(fit.predict(new, draws=True)[..., 0], beta.values @ [1, 2, 3, 2])


def test_a_fit_of_format_2_keeps_the_meaning_of_its_formula_and_its_knots(tmp_path):
    """There, minimum dropped a third argument, contr.treatment named the reference, and all rows gave the knots."""
    with pytest.warns(jc.DataWarning, match="a new fit would differ"):
        jc.load(SAVED / "meaning-2.nc").save(tmp_path / "again.nc")
        fit = jc.load(tmp_path / "again.nc")
    beta = fit.idata.posterior["beta"]
    assert beta["beta_term"].values.tolist()[2:] == ["C(k, Treatment(3))[T.1]", "C(k, Treatment(3))[T.2]"]
    cured = fit.cure_fraction({"x": [2.0], "k": [3]}, draws=True)[..., 0]
    np.testing.assert_allclose(cured, special.expit(-beta.values @ [1, 2, 0, 0]))
    assert "the cure time is 50.5" in repr(fit)


def test_an_average_of_format_3():
    mixed = jc.load(SAVED / "average-3.nc")
    assert mixed.weights.to_dict() == {"x": 0.25, "none": 0.75}
    assert mixed.fits["x"].priors["beta[x]"].scale == 0.2
    means = [np.exp(fit.idata.posterior["beta"][..., 0]).values for fit in mixed.fits.values()]
    assert set(mixed.predict({"x": [0]}, draws=True).ravel().round(10)) <= set(np.round(means, 10).ravel())


def test_a_fit_of_format_3_goes_on_from_its_samplers_state():
    """The state is in the sampler's coordinates. If those change, its proposal will no longer fit."""
    longer = jc.load(SAVED / "state-3.nc").extend(1000, progress=False).idata
    assert_follows(longer.posterior["beta"][:, 50:, 0], stats.norm(1.5, 0.5))
    assert longer.sample_stats["acceptance_rate"][:, 50:].mean() > 0.8


def ambiguous_in_format_3():
    """A model and data that later formats refuse in several ways."""
    table = jc.LifeTable({"age": [0], "rate": [0.012]})
    model = jc.CureModel("Surv(months, status) ~ 1", "none", "exponential", hazard="~ arm", life_table=table)
    data = {"months": np.arange(1.0, 19), "status": [1, 2, 2] * 6, "arm": list("aAbb" * 5)[:18], "age": 50}
    return model, pd.DataFrame(data, index=[f"P{i}" for i in range(18)])


def test_a_fit_of_format_3_keeps_readings_that_are_now_refused(tmp_path):
    """There, 2 was the event, and the times were years whatever their name."""
    model, data = ambiguous_in_format_3()
    with pytest.warns(jc.DataWarning, match="a new fit would be refused"):
        old = jc.load(SAVED / "meaning-3.nc")
        old.save(tmp_path / "again.nc")
        again = jc.load(tmp_path / "again.nc")
        checkpoint = shutil.copy(SAVED / "meaning-fit-3.ckpt", tmp_path)
        resumed = model.fit(data, chains=2, draws=30, checkpoint=checkpoint, progress=False)
    assert old.data.index.equals(data.index) and not again.data.index.isin(data.index).any()
    rate = np.exp(-old.idata.posterior["alpha"].values[..., 0])
    for fit in (old, again, resumed):
        assert "12 events" in repr(fit)
        alive = fit.survival({"arm": ["A"], "age": 50}, 1, all_cause=True, draws=True)
        np.testing.assert_allclose(alive[..., 0, 0], np.exp(-rate - 0.012))


def test_a_batch_of_format_3_keeps_its_codings(tmp_path):
    model, data = ambiguous_in_format_3()
    sets, path = [data, data[data.arm != "A"], data.assign(status=1)], shutil.copy(SAVED / "meaning-3.ckpt", tmp_path)
    with pytest.warns(jc.DataWarning, match="a new fit would be refused"):
        batch = jc.fit_many(model, sets, chains=2, draws=30, checkpoint=path, progress=False)
    stored = {a.sum() for a in read_archive(SAVED / "meaning-3.ckpt")[1].values()}
    assert list(batch.errors) == [2] and {batch[i].idata.posterior["theta"].values.sum() for i in (0, 1)} <= stored


def test_a_fit_of_format_4():
    fit = jc.load(SAVED / "rows-4.nc")
    assert fit.data.index.tolist() == ["row 0", "row 2", "row 3"] and fit.data["y"].tolist() == [1, 2, 3]
    np.testing.assert_allclose(fit.predict(draws=True)[..., 0], fit.idata.posterior["beta"][..., 0])


def test_a_fit_of_format_3_counts_its_weights_as_people_and_pools_its_outside_counts():
    with pytest.warns(jc.DataWarning, match="a new fit would differ"):
        fit = jc.load(SAVED / "pooled-3.nc")
    (t, e, w), prior = fit.data[["t", "e", "w"]].to_numpy(float).T, fit.priors["alpha"]
    alpha = np.linspace(-1, 4, 2001)
    log_p = -(w @ e) * alpha - w @ t * np.exp(-alpha) + stats.binom.logpmf(10, 40, np.exp(-4 * np.exp(-alpha)))
    mass = special.softmax(log_p + stats.norm.logpdf(alpha, prior.loc, prior.scale))
    later = fit.extend(1000, progress=False).idata.posterior
    assert list(later) == ["alpha"]
    for power in (1, 2):
        assert (
            abs(
                z_score(
                    (later["alpha"].values[:, 40:, 0] - mass @ alpha) ** power, mass @ (alpha - mass @ alpha) ** power
                )
            )
            < Z
        )


def test_a_fit_of_format_4_with_sampling_weights_and_outside_counts():
    fit = jc.load(SAVED / "weights-4.nc")
    (t, e, w), alpha = fit.data[["t", "e", "w"]].to_numpy(float).T, fit.idata.sample_stats["unadjusted_alpha"].values
    np.testing.assert_allclose(fit.log_likelihood(), w * w.sum() / (w @ w) * (-e * alpha - t * np.exp(-alpha)))
    assert list(fit.idata.posterior) == ["alpha", "external_ratio"]


def test_a_curve_of_format_4():
    """An exponential fit at x = 1, with hazard ratios that wane from time 1 to 2, and 1.5 times a life table."""
    curve = jc.load(SAVED / "curve-4.nc")
    rates, ratios = np.array([0.2166385947, 0.4820177964, 0.1097735106]), np.array([0.5, 0.8, 1.25])
    times, log_shares = np.array([0.5, 1.5, 3]), np.array([1, 0.5, 0])
    expected = rates[:, None] * ratios[:, None] ** log_shares + 1.5 * np.array([0.01, 0.05, 0.05])
    np.testing.assert_allclose(curve.hazard({"age": [64]}, times, draws=True).reshape(-1, 3), expected)
    assert curve.survival(times=1, draws=True).shape == (1, 3, 4, 1)


def test_a_decision_of_format_4(tmp_path):
    """Constant hazards in months, which the new drug halves. It costs 9,000 a year for two years."""
    found, force = jc.load(SAVED / "decision-4.nc"), np.log(1.035)
    rates = np.array([0.1, 0.2, 0.4]) / np.array([[1], [2]])
    years = -np.expm1(-10 * (rates + force)) / (rates + force)
    cost = 500 - 9000 * np.expm1(-2 * (rates[1] + force)) / (rates[1] + force)
    np.testing.assert_allclose(found.draws["qalys"], 0.8 * years.T.ravel(), rtol=1e-4)
    assert found.summary().loc["new", "icer"] == pytest.approx(cost.mean() / 0.8 / (years[1] - years[0]).mean(), 1e-3)
    alive = found.occupancy().query("strategy == 'new' and state == 'alive'")
    np.testing.assert_allclose(alive["mean"], np.exp(-np.outer([0, 5, 10], rates[1])).mean(1))
    found.report(tmp_path / "report.html")
    assert "120 months" in (tmp_path / "report.html").read_text("utf-8")


def test_a_pooled_fit_with_a_smooth_and_competing_events():
    """The file has its writer's log-likelihood. So the basis and the ends of follow-up must be as they were."""
    fit = jc.load(SAVED / "registry-4.nc")
    found = np.hstack([part.log_likelihood().reshape(-1, 205)[1::2].T for part in fit.imputations]).T
    np.testing.assert_allclose(np.sort(found, 0), np.sort(fit.log_likelihood().reshape(-1, 205), 0), atol=1e-9)
    assert fit.data["ulcer"].isna().sum() == 41 and fit.ratios()["kind"].item() == "subdistribution hazard ratio"
