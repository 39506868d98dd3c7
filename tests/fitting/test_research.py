"""Users' kernels, short chains, given starts and more draws, on a normal mean whose posterior is known."""

import pickle
from pathlib import Path
from typing import NamedTuple

import blackjax
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcure as jc
from jaxcure.models import definition_of
from jaxcure.posterior import placed, set_up
from jaxcure.samplers import Drawing, Request, starts_too_soon
from tests.oracle import Z, assert_follows

MEAN, DATA = jc.GLM("y ~ 1", priors={"beta": dist.Normal(0, 1), "sigma": 1}), {"y": [1.0, 2.0, 3.0]}
EXACT = stats.norm(1.5, 0.5)


def fit(**options):
    return MEAN.fit(DATA, progress=False, **options)


def beta(fit):
    return fit.idata.posterior["beta"].values[..., 0]


def mala(power=1.0, step=0.2):
    """BlackJAX's kernel. Its numbers are arrays, so all of them share a program."""
    power, step = np.array([power]), np.array([step])
    return lambda log_density: blackjax.mala(lambda p: (power * log_density(p)).sum(), jax.numpy.sum(step))


class Still(NamedTuple):
    position: dict


def still(log_density):
    return jc.kernels.Kernel(Still, lambda key, state: (state, None))


def test_a_users_kernel_is_run_judged_and_saved(tmp_path):
    right = fit(sampler=mala())
    assert right.converged and right.info["sampler"] == "your kernel"
    assert_follows(beta(right), EXACT)
    assert_follows(beta(fit(sampler=mala(4, 0.05))), stats.norm(1.5, 0.25))
    right.save(tmp_path / "fit.nc")
    for loaded in (jc.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(right))):
        with pytest.raises(ValueError, match="Give it again as sampler="):
            loaded.extend(10)
        np.testing.assert_array_equal(beta(loaded.extend(10, sampler=mala())), beta(right.extend(10)))
    with pytest.raises(ValueError, match="not the sampler that made the fit"):
        loaded.extend(10, sampler=still)


def test_a_wrong_kernel_fails_its_calibration():
    options = {"replicates": 60, "batch_size": 1, "draws": 400, "progress": False}
    right, wrong = (jc.coverage(MEAN, {"x": [0, 0, 0]}, sampler=own, **options) for own in (mala(), mala(16, 0.01)))
    assert right.summary()["uniformity_p"].item() > 1e-3 > 1e-6 > wrong.summary()["uniformity_p"].item()
    assert abs(wrong.summary()["coverage"].item() - (2 * stats.norm.cdf(1.96 / 4) - 1)) < Z * 0.5 / 60**0.5


def test_a_checkpoint_knows_its_kernel_and_its_starts(tmp_path):
    path = tmp_path / "fit.ckpt"
    first = fit(sampler=mala(), checkpoint=path)
    np.testing.assert_array_equal(beta(fit(sampler=mala(), checkpoint=path).extend(5)), beta(first.extend(5)))
    for other, name in [({"sampler": mala(step=0.3)}, "kernel"), ({"sampler": mala(), "init": {"beta": 1}}, "init")]:
        with pytest.raises(ValueError, match=f"another {name}"):
            fit(checkpoint=path, **other)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"sampler": still(None)}, "must be a function from a log-density to a kernel"),
        ({"sampler": lambda log_density: log_density}, "must have init"),
        (
            {
                "sampler": lambda _: jc.kernels.Kernel(
                    Still, lambda _, s: (Still({"beta": s.position["beta"] * np.nan}), ())
                )
            },
            "NaN",
        ),
        ({"init": {"betta": 0}}, "Did you mean 'beta'"),
        ({"init": {"beta": [0, 1]}}, "needs 1 value"),
        ({"init": {"sigma": 2}}, "the priors fix it"),
        ({"init": [{"beta": 0}]}, "lists 1 starts, but chains=4"),
    ],
)
def test_bad_kernels_and_starts_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(thin=1, **options)


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["auto", "population", mala()], ids=["auto", "population", "kernel"])
def test_many_short_chains(sampler):
    short = fit(chains=1000, draws=4, sampler=sampler)
    assert short.converged and short.info["superchains"] == 16
    longer = short.extend(2)
    assert beta(longer).shape == (1000, 6) and longer.converged
    assert abs(beta(longer).mean() - 1.5) < Z * longer.summary()["mcse"].item() < Z * 0.5 / 1000**0.5
    assert stats.kstest(beta(longer)[:, -1], EXACT.cdf).pvalue > 1e-4


@pytest.mark.parametrize("init", [None, {"beta": 1.5}], ids=["spread", "together"])
def test_short_chains_that_crawl_are_caught(init):
    """From one start, nested R-hat as published would see nothing."""
    with pytest.warns(jc.ConvergenceWarning, match="nested R-hat reaches"):
        assert not fit(chains=1000, draws=4, thin=1, warmup=200, sampler=mala(step=1e-4), init=init).converged


