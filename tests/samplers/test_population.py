"""The population sampler on shapes with known marginals."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxcure as jc
from jaxcure.fitting import _fall_backs
from jaxcure.runtime import Engine, Settings, run_population
from jaxcure.samplers import population
from tests.oracle import Z, assert_follows, z_score
from tests.samplers.test_auto import Banana, Noisy, start_of


def run(target):
    return run_population(Engine(), [start_of(target, (0.0, 0.0))], Settings(4, 2000, None, 1), True)[0]


def test_a_thin_curved_ridge():
    x = run(Banana(0.5, 0.05)).draws["x"]
    assert_follows(x[..., 0], stats.norm())
    assert_follows((x[..., 1] - 0.5 * x[..., 0] ** 2) / 0.05, stats.norm())


def test_a_distant_region_is_found_with_no_start_in_it():
    result = run(Banana(far=0.2, gap=15.0))
    assert abs(z_score(result.draws["x"][..., 0] > 7.5, 0.2)) < Z
    assert not result.problems(["x0", "x1"])


@pytest.mark.parametrize("is_interrupted", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_narrow_mode_that_the_default_sampler_found_keeps_its_mass(is_interrupted, monkeypatch, tmp_path):
    """Tempering never sees a spike so narrow, and all chains would miss it alike."""

    def log_likelihood(p, data):
        wide, narrow = dist.Normal(0, 1).log_prob(p["x"]).sum(), dist.Normal(4, 0.01).log_prob(p["x"]).sum()
        return jnp.logaddexp(jnp.log(0.7) + wide, jnp.log(0.3) + narrow) + data["zero"]

    def interrupt(*_):
        raise KeyboardInterrupt

    model = jc.Model(log_likelihood, {"x": dist.Normal(2, 10).expand([4])})
    options = {"init": {"x": np.full(4, 4.0)}, "checkpoint": tmp_path / "fit", "progress": False}
    serves = _fall_backs._serves
    monkeypatch.setattr(_fall_backs, "_serves", lambda run, task: "log_evidence" in run.report and serves(run, task))
    if is_interrupted:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setitem(_fall_backs._NOT_KERNELS, "population", interrupt)
            model.fit({"zero": [0.0]}, **options)
    fit = model.fit({"zero": [0.0]}, **options)
    wide = 0.7 * stats.norm(2, np.sqrt(101)).pdf(0) ** 4
    narrow = 0.3 * stats.norm(2, 10).pdf(4) ** 4
    assert fit.info["sampler"] == "population"
    assert abs(z_score(fit.idata.posterior["x"].to_numpy().min(-1) > 3.9, narrow / (wide + narrow))) < Z


def test_noise_gets_its_own_law():
    draws = run(Noisy()).draws
    assert_follows(draws["z"] - 0.4 * draws["x"][..., 0], stats.norm(0.3, 0.8))


@pytest.mark.long
def test_a_whole_fit_is_pure_and_gives_the_evidence():
    def fit(key, gap):
        def log_density(p):
            left, right = (dist.Normal(side * gap, 0.3).log_prob(p["x"]).sum() for side in (-1, 1))
            return 5 + jnp.logaddexp(jnp.log(0.3) + left, jnp.log(0.7) + right)

        return population(key, log_density, {"x": jnp.zeros(2)}, chains=4, draws=500)

    arguments = jax.random.split(jax.random.key(0)), jnp.array([1.5, 3.0])
    draws, info = jax.jit(jax.vmap(fit))(*arguments)
    for x, evidence in zip(draws["x"], info.log_evidence, strict=True):
        assert abs(z_score(x[..., 0] > 0, 0.7)) < Z
        assert abs(evidence.mean() - 5) < Z / np.sqrt(4 * 250)  # each ratio has a relative variance under 1
    assert "callback" not in jax.export.export(jax.jit(jax.vmap(fit)), platforms=["cuda"])(*arguments).mlir_module()


def test_no_support_is_refused():
    model = jc.CureModel("Surv(t, d) ~ 1", "poisson", priors={"alpha": 0, "sigma": 1, "xi": -1})
    with pytest.raises(ValueError, match="zero density"):
        model.fit({"t": [1, 50], "d": [1, 1]}, sampler="population", progress=False)
