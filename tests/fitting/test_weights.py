"""Sampling weights, against the sandwich in closed form."""

import io
import pickle

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxcure as jc
from jaxcure.cli import main
from tests.oracle import Z

# Of a standard deviation from 2,000 effective draws. The stretch is estimated from those too, which doubles its error.
SD_TOLERANCE = Z * 2 / np.sqrt(2 * 2000)
COUNTS = jc.GLM("y ~ x", "poisson", weights="w")


def counts(dispersion=0.5, rows=500):
    """More varied than a Poisson's, with weights that vary more where x is large."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    y = rng.poisson(np.exp(1 + 0.3 * x) * rng.gamma(1 / dispersion, dispersion, rows))
    return pd.DataFrame({"x": x, "y": y, "w": rng.lognormal(0.4 * x, 0.5)})


def sandwich(data, exposure=1):
    """A weighted Poisson regression's estimate, its robust covariance, and the inverse of its information."""
    design, w, y = np.column_stack([np.ones(len(data)), data["x"]]), data["w"].to_numpy(), data["y"].to_numpy()
    beta = np.zeros(2)
    for _ in range(50):
        mean = exposure * np.exp(design @ beta)
        bread = np.linalg.inv(design.T * w * mean @ design)
        beta += bread @ design.T @ (w * (y - mean))
    return beta, bread @ (design.T * (w * (y - mean)) ** 2 @ design) @ bread, bread


def assert_has_spread(draws, estimate, covariance):
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(draws.std((0, 1)), errors, rtol=SD_TOLERANCE)
    np.testing.assert_array_less(np.abs(draws.mean((0, 1)) - estimate), 0.2 * errors)


@pytest.fixture(scope="module")
def weighted():
    return COUNTS.fit(counts(), progress=False)


def test_a_regression_has_the_sandwichs_spread_whatever_the_weights_scale(weighted):
    assert_has_spread(weighted.idata.posterior["beta"].values, *sandwich(counts())[:2])
    scaled = COUNTS.fit(counts().eval("w = 1024 * w"), progress=False)
    pd.testing.assert_frame_equal(scaled.summary(), weighted.summary())
    assert weighted.converged and "w holds sampling weights" in repr(weighted)


@pytest.mark.parametrize("shape", [0.7, 2.5])
def test_survival_has_the_sandwichs_spread_under_a_wrong_model(shape):
    """An exponential's likelihood is a Poisson regression's. The times vary more than it has them, or less."""
    data = counts()
    time = np.random.default_rng(1).weibull(shape, len(data)) * np.exp(0.3 * data["x"])
    data = data.assign(t=np.minimum(time, 3), y=1 * (time < 3))
    fit = jc.CureModel("Surv(t, y) ~ 1", "none", "exponential", location="~ x", weights="w").fit(data, progress=False)
    assert_has_spread(-fit.idata.posterior["alpha"].values, *sandwich(data, data["t"].to_numpy())[:2])


def test_whole_numbers_are_frequencies_unless_told():
    data = counts().eval("w = ceil(w)")
    estimate, robust, bread = sandwich(data)
    assert_has_spread(COUNTS.fit(data, progress=False).idata.posterior["beta"].values, estimate, bread)
    told = jc.GLM("y ~ x", "poisson", weights="w", weight_kind="sampling").fit(data, progress=False)
    assert_has_spread(told.idata.posterior["beta"].values, estimate, robust)
    halves = jc.GLM("y ~ 1", "poisson", weights="w", weight_kind="frequency")
    np.testing.assert_allclose(halves.log_likelihood({"beta": 0}, {"y": [0, 0], "w": [0.5, 1.5]}), [-0.5, -1.5])


def test_what_the_rows_do_not_decide_keeps_its_spread():
    """A narrow prior decides the slope, and one row its own level. A plain sandwich would give both none."""
    data = counts(0.01).assign(alone=[1] + [0] * 499)
    data.loc[0, ["y", "w"]] = 100, 1.0
    model = jc.GLM("y ~ x + alone", "poisson", weights="w", priors={"beta[x]": dist.Normal(0.3, 0.002)})
    spread, size = model.fit(data, progress=False).summary()["sd"], data["w"].sum() / (data["w"] ** 2).sum()
    assert spread["beta[x]"] == pytest.approx(0.002, rel=SD_TOLERANCE)
    assert spread["beta[alone]"] > 0.8 * (100 * size) ** -0.5


