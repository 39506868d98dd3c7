import os
import re
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import jaxcure as jc
from jaxcure.models._model import definition_of
from jaxcure.models.cure._latent import LatentCounts
from jaxcure.posterior._job import Job
from jaxcure.posterior._setup import set_up
from jaxcure.runtime import _compiled
from jaxcure.runtime._checkpoint import read_archive
from jaxcure.runtime._engine import Engine
from jaxcure.samplers._runner import Chains
from jaxcure.samplers._stages import Begin
from tests.oracle import Z, assert_follows

MODEL = jc.GLM("y ~ 1", priors={"beta": dist.Normal(0, 1), "sigma": 1})


def datasets(count):
    return [{"y": np.random.default_rng(i).normal(i % 3, 1, 3 + i % 5)} for i in range(count)]


def assert_exact(fit, data):
    precision = 1 + len(data["y"])
    assert_follows(fit.idata.posterior["beta"][..., 0], stats.norm(data["y"].sum() / precision, precision**-0.5))


@pytest.mark.parametrize(("sampler", "size"), [("auto", None), ("auto", 3), ("iwls", None)])
def test_unequal_data_sets_get_their_own_posteriors_from_one_program(sampler, size):
    before = set(_compiled.OWN_PROGRAMS.known())
    batch = jc.fit_many(MODEL, sets := datasets(7), sampler=sampler, batch_size=size, progress=False)
    programs = [(layout.stage, layout.width) for layout, _ in set(_compiled.OWN_PROGRAMS.known()) - before]
    assert len(programs) == len(set(programs))
    for fit, data in zip(batch, sets, strict=True):
        assert_exact(fit, data)
    assert batch.converged.all()
    np.testing.assert_array_equal(batch.summary()["mean"], [fit.summary()["mean"].item() for fit in batch])


def test_a_bad_data_set_is_flagged_and_spoils_no_other():
    good, spoilt = datasets(7), datasets(7)
    spoilt[1] = {"y": [1.0, np.nan]}
    with pytest.warns(jc.DataWarning, match="1 of 7 data sets could not be fitted"):
        batch = jc.fit_many(MODEL, spoilt, progress=False)
    assert batch[6].summary().equals(jc.fit_many(MODEL, good, progress=False)[6].summary())
    assert batch.converged.tolist() == [i != 1 for i in range(7)]
    assert "missing" in batch.summary().loc[1, "error"].item()
    with pytest.raises(ValueError, match="data set 1 could not be fitted"):
        batch[1]


def test_by_splits_a_frame_and_reads_its_coding_as_a_whole():
    frame = pd.DataFrame({"site": list("aaabbb"), "t": [1, 2, 3, 1, 2, 3], "status": [2, 1, 2, 1, 1, 1]})
    batch = jc.fit_many(jc.CureModel("Surv(t, status) ~ 1", "none", "exponential"), frame, by="site", progress=False)
    assert len(batch["a"].data) == 3
    assert "coded 1/2 in other data sets" in batch.errors["b"]


def test_groups_of_unequal_number_are_filled_up_and_cut_back():
    model = jc.GLM("y ~ (1 | g)", priors={"beta": 0, "sigma": 1, "sd_g": 1})
    batch = jc.fit_many(
        model, [{"y": [2.0, 0], "g": ["a", "b"]}, {"y": [0.0, 0, -4], "g": ["a", "b", "c"]}], progress=False
    )
    assert list(batch[0].summary().index) == ["u_g[a]", "u_g[b]"]
    assert_follows(batch[0].idata.posterior["u_g"][..., 0], stats.norm(1, 0.5**0.5))
    assert_follows(batch[1].idata.posterior["u_g"][..., 2], stats.norm(-2, 0.5**0.5))


def test_float32_is_within_monte_carlo_error(mixture_fit, melanoma):
    single = mixture_fit.model.fit(melanoma, precision="float32", seed=1, progress=False)
    a, b = single.summary(), mixture_fit.summary()
    assert single.idata.posterior["beta"].dtype == np.float32
    assert ((a["mean"] - b["mean"]).abs() < Z * np.hypot(a["mcse"], b["mcse"])).all()


