"""A half-done fit is a sampler's state and its kept draws."""

import numpyro.distributions as dist
import pytest

import jaxcure as jc
from jaxcure.fitting import _fall_backs
from jaxcure.runtime import Engine
from jaxcure.runtime._checkpoint import read_archive

MODEL, DATA = jc.GLM("y ~ 1", priors={"beta": dist.Normal(0, 1), "sigma": 1}), {"y": [1.0, 2.0, 3.0]}


def broken_and_resumed(monkeypatch, path, sampler_name, after, **options):
    """The size of the checkpoint at an interruption, and how many states came before it and after it."""
    remember, states = Engine.remember, []

    def counting(self, name, state):
        remember(self, name, state)
        states.append(name)
        if states.count(sampler_name) == after:
            states.append(sampler_name)
            raise KeyboardInterrupt

    unbroken = MODEL.fit(DATA, progress=False, **options)
    monkeypatch.setattr(Engine, "remember", counting)
    with pytest.raises(KeyboardInterrupt):
        MODEL.fit(DATA, checkpoint=path, progress=False, **options)
    size, before = path.stat().st_size, len(states)
    resumed = MODEL.fit(DATA, checkpoint=path, progress=False, **options)
    assert resumed.summary().equals(unbroken.summary()) and resumed.info == unbroken.info
    assert len(read_archive(path)[0]["entries"]) == 1
    return size, states[before:]


@pytest.mark.usefixtures("cpu_plan")
def test_a_thinned_fit_goes_on_from_a_small_checkpoint(tmp_path, monkeypatch):
    rounds = 200 * 4000 // 1024
    size, later = broken_and_resumed(monkeypatch, tmp_path / "fit", "auto", rounds - 50, thin=200)
    assert size < 3 * 8 * 6 * 4000  # thrice the six numbers of each draw
    assert len(later) < 100


def test_a_sampler_that_did_not_serve_is_not_run_again(tmp_path, monkeypatch):
    serves = _fall_backs._serves
    monkeypatch.setattr(_fall_backs, "_serves", lambda run, task: "log_evidence" in run.report and serves(run, task))
    _, later = broken_and_resumed(monkeypatch, tmp_path / "fit", "population", 1)
    assert set(later) == {"population"}