def test_criteria_have_the_penalty_of_the_design(weighted):
    """That is tr(H^-1 J) for each of AIC's and leave-one-out's (Lumley and Scott 2015)."""
    data = counts()
    estimate, robust, bread = sandwich(data)
    scale = data["w"].sum() / (data["w"] ** 2).sum()
    top = scale * data["w"] @ stats.poisson.logpmf(data["y"], np.exp(estimate[0] + estimate[1] * data["x"]))
    penalty = scale * np.trace(np.linalg.solve(bread, robust))
    assert penalty > 4
    assert weighted.aic() / 2 + top == pytest.approx(penalty, rel=SD_TOLERANCE)
    assert weighted.waic()["p_waic"] == pytest.approx(penalty, rel=SD_TOLERANCE)
    assert "log_evidence" not in weighted.info


def test_saved_pickled_extended_and_on_the_command_line(weighted, tmp_path, capsys):
    weighted.save(tmp_path / "fit.nc")
    for fit in (jc.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(weighted))):
        assert repr(fit) == repr(weighted) and fit.waic().to_numpy() == pytest.approx(weighted.waic().to_numpy())
    longer = fit.extend(1000, progress=False)
    draws = longer.idata.posterior["beta"].values
    np.testing.assert_array_equal(draws[:, :1000], weighted.idata.posterior["beta"])
    assert_has_spread(draws[:, 1000:], *sandwich(counts())[:2])
    assert longer.waic()["p_waic"] == pytest.approx(weighted.waic()["p_waic"], rel=SD_TOLERANCE)

    data = counts().eval("w = ceil(w)")
    data.to_csv(tmp_path / "data.csv")
    options = "--family poisson --weights w --weight-kind sampling --csv --quiet"
    assert main(["fit", str(tmp_path / "data.csv"), "--formula", "y ~ x", *options.split()]) == 0
    spread = pd.read_csv(io.StringIO(capsys.readouterr().out))["sd"]
    np.testing.assert_allclose(spread, np.sqrt(np.diag(sandwich(data)[1])), rtol=SD_TOLERANCE)


@pytest.mark.long
def test_each_fit_of_a_batch_has_its_own_sandwich():
    sets = [counts(0.01), counts(1.0, 400)]
    for fit, data in zip(jc.fit_many(COUNTS, sets, batch_size=2, progress=False), sets, strict=True):
        assert_has_spread(fit.idata.posterior["beta"].values, *sandwich(data)[:2])


@pytest.mark.long
def test_a_slope_beside_group_effects_has_the_sandwichs_spread():
    data = counts().assign(g=np.arange(500) % 10)
    fit = jc.GLM("y ~ x + (1 | g)", "poisson", weights="w", priors={"sd_g": 0.01}).fit(data, progress=False)
    assert_has_spread(fit.idata.posterior["beta"].values, *sandwich(data)[:2])


def test_weights_that_cannot_be_understood_are_refused():
    data = counts().assign(g=np.arange(500) // 5)
    with pytest.raises(ValueError, match="between the levels of 'g'"):
        jc.GLM("y ~ x + (1 | g)", "poisson", weights="w").fit(data.assign(w=data.groupby("g")["w"].transform("first")))
    with pytest.raises(ValueError, match="whole numbers in some data sets"):
        jc.fit_many(COUNTS, [data, data.eval("w = ceil(w)")])
    with pytest.raises(ValueError, match="weight_kind goes with weights"):
        jc.CureModel("Surv(t, e) ~ 1", weight_kind="sampling")
    with pytest.raises(ValueError, match=r"weight_kind.*frequency"):
        jc.GLM("y ~ 1", weights="w", weight_kind="frequencies")
