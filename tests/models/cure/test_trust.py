"""The free tail, the note that follows from it, grids of models, and their cautious average."""

import pickle
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxcure as jc
from jaxcure.api import record_of
from jaxcure.models import definition_of
from jaxcure.predict.checks import tail_scores, tail_start
from jaxcure.predict.checks._free_tail import Spells, free_tails
from jaxcure.results import cautious_weights
from tests.helpers import at_values
from tests.oracle import Z

MIXTURE = jc.CureModel("Surv(t, e) ~ 1", "bernoulli", "weibull")


def trial(latency, rows=500, follow_up=8, cured=0.3):
    rng = np.random.default_rng(0)
    time = np.where(rng.random(rows) < cured, np.inf, latency.rvs(rows, random_state=rng))
    end = rng.uniform(follow_up / 2, follow_up, rows)
    return pd.DataFrame({"t": np.minimum(time, end), "e": time < end})


HEAVY, LIGHT = trial(stats.fisk(1.1), 1000), trial(stats.weibull_min(1.5), follow_up=12)


def test_the_free_tail_is_the_posterior_of_its_model_under_every_design():
    """Against importance draws from the prior, with SciPy's law."""
    rng, start, data = np.random.default_rng(1), 1.0, trial(stats.expon(0, 2), 60)
    is_interval = data["e"] & (data["t"] > start) & (np.arange(60) % 2 == 0)
    data = data.assign(right=np.where(data["e"], data["t"] + is_interval, np.inf), h=0.02, total=0.02, w=1.5)
    data["entry"] = data["t"] * rng.uniform(0, 0.6, 60)
    options = {"weights": "w", "background_hazard": "h", "background_cumulative_hazard": "total"}
    model = jc.CureModel("Interval(entry, t, right) ~ 1", weight_kind="frequency", **options)
    problem = definition_of(model).problem(data)
    tails = free_tails(Spells.of(problem), start, np.inf, 4000, rng)

    late, size = data[data["t"] > start], 60_000
    gap = np.median((late["t"] + late["right"])[late["e"]]) / 2 - start
    law = stats.genpareto(rng.uniform(-0.5, 1.5, (size, 1)), start, gap * np.exp(rng.uniform(-2, 4, (size, 1))))
    total = rng.standard_exponential((size, 1))
    entry, left, right = (total * law.cdf(late[name]) for name in ("entry", "t", "right"))
    with_event = np.where(is_interval[late.index], -np.expm1(left - right - 0.02), total * law.pdf(late["t"]) + 0.02)
    weights = special.softmax(1.5 * (entry - left + np.log(with_event) * late["e"].to_numpy()).sum(1))
    for time in (start, 6.0):
        ours, theirs = np.exp(-tails.between(time, np.inf)), np.exp(-total * law.sf(time))[:, 0]
        assert abs(ours.mean() - weights @ theirs) < Z * ours.std() * np.sqrt(1 / 4000 + weights @ weights)


def test_a_light_tail_on_heavy_tailed_data_misses_and_says_so():
    fit = MIXTURE.fit(HEAVY, progress=False)
    assert fit.cure_fraction(average=True)["hpd_low"].item() > 0.3
    assert "cure fraction" in fit.notes[0] and "jaxcure.average(jaxcure.fit_grid" in fit.notes[0]


@pytest.mark.parametrize("cure_time", [None, 8])
def test_a_cure_time_that_is_given_is_taken_as_known(cure_time):
    fit = jc.CureModel("Surv(t, e) ~ 1", "bernoulli", "loglogistic", cure_time=cure_time).fit(HEAVY, progress=False)
    assert any("cure fraction" in note for note in fit.notes) == (cure_time is None)


def test_a_heavy_tail_on_a_clear_plateau_misses_and_says_so():
    priors = {"sigma": 3.0, "alpha": 0.0}
    fit = jc.CureModel("Surv(t, e) ~ 1", "bernoulli", "lognormal", priors=priors).fit(LIGHT, progress=False)
    assert fit.cure_fraction(average=True)["hpd_high"].item() < 0.3
    assert fit.notes[0].startswith("The cure fraction rests on the latency's tail")


@pytest.mark.parametrize("times", [[1.0], [2.0, 2.0, 2.0], [1e-6, 1e6]])
def test_the_note_copes_with_hardly_any_events(times):
    data = {"t": [*times, 1.5, 3, 4], "e": [True] * len(times) + [False] * 3}
    assert not any("nan" in note for note in MIXTURE.fit(data, progress=False).notes)


def test_tail_scores_are_conditional_on_reaching_the_tail():
    data = LIGHT.assign(entry=LIGHT["t"] / 2, w=2)
    model = jc.CureModel("Surv(entry, t, e) ~ 1", "bernoulli", "weibull", weights="w")
    record = record_of(at_values(model, {"beta": 0.0, "alpha": 0.0, "sigma": 0.5}, data))
    start, law = tail_start(record), stats.weibull_min(2)
    late = data[data["t"] > start]
    assert 2 * late["e"].sum() == pytest.approx(1.5 * np.sqrt(2 * data["e"].sum()), abs=2)
    own = np.where(late["e"], law.pdf(late["t"]), 1 + law.sf(late["t"])) / (1 + law.sf(np.fmax(late["entry"], start)))
    np.testing.assert_allclose(tail_scores(record, start), 2 * np.log(own), atol=1e-9)