def test_a_burn_in_must_outlast_the_stays_that_matter():
    drawing = Drawing._make([None] * len(Drawing._fields))._replace(quarters=4)
    even, heavy = np.zeros(4000), np.log(np.append(np.ones(3999), 400))
    assert starts_too_soon(drawing, heavy, Request(4, are_short=True))
    assert not starts_too_soon(drawing, even, Request(4, are_short=True))


@pytest.mark.parametrize("sampler", ["auto", "population", "iwls"])
def test_a_loaded_fit_goes_on(sampler, tmp_path):
    first = fit(sampler=sampler)
    first.log_likelihood()
    first.save(tmp_path / "fit.nc")
    longer = jc.load(tmp_path / "fit.nc").extend(600, progress=False).extend(600, progress=False)
    old, new, newest = np.split(beta(longer), [1000, 1600], 1)
    np.testing.assert_array_equal(old, beta(first))
    assert np.isin(new, old).mean() < 0.01 and np.isin(newest, new).mean() < 0.01
    assert_follows(beta(longer)[:, 1000:], EXACT)
    assert longer.converged and longer.log_likelihood().shape == (4, 2200, 3)
    assert longer.info == first.info | {"draws": 2200}


def test_a_kernel_goes_on_as_if_it_had_not_stopped():
    options = {"sampler": "iwls", "thin": 2}
    np.testing.assert_array_equal(beta(fit(draws=500, **options).extend(300)), beta(fit(draws=800, **options)))


def test_a_fit_of_a_batch_goes_on_and_one_of_an_earlier_release_is_tuned_again(tmp_path):
    batch = jc.fit_many(MEAN, [{"y": np.zeros(5)}, DATA], progress=False)
    assert_follows(beta(batch[1].extend(1000))[:, 1000:], EXACT)
    path = tmp_path / "old.ckpt"
    path.write_bytes((Path(__file__).parents[1] / "saved" / "batch-1.ckpt").read_bytes())
    old = jc.fit_many(MEAN, [DATA, {"y": [-1.0, 0.0, -3.0]}], draws=400, checkpoint=path, progress=False)[0]
    with pytest.warns(UserWarning, match="kept no tuning"):
        longer = old.extend(600)
    np.testing.assert_array_equal(beta(longer)[:, :400], beta(old))
    assert_follows(beta(longer)[:, 400:], EXACT)


@pytest.mark.filterwarnings("ignore::jaxcure.ConvergenceWarning")
def test_chains_start_where_they_are_told():
    options = {"sampler": still, "thin": 1, "warmup": 0, "draws": 1, "progress": False}
    told = MEAN.fit(DATA, init=[{"beta": 400}, {"beta[Intercept]": -3}, {}, {"beta": [0.5], "sigma": 1}], **options)
    np.testing.assert_allclose(beta(told)[[0, 1, 3], 0], [400, -3, 0.5])
    np.testing.assert_allclose(beta(jc.fit_many(MEAN, [DATA], init={"beta": 7}, **options)[0]), 7)


def test_a_start_leads_to_a_region_that_no_other_finds():
    model = jc.Model(lambda p, d: dist.Uniform(p["m"] - 1, p["m"] + 1).log_prob(d["y"]), {"m": dist.Normal(0, 1)})
    with pytest.raises(ValueError, match="no density at the init of m"):
        model.fit({"y": [10.0]}, init={"m": 0}, progress=False)
    found = model.fit({"y": [10.0]}, init={"m": 10}, progress=False)
    assert_follows(found.idata.posterior["m"], stats.truncnorm(9, 11))


@pytest.fixture(scope="module", params=["cure", "mixed"])
def there_and_back(request, melanoma):
    """From x to the values, and from those to x, starting elsewhere."""
    model = {
        "cure": jc.CureModel("Surv(years, event) ~ ulcer", priors={"sigma": dist.HalfNormal(2)}),
        "mixed": jc.GLM("event ~ years + (1 + years | ulcer)", "poisson", priors={"beta": dist.Uniform(-3, 2)}),
    }[request.param]
    problem = definition_of(model).problem(melanoma)
    posterior, start = definition_of(model).sampling.coordinates(problem, set_up(problem))
    return jax.jit(lambda x: placed(posterior, (posterior.constrain(x), jax.numpy.asarray(start)))), start


@given(st.integers(0, 2**31))
def test_values_lead_back_to_their_coordinates(there_and_back, seed):
    function, start = there_and_back
    x = start + np.random.default_rng(seed).normal(size=len(start))
    np.testing.assert_allclose(function(x), x, atol=1e-7)
