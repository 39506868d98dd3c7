"""A quick likelihood leaves the posterior as it is, in a single fit and in a batch."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxcure as jc
from jaxcure.api import record_of
from jaxcure.posterior import Posterior
from tests.oracle import assert_follows, assert_same_mean

QUIET = {"progress": False}
NORMAL = jc.GLM("y ~ 1", priors={"beta": dist.Normal(0, 1), "sigma": 1})
DATA = {"y": stats.zscore(np.arange(15))}  # so that beta is its own coordinate
POSTERIOR = stats.norm(0, 1 / 4)


@dataclass(frozen=True)
class Tilted:
    """The likelihood of 15 rows times exp(slope beta), which shifts the posterior by slope / 4 of its deviations."""

    likelihood: object
    slope: float
    nan_above: float
    has_loop = False

    def __call__(self, values, rows):
        beta = values["beta"][0]
        return jnp.where(beta > self.nan_above, jnp.nan, self.likelihood(values, rows) + self.slope * beta / 15)


@pytest.mark.parametrize("in_a_batch", [False, True])
@pytest.mark.parametrize(
    ("slope", "nan_above", "exact"),
    [(0.004, np.inf, False), (0.6, np.inf, None), (4.0, np.inf, None), (0.0, 0.25, None), (0.0, 4.0, False)],
    ids=["stands", "is a little off", "is far off", "lacks a tail", "lacks only absurd points"],
)
def test_the_exact_likelihood_has_the_last_word(slope, nan_above, exact, in_a_batch, monkeypatch, each_plan):
    monkeypatch.setattr(Posterior, "quick", lambda p: replace(p, likelihood=Tilted(p.likelihood, slope, nan_above)))
    options = {"draws": 4000, **QUIET}
    fit = jc.fit_many(NORMAL, [DATA] * 2, batch_size=2, **options)[1] if in_a_batch else NORMAL.fit(DATA, **options)
    assert fit.info.get("exact") is exact
    if exact is not None:  # a check of some draws overstates the error, as it takes the extreme ones
        assert 0.9 * slope / 4 <= fit.info["quick_error"] < 2 * slope / 4 + 1e-9
    assert_follows(record_of(fit).draws["beta"][..., 0], POSTERIOR)


@dataclass(frozen=True)
class Rough:
    """The likelihood with a little noise, which makes a climb's differences useless."""

    likelihood: object
    has_loop = False

    def __call__(self, values, rows):
        return self.likelihood(values, rows) + 0.01 * jnp.sin(1e7 * values["beta"][0])


def test_a_run_that_noise_has_made_hopeless_is_made_again_exactly(monkeypatch):
    monkeypatch.setattr(Posterior, "quick", lambda p: replace(p, likelihood=Rough(p.likelihood)))
    fit = NORMAL.fit(DATA, **QUIET)
    assert "quick_error" not in fit.info and record_of(fit).run.report["origin"]["sampler"] == "brief independence"
    assert_follows(record_of(fit).draws["beta"][..., 0], POSTERIOR)


def test_a_default_fit_and_its_extension_have_the_exact_posterior(melanoma, tmp_path):
    model = jc.CureModel("Surv(years, event) ~ ulcer")
    quick, exact = model.fit(melanoma, **QUIET).extend(1000, **QUIET), model.fit(melanoma, exact=True, seed=1, **QUIET)
    assert quick.info["quick_error"] < 0.003 and not quick.info["exact"] and "quick_error" not in exact.info
    for name, values in record_of(exact).draws.items():
        assert_same_mean(values, record_of(quick).draws[name])
    quick.save(tmp_path / "fit.nc")
    assert jc.load(tmp_path / "fit.nc").info == quick.info


@pytest.mark.parametrize("plan", ["cpu", pytest.param("accelerator", marks=pytest.mark.long)])
@pytest.mark.long
def test_data_sets_that_are_unlike_the_rest_of_a_batch_get_their_own_posteriors(plan, monkeypatch):
    priors = {"beta": dist.Normal(0, 3), "gamma": dist.Normal(0, 3), "alpha": 0.0}
    model, rng = jc.CureModel("Surv(t, e) ~ 1", latency="exponential", priors=priors), np.random.default_rng(0)

    def rows(counts):
        times = np.where(counts > 0, rng.exponential(size=len(counts)) / np.maximum(counts, 1), np.inf)
        return {"t": np.minimum(times, 3), "e": times < 3}

    sets = [rows(rng.poisson(1.2, 120)) for _ in range(32)]
    unlike = {
        0: rows(rng.geometric(0.2, 120) - 1),  # another truth
        13: rows(1 * (np.arange(120) < 2)),  # two events, and so a far tail
        30: rows(np.full(120, 2)),  # a second mode, on the plateau of fixed counts
    }
    monkeypatch.setenv("JAXCURE_PLAN", plan)
    batch = jc.fit_many(model, [unlike.get(i, data) for i, data in enumerate(sets)], **QUIET)
    assert batch.converged.all()
    monkeypatch.setenv("JAXCURE_PLAN", "cpu")
    for i, data in (unlike | {5: sets[5]}).items():
        alone = record_of(model.fit(data, exact=True, seed=1, draws=4000, **QUIET)).draws
        for name, values in record_of(batch.iloc[i]).draws.items():
            limits = np.quantile(alone[name], [0.05, 0.5, 0.95])
            assert_same_mean(values < limits, alone[name] < limits)


@dataclass(frozen=True)
class Rippled:
    """The likelihood with a ripple, as a table has. It is too slight to bias the draws, but makes many small modes."""

    likelihood: object
    has_loop = False

    def __call__(self, values, rows):
        return self.likelihood(values, rows) + 2e-5 * jnp.sin(3000 * values["beta"][0])


@pytest.mark.parametrize("count", [1500, 3000], ids=["on all rows", "with a screen"])
def test_a_quick_likelihood_that_could_stall_a_climb_leads_no_search(count, monkeypatch, cpu_plan):
    """Weighing the draws by the exact likelihood would not bring back a mode that the search had missed."""
    monkeypatch.setattr(Posterior, "quick", lambda p: replace(p, likelihood=Rippled(p.likelihood)))
    data = {"y": np.random.default_rng(0).normal(size=count)}
    fit, exact = (NORMAL.fit(data, exact=exact, **QUIET) for exact in (False, True))
    assert "quick_error" not in fit.info and fit.converged
    np.testing.assert_array_equal(fit.to_frame(), exact.to_frame())


@pytest.mark.long
@pytest.mark.parametrize("count", [40, 3000], ids=["on all rows", "with a screen"])
def test_a_quick_likelihood_too_noisy_to_climb_is_not_used(count, cpu_plan):
    """Large weights multiply float32's rounding, as ties do. Weighing the draws would not show a missed mode."""
    rng = np.random.default_rng(0)
    data = {"t": rng.lognormal(size=count), "e": rng.random(count) < 0.6, "w": np.where(np.arange(count) < 40, 1000, 1)}
    model = jc.CureModel("Surv(t, e) ~ 1", "compoisson", "exponential", weights="w", priors={"gamma": -1.0})
    fit, exact = (model.fit(data, progress=False, exact=exact) for exact in (False, True))
    assert "quick_error" not in fit.info and fit.converged
    np.testing.assert_array_equal(fit.to_frame(), exact.to_frame())
