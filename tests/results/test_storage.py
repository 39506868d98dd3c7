import errno
import json
import pickle

import arviz
import h5py
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxcure as jc
from jaxcure.data._labels import level_doubts
from jaxcure.posterior._prior_text import decode_prior, encode_prior


@pytest.fixture
def saved(mixture_fit, tmp_path):
    mixture_fit.save(path := tmp_path / "fit.nc")
    return path


def test_a_loaded_fit_is_the_same_fit(mixture_fit, saved):
    again = jc.load(saved)
    assert str(again) == str(mixture_fit)
    assert again.info == mixture_fit.info
    pd.testing.assert_frame_equal(again.data, mixture_fit.data)
    pd.testing.assert_frame_equal(
        again.survival(again.data[:3], [1, 5]), mixture_fit.survival(again.data[:3], [1, 5]), check_exact=True
    )
    assert jc.compare({"a": again, "b": mixture_fit})["elpd_diff"].tolist() == [0, 0]
    np.testing.assert_allclose(again.priors["beta"].scale_tril, mixture_fit.priors["beta"].scale_tril)
    np.testing.assert_array_equal(arviz.from_netcdf(saved).posterior["beta"], mixture_fit.idata.posterior["beta"])


NAMES = st.text("abé /.-$<日", min_size=1, max_size=6).map(str.strip).filter(lambda text: any(map(str.isalpha, text)))


@settings(max_examples=8)
@given(column=NAMES, levels=st.lists(NAMES, min_size=3, max_size=3, unique=True), seed=st.integers(0, 2**40))
def test_any_names_survive(tmp_path_factory, column, levels, seed):
    data = pd.DataFrame({column: levels * 4, "count": np.arange(12) % 5}, index=[f"r{i}" for i in range(12)])
    assume(not any(level_doubts(column, levels, ())))
    fit = jc.GLM(f"count ~ `{column}`", "poisson").fit(data, seed=seed, draws=400, progress=False)
    fit.posterior_predictive()
    fit.save(path := tmp_path_factory.mktemp("fit") / "fit.nc")
    again = jc.load(path)
    pd.testing.assert_frame_equal(again.predict(), fit.predict().reset_index(drop=True), check_exact=True)
    np.testing.assert_array_equal(again.idata.posterior_predictive["y"], fit.idata.posterior_predictive["y"])


@pytest.mark.parametrize(
    "prior",
    [
        dist.StudentT(3, 0, 2.5),
        dist.TruncatedNormal(0.0, 1.0, low=0.0),
        dist.Gamma(2, 0.1),
        dist.Beta(2, 3),
        dist.InverseGamma(3, 2),
        dist.Normal(0, 1).expand([2]).to_event(1),
        dist.MultivariateNormal(np.zeros(2), precision_matrix=np.array([[2.0, 1], [1, 2]])),
        dist.TransformedDistribution(
            dist.Beta(2, 2), dist.transforms.AffineTransform(-1, 2, dist.constraints.unit_interval)
        ),
    ],
)
def test_priors_survive(prior):
    again, point = decode_prior(json.loads(json.dumps(encode_prior(prior)))), np.full(prior.shape(), 0.4)
    np.testing.assert_allclose(again.log_prob(point), prior.log_prob(point))
    assert bool(np.all(again.support(point - 9))) == bool(np.all(prior.support(point - 9)))


def edit_header(path, old, new):
    with h5py.File(path, "r+") as file:
        assert old in file.attrs["jaxcure"]
        file.attrs["jaxcure"] = file.attrs["jaxcure"].replace(old, new)


def test_no_code_runs_from_a_file(saved, tmp_path):
    edit_header(saved, "~ ulcer", f"~ open('{tmp_path / 'made'}', 'w') + ulcer")
    with pytest.raises(ValueError, match="cannot call 'open'"):
        jc.load(saved)
    assert not (tmp_path / "made").exists()
    with pytest.raises(ValueError, match="not one of NumPyro's"):
        decode_prior({"class": "util", "arguments": {}})


def test_newer_and_truncated_files_are_named(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["jaxcure_format"] = 99
    with pytest.raises(ValueError, match="newer jaxcure"):
        jc.load(saved)
    saved.write_bytes(saved.read_bytes()[:20_000])
    with pytest.raises(ValueError, match="cut short"):
        jc.load(saved)


def test_a_full_disk_is_named_and_leaves_the_old_file(mixture_fit, saved, monkeypatch):
    def fail(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(type(saved), "write_bytes", fail)
    with pytest.raises(OSError, match=r"fit\.nc: the disk is full\. The file that was there is unchanged"):
        mixture_fit.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


MIXING = dist.Categorical(np.array([0.3, 0.7]))


@pytest.mark.parametrize(
    "prior",
    [
        dist.MixtureGeneral(MIXING, [dist.HalfNormal(0.1), dist.Uniform(0, 3)], support=dist.constraints.positive),
        dist.MixtureSameFamily(MIXING, dist.HalfNormal(np.array([0.1, 2]))),
        dist.FoldedDistribution(dist.StudentT(3, 1, 1)),
        dist.HalfNormal(1.0).mask(True),
    ],
)
def test_whatever_saves_loads(prior, tmp_path):
    data = pd.DataFrame(
        {"y": np.sin(np.arange(12)), "band": pd.cut(np.arange(12), 2)}, pd.date_range("2020", periods=12)
    )
    fit = jc.GLM("y ~ band", priors={"sigma": prior}).fit(data, progress=False)
    fit.save(tmp_path / "fit.nc")
    again = jc.load(tmp_path / "fit.nc")
    assert str(again) == str(fit)
    np.testing.assert_array_equal(again.predict(data)["mean"], fit.predict()["mean"])


@pytest.mark.parametrize("labels", [[f"Record {i} of Ms Doe" for i in range(205)], np.arange(205)[::-1] + 40_471_100])
def test_a_saved_fit_holds_no_labels_of_rows_and_still_knows_its_rows(melanoma, tmp_path, labels):
    data = melanoma.set_axis(labels).assign(ulcer=lambda own: own.ulcer.mask(own.age < 20))
    fit = jc.CureModel("Surv(years, event) ~ ulcer", "bernoulli", "weibull").fit(data, dropna=True, progress=False)
    fit.save(tmp_path / "fit.nc")
    for content in ((tmp_path / "fit.nc").read_bytes(), pickle.dumps(fit)):
        assert b"Ms Doe" not in content and b"40471" not in content
    loaded = jc.load(tmp_path / "fit.nc")
    assert not loaded.data.index.isin(labels).any() and len(loaded.data) == len(fit.data)
    ours, theirs = (own.plot_survival(data["sex"]).lines[0].get_ydata() for own in (fit, loaded))
    np.testing.assert_allclose(ours, theirs)
    with pytest.raises(ValueError, match="the very frame"):
        loaded.plot_survival(data["sex"].sort_values())


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400])
def test_a_file_that_is_written_over_keeps_its_mode(count_fit, tmp_path, mode):
    (path := tmp_path / "fit.nc").touch()
    path.chmod(mode)
    count_fit.save(path)
    assert path.stat().st_mode & 0o777 == mode and jc.load(path).converged
