"""Files that earlier releases saved still open. Those in saved/ are never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxcure as jc
from jaxcure.sampling._checkpoint import read_archive
from tests.oracle import assert_follows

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
    assert np.isfinite(fit.waic()["waic"])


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


@pytest.mark.filterwarnings("error:checkpoint")
def test_fit_checkpoint_of_format_1(tmp_path):
    path = shutil.copy(SAVED / "fit-1.ckpt", tmp_path)
    stored = read_archive(path)[1].values()
    beta = MODEL.fit(DATA[0], sampler="iwls", warmup=100, checkpoint=path, progress=False).idata.posterior["beta"]
    assert any(np.array_equal(beta[:, :250], part) for part in stored)
    assert_follows(beta[..., 0], stats.norm(1.5, 0.5))


def test_batch_checkpoint_of_format_1(tmp_path):
    path = shutil.copy(SAVED / "batch-1.ckpt", tmp_path)
    batch = jc.fit_many(MODEL, DATA, draws=400, checkpoint=path, progress=False)
    np.testing.assert_array_equal(batch[0].idata.posterior["beta"], read_archive(SAVED / "batch-1.ckpt")[1]["0.0"])
    assert_follows(batch[1].idata.posterior["beta"][..., 0], stats.norm(-1, 0.5))