@pytest.mark.parametrize("sampler", ["auto", "exchange"])
def test_the_hot_path_lowers_for_cuda_without_callbacks(melanoma, sampler):
    model = jc.CureModel("Surv(years, event) ~ ulcer")
    if sampler == "auto":
        jobs = (Job.of(4, 10, None, 1, name, 0, "float64") for name in ("auto", "nuts"))
        calls = [
            next(definition_of(model).sampling.pipeline(definition_of(model).problem(melanoma), job)) for job in jobs
        ]
        assert [call.stage.__name__ for call in calls] == ["sweeps", "climb"]
    else:
        setup, program = (
            set_up(definition_of(model).problem(melanoma)),
            LatentCounts(definition_of(model).likelihood, False),
        )
        shapes = jax.eval_shape(Begin(program), (setup.posterior, None), setup.start)
        started = jax.tree.map(lambda a: np.zeros((4, *a.shape), a.dtype), shapes)
        calls = [next(Chains(program, (setup.posterior, None), started, np.zeros((4, 2), np.uint32), True).warm_up(5))]
    for call in calls:
        layout, _, runs = Engine().pieces(call, 1)
        text = jax.export.export(jax.jit(_compiled.function_of(layout)), platforms=["cuda"])(*runs[0]).mlir_module()
        assert "stablehlo.while" in text
        assert not re.search(r"custom_call @\w*callback|stablehlo.(send|recv|infeed|outfeed)", text)


def test_a_killed_batch_goes_on_to_the_same_result(tmp_path):
    path = tmp_path / "batch.ckpt"
    script = (
        f"from tests.studies.test_batch import *; jc.fit_many(MODEL, datasets(60), checkpoint={str(path)!r}, "
        "progress=False)"
    )
    with subprocess.Popen([sys.executable, "-c", script]) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.01)
        os.kill(child.pid, signal.SIGKILL)
    assert 0 < len(read_archive(path)[0]["entries"]) < 60
    resumed = jc.fit_many(MODEL, datasets(60), checkpoint=path, progress=False)
    assert resumed.summary().equals(jc.fit_many(MODEL, datasets(60), progress=False).summary())
    for model, sets, seed, word in [
        (MODEL, datasets(60), 1, "seed"),
        (MODEL, datasets(59), 0, "data"),
        (jc.GLM("y ~ 1"), datasets(60), 0, "model"),
    ]:
        with pytest.raises(ValueError, match=f"another {word}"):
            jc.fit_many(model, sets, seed=seed, checkpoint=path, progress=False)


def test_a_cluster_that_loses_a_worker_gives_the_same_result(tmp_path):
    path, sets, left = tmp_path / "batch.ckpt", datasets(60), []
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:

        def kill_one():
            while not path.exists():
                time.sleep(0.01)
            left.append(sum(map(len, client.processing().values())))
            os.kill(next(iter(cluster.workers.values())).pid, signal.SIGKILL)

        (killer := threading.Thread(target=kill_one, daemon=True)).start()
        remote = jc.fit_many(MODEL, sets, client=client, checkpoint=path, progress=False)
        killer.join()
    assert left[0] > 0
    pd.testing.assert_frame_equal(remote.summary(), jc.fit_many(MODEL, sets, progress=False).summary())


def test_own_kernel_in_a_batch_with_one_bad_start():
    def make(data):
        return jc.kernels.random_walk(lambda p: jax.numpy.log(p["x"] - data["low"]) - p["x"])

    with pytest.warns(jc.DataWarning, match="zero or undefined density"):
        batch = jc.sample_many(
            make, {"x": 1.0}, [{"low": low} for low in (0.0, 5.0, -3.0, 0.5)], draws=3000, progress=False
        )
    assert list(batch.errors) == [1]
    assert_follows(batch[2].posterior["x"], stats.gamma(2, -3))