@given(copies=st.integers(1, 12), seed=st.integers(0, 99))
def test_like_tails_share_a_vote_and_one_that_is_ruled_out_has_none(copies, seed):
    noise = np.random.default_rng(seed).normal(0, 0.01, 200)
    scores = np.column_stack([noise] * copies + [noise - 0.01, noise - 0.05])  # they fall short by 2 and by 10
    weights = cautious_weights(scores, noise[:, None] + [*[0.5] * copies, 0.2, 0.8])
    np.testing.assert_allclose(weights, [*[0.5 / copies] * copies, 0.5, 0], atol=1e-12)


def test_a_large_gap_that_one_row_makes_rules_nothing_out():
    assert cautious_weights(np.column_stack([np.zeros(50), -6 * np.eye(50)[0]])).tolist() == [0.5, 0.5]


@pytest.mark.long
def test_the_cautious_average_covers_a_heavy_tail_and_stays_narrow_on_a_plateau(tmp_path):
    def interval(source):
        return source.cure_fraction(average=True).iloc[0][["hpd_low", "hpd_high"]].to_numpy(float)

    latencies = ["weibull", "lognormal", "open_spline"]
    heavy, light = (jc.fit_grid("Surv(t, e) ~ 1", data, latency=latencies, progress=False) for data in (HEAVY, LIGHT))
    jc.average(heavy, method="cautious").save(tmp_path / "mixed.nc")
    low, high = interval(mixed := jc.load(tmp_path / "mixed.nc"))
    assert low < 0.3 < high and "cautious" in repr(mixed)
    assert np.diff(interval(jc.average(light, method="cautious"))) < 1.3 * np.diff(interval(light["bernoulli weibull"]))
    assert list(pickle.loads(pickle.dumps(light))) == [f"bernoulli {name}" for name in latencies]


def test_regressions_are_ruled_out_by_all_their_rows(count_fit):
    rival = jc.GLM("numbids ~ whtknght + bidprem", "poisson", priors={"beta": dist.Normal(-1, 0.01)})
    fits = {"a": count_fit, "b": count_fit, "wrong": rival.fit(count_fit.data, progress=False)}
    assert jc.average(fits, method="cautious").weights.tolist() == [0.5, 0.5, 0]
    with pytest.raises(ValueError, match="not both"):
        jc.average(fits, weights=[1, 0, 0], method="cautious")
    with pytest.raises(ValueError, match="Did you mean 'cautious'"):
        jc.average(fits, method="caution")


def test_each_model_of_a_grid_takes_its_own_options_and_one_that_fails_leaves_the_others(tmp_path):
    data = LIGHT.assign(x=np.where(np.arange(500) == 7, np.nan, np.arange(500) % 2))
    options = {"priors": {"sigma": 0.7, "cure_fraction": dist.Beta(2, 2)}, "dropna": True, "seed": 3, "progress": False}
    with warnings.catch_warnings(record=True, action="always") as seen:
        grid = ["bernoulli", "none"], ["weibull", "exponential"]
        fits = jc.fit_grid("Surv(t, e) ~ x", data, *grid, checkpoint=tmp_path / "grid.ckpt", **options)
    assert list(fits) == ["bernoulli weibull", "bernoulli exponential"] and len(list(tmp_path.iterdir())) == 2
    assert "has no cure" in fits.errors["none weibull"] and "none weibull" not in fits
    assert sum("dropped" in str(warning.message) for warning in seen) == 1
    alone = jc.CureModel("Surv(t, e) ~ x", "bernoulli", "weibull", priors=options.pop("priors")).fit(data, **options)
    pd.testing.assert_frame_equal(fits["bernoulli weibull"].summary(), alone.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"latency": ["weibul"]}, "Did you mean 'weibull'"),
        ({"count": []}, "count is empty"),
        ({"drawz": 10}, "Did you mean 'draws'"),
        ({"location": "~ age"}, "age"),
        ({"latency": "weibull", "dispersion": "~ t"}, "has no dispersion"),
    ],
)
def test_a_mistake_in_all_of_a_grid_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jc.fit_grid("Surv(t, e) ~ 1", LIGHT, progress=False, **options)


def test_an_open_spline_with_no_steps_is_an_exponential_that_never_ends():
    model = jc.CureModel("Surv(t, e) ~ 1", "bernoulli", "open_spline")
    fit = at_values(model, {"beta": 0.0, "alpha": np.log(20), "steps": np.zeros(7)}, LIGHT)
    times = np.array([1.0, 50])
    np.testing.assert_allclose(fit.survival(times=times, average=True)["mean"], (1 + np.exp(-times / 20)) / 2)


def test_a_few_slow_relapses_do_not_pass_for_cure():
    rng = np.random.default_rng(0)
    time = np.where(rng.random(3000) < 0.4, np.inf, rng.exponential(np.where(rng.random(3000) < 0.8, 0.7, 8)))
    data = {"t": np.minimum(time, 8), "e": time < 8}
    fits = jc.fit_grid("Surv(t, e) ~ 1", data, latency=["lognormal", "open_spline"], progress=False)
    lowest = {name: fit.cure_fraction(average=True)["hpd_low"].item() for name, fit in fits.items()}
    assert lowest["bernoulli open_spline"] < 0.4 < lowest["bernoulli lognormal"]
    assert "cure fraction" in fits["bernoulli lognormal"].notes[0]
