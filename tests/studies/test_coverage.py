import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxcure as jc
from tests.oracle import Z

ROWS = pd.DataFrame(index=range(8))
MODEL = jc.GLM("y ~ 1", priors={"beta": dist.Normal(0, 1), "sigma": 1})
OPTIONS = {"replicates": 150, "draws": 400, "progress": False}


def test_fixed_truth_gives_the_known_bias_rmse_and_width(tmp_path):
    study = jc.coverage(MODEL, ROWS, truth={"beta": 2.0}, **OPTIONS)
    row = study.summary().iloc[0]
    assert abs(row["bias"] + 2 / 9) < Z * row["bias_mcse"]
    assert abs(row["rmse"] - np.sqrt(4 + 8) / 9) < Z * row["rmse_mcse"]
    assert row["width"] == pytest.approx(2 * 1.96 / 3, rel=0.02)  # a sample's shortest interval is a little short
    study.save(tmp_path / "study.npz")
    assert jc.load(tmp_path / "study.npz").replicates.equals(study.replicates)


def test_calibration_passes_and_a_wrong_prior_fails():
    study = jc.coverage(MODEL, ROWS, **OPTIONS)
    table = study.percentiles()
    assert ((table["coverage"] - table["nominal"]).abs() < Z * table["mcse"]).all()
    assert study.summary()["uniformity_p"].item() > 1e-3
    assert (
        jc.coverage(MODEL, ROWS, truth={"beta": dist.Normal(3, 1)}, **OPTIONS).summary()["uniformity_p"].item() < 1e-6
    )


def test_cure_model_is_calibrated_under_its_default_priors_and_random_covariates():
    model = jc.CureModel("Surv(t, d) ~ x", "poisson", "exponential")
    study = jc.coverage(
        model, lambda rng: {"x": rng.normal(size=60)}, censoring=dist.Uniform(20, 40), **OPTIONS | {"replicates": 60}
    )
    assert study.summary()["uniformity_p"].min() > 1e-3


def test_failed_and_unconverged_replicates_are_counted():
    def simulate(params, covariates, rng):
        return {"y": rng.normal(params["beta"], 1, 8) * (np.nan if rng.random() < 0.3 else 1)}

    with pytest.warns(jc.ConvergenceWarning), pytest.warns(jc.DataWarning, match="could not be fitted"):
        study = jc.coverage(MODEL, ROWS, simulate=simulate, replicates=20, draws=30, progress=False)
    assert f"0 converged, {20 - len(study.errors)} did not, {len(study.errors)} could not" in str(study)
    assert study.ranks().sum().item() == 20 - len(study.errors)


def test_a_checkpoint_bears_an_unreadable_first_replicate(tmp_path):
    def run(sd):
        def simulate(params, _, rng):
            return {"y": rng.normal(params["beta"], sd, 8) * (np.nan if params["beta"] == first else 1)}

        return jc.coverage(MODEL, ROWS, simulate=simulate, **options, checkpoint=tmp_path / "study.ckpt")

    options = OPTIONS | {"replicates": 4}
    first = jc.coverage(MODEL, ROWS, **options).replicates["truth"].iloc[0]
    with pytest.warns(jc.DataWarning, match="1 of 4 replicates could not be fitted"):
        assert run(1).replicates.equals(run(1).replicates)
    with pytest.raises(ValueError, match="another data"):
        run(2)


def test_a_checkpoint_knows_its_truth(tmp_path):
    options = OPTIONS | {"replicates": 4, "checkpoint": tmp_path / "study.ckpt"}
    first = jc.coverage(MODEL, ROWS, truth={"beta": 2.0}, **options)
    assert jc.coverage(MODEL, ROWS, truth={"beta": 2.0}, **options).replicates.equals(first.replicates)
    with pytest.raises(ValueError, match="another truth"):
        jc.coverage(MODEL, ROWS, truth={"beta": 1.0}, **options)
    with pytest.raises(ValueError, match="truth lacks beta"):
        jc.coverage(MODEL, ROWS, truth={})
