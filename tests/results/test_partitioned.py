"""Partitioned survival, against exponential curves and counts."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import jaxcure as jc
from jaxcure.cli import main
from jaxcure.data import Times
from jaxcure.predict.states._same_patients import _matched
from tests.helpers import at_values, with_draws
from tests.oracle import Z

pytestmark = pytest.mark.filterwarnings("ignore::jaxcure.ConvergenceWarning")  # these fits have made-up draws
ROWS = pd.DataFrame({"t": [1.0, 4], "e": 1, "x": [0, 1], "age": [60, 70]})


def constant(*rates, data=ROWS, **options):
    model = jc.CureModel("Surv(t, e) ~ 1", "none", "exponential", **options)
    return with_draws(model, data, alpha=-np.log(rates)[:, None])


def test_states_lie_between_the_curves():
    with warnings.catch_warnings():
        warnings.simplefilter("error", jc.DataWarning)
        states, times = jc.partitioned(constant(0.5), constant(0.2)), np.array([3, 0, 0.5])
        table = states.occupancy(ROWS[:1], times)
    free, alive = np.exp(-0.5 * times), np.exp(-0.2 * times)
    assert list(table["state"][:3]) == states.states == ["free", "progressed", "dead"]
    np.testing.assert_allclose(table["mean"], np.transpose([free, alive - free, 1 - alive]).ravel(), atol=1e-12)
    free, alive = (-np.expm1(-20 * rate) / rate for rate in np.log(1.035) + np.array([0.5, 0.2]))
    years = states.time_in(
        times=20, utilities={"free": 0.8, "progressed": 0.5}, discount=0.035, time_unit="years", average=True
    )
    assert years["mean"].item() == pytest.approx(0.8 * free + 0.5 * (alive - free), rel=2e-4)
    assert "cross in 0% of the draws" in repr(states)


def test_each_row_is_cut_before_the_average():
    model = jc.CureModel("Surv(t, e) ~ x", "bernoulli", "exponential")
    free, overall = at_values(model, {"beta": [0, 20], "alpha": -1}, ROWS), constant(0.3)
    states = jc.partitioned(free, overall)

    def progressed(t):
        own = np.array([0.5, 0]) + np.array([0.5, 1]) * np.exp(-np.e * t)
        return np.maximum(np.exp(-0.3 * t) - own, 0).mean()

    with pytest.warns(jc.DataWarning, match="cross in 50% of the draws, up to time 10"):
        assert states.occupancy(times=10, state="progressed", average=True)["mean"].item() == pytest.approx(
            progressed(10)
        )
    time = states.time_in(times=10, state="progressed", average=True)["mean"].item()
    assert time == pytest.approx(integrate.quad(progressed, 0, 10, limit=200)[0], rel=2e-4)


def test_draws_of_other_patients_are_paired_at_random_and_crossings_are_counted():
    rates = np.linspace(0.1, 0.9, 1000)
    with pytest.warns(jc.DataWarning, match="cross in [45].%") as seen:
        states = jc.partitioned(constant(*rates), constant(*rates, data=pd.concat([ROWS] * 3)))
    assert "other patients" in repr(states) and "other patients" in str(seen.pop(jc.DataWarning).message)
    with pytest.warns(jc.DataWarning) as seen:
        shares = states.occupancy(ROWS[:1], 2, draws=True)[0, :, 0, 0]
    is_cut = shares[:, 1] == 0
    assert shares.min() >= 0 and shares.sum(1) == pytest.approx(1) and abs(is_cut.mean() - 0.5) < Z * 0.5 / 1000**0.5
    assert int(str(seen[-1].message).split("%")[0][-2:]) == pytest.approx(100 * is_cut.mean(), abs=1.5)
    with pytest.warns(jc.DataWarning, match="100% .* other latencies"):
        jc.partitioned(constant(0.2), constant(0.5))


def test_both_curves_may_have_a_life_table():
    table = jc.LifeTable(pd.DataFrame({"age": [0], "rate": [0.1]}))
    states = jc.partitioned(
        constant(0.5, life_table=table, time_unit="years"), constant(0.2, life_table=table, time_unit="years")
    )
    for options, others in (({}, 0.1), ({"all_cause": False}, 0)):
        shares = states.occupancy(ROWS[:1], 1, **options)["mean"]
        np.testing.assert_allclose(shares.cumsum(), [np.exp(-0.5 - others), np.exp(-0.2 - others), 1])


def test_the_plot_has_the_two_kaplan_meier_curves():
    free, overall = (pd.DataFrame({"t": times, "e": [1, 1, 1, 0]}) for times in ([1, 2, 3, 6], [2, 5, 5, 6]))
    figure = jc.partitioned(constant(0.5, data=free), constant(0.2, data=overall)).plot_occupancy()
    steps = [line for line in figure.axes[0].lines if line.get_drawstyle() == "steps-post"]
    assert [np.interp(4, *line.get_data()) for line in steps] == pytest.approx([0.25, 0.5, 0.25])
    assert figure.legends[0].get_texts()[-1].get_text() == "Kaplan–Meier"


@pytest.mark.long
def test_saved_pickled_and_on_the_command_line(mixture_fit, melanoma, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    free = mixture_fit.model.fit(melanoma.assign(years=melanoma["years"] / 2), progress=False)
    mixed = jc.average({"a": mixture_fit, "b": mixture_fit}, weights=[0.5, 0.5])
    free.save("free.nc"), mixed.save("overall.nc")
    assert main(["partitioned", "free.nc", "overall.nc", "--out", "states.nc"]) == 0
    assert "The curves cross in" in capsys.readouterr().out
    new, states = pd.DataFrame({"ulcer": [1], "thickness": 2.0}), jc.partitioned(free, mixed)
    expected = states.time_in(new, 10, utilities={"free": 0.8, "progressed": 0.5})
    for copy in (jc.load("states.nc"), pickle.loads(pickle.dumps(states))):
        assert list(copy.fits) == ["progression_free", "overall"]
        pd.testing.assert_frame_equal(copy.time_in(new, 10, utilities={"free": 0.8, "progressed": 0.5}), expected)
    new.to_csv("new.csv")
    utilities = ["--utility", "free=0.8", "--utility", "progressed=0.5"]
    assert main(["predict", "states.nc", "new.csv", "--what", "time_in", "--times", "10", *utilities]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(capsys.readouterr().out)), expected)


def test_fits_that_do_not_go_together_are_refused(count_fit):
    with pytest.raises(ValueError, match="overall needs the fit of a CureModel"):
        jc.partitioned(constant(0.5), count_fit)
    with pytest.raises(ValueError, match="in months and in years"):
        jc.partitioned(constant(0.5, time_unit="months"), constant(0.2, time_unit="years"))
    with pytest.raises(ValueError, match="units of time may differ"):
        jc.partitioned(constant(0.5), constant(0.2, data=ROWS.assign(t=12 * ROWS.t)))
    with pytest.raises(ValueError, match="progression-free survival first"):
        jc.partitioned(constant(0.2, data=ROWS.assign(t=2 * ROWS.t)), constant(0.5))


def patients(count=600):
    """Death has one hazard before and after progression, so both times are exponential. Nobody is censored."""
    rng = np.random.default_rng(0)
    death = rng.exponential(3, count)
    return pd.DataFrame({"free": np.minimum(rng.exponential(6, count), death), "overall": death, "e": 1})


def exponential(time, data, **options):
    return jc.CureModel(f"Surv({time}, e) ~ 1", "none", "exponential", **options).fit(data, progress=False)


def mean_times(free, overall):
    states = jc.partitioned(free, overall)
    times = states.time_in({"e": [1]}, 300, draws=True).reshape(-1, 3)
    return states, times[:, 0], times[:, 0] + times[:, 1]


@pytest.mark.parametrize(("rows", "slack"), [("in order", 0.03), ("sorted", 0.1), ("shuffled", 0.1)])
def test_two_means_are_as_correlated_as_the_patients_times(rows, slack):
    """Each posterior mean is a sample mean. Without their pairs, the rows give the correlation only roughly."""
    data = patients()
    first, second = {
        "in order": (data, data),
        "sorted": (data.sort_values("free"), data.sort_values("overall")),
        "shuffled": (data, data.sample(frac=1, random_state=0)),
    }[rows]
    fits = exponential("free", first), exponential("overall", second)
    states, free, alive = mean_times(*fits)
    assert np.corrcoef(free, alive)[0, 1] == pytest.approx(data["free"].corr(data["overall"]), abs=slack)
    assert ("row by row" in repr(states)) == (rows == "in order")
    for draws, fit in zip((free, alive), fits, strict=True):  # each keeps its posterior
        np.testing.assert_allclose(np.sort(draws), np.sort(np.exp(fit.idata.posterior["alpha"]), None), rtol=1e-3)


def test_rows_that_stand_for_several_patients_are_paired_as_those():
    data = patients().assign(w=np.where(np.arange(600) < 60, 30, 1))
    _, free, alive = mean_times(*(exponential(time, data, weights="w") for time in ("free", "overall")))
    every = data.loc[data.index.repeat(data["w"])]
    assert np.corrcoef(free, alive)[0, 1] == pytest.approx(every["free"].corr(every["overall"]), abs=0.03)


def test_each_arm_has_its_own_correlation():
    """In one arm everyone dies as they progress, and in the other the two times have nothing to do with each other."""
    rng, arm = np.random.default_rng(0), np.arange(800) % 2
    free = rng.exponential(np.where(arm, 0.01, 2))
    data = pd.DataFrame({"free": free, "overall": np.where(arm, free + rng.exponential(3, 800), 2 * free), "arm": arm})
    models = (jc.CureModel(f"Surv({t}, e) ~ 1", "none", "exponential", location="~ arm") for t in ("free", "overall"))
    states = jc.partitioned(*(model.fit(data.assign(e=1), progress=False) for model in models))
    times = states.time_in({"arm": [0, 1]}, 300, draws=True).reshape(-1, 2, 3)
    together, apart = (np.corrcoef(own[:, 0], own[:, 0] + own[:, 1])[0, 1] for own in times.swapaxes(0, 1))
    assert together > 0.97 and abs(apart - np.corrcoef(data[arm == 1][["free", "overall"]].T)[0, 1]) < 0.08


def test_of_two_averages_a_long_tail_goes_with_a_long_tail():
    def mixed(*rates):
        fits = {str(rate): constant(*rate * np.linspace(0.99, 1.01, 200)) for rate in rates}
        return jc.average(fits, weights=[0.5, 0.5])

    states = jc.partitioned(mixed(0.2, 0.5), mixed(0.4, 0.1))  # 0.2 would cross 0.4
    assert "cross in 0% of the draws" in repr(states)
    free = states.occupancy(ROWS[:1], 1, state="free")["mean"].item()
    assert free == pytest.approx(np.exp([-0.2, -0.5]).mean(), abs=1e-4)


@given(st.integers(0, 10**6), st.integers(1, 60))
def test_matched_rows_have_progression_first_if_the_patients_had(seed, count):
    rng = np.random.default_rng(seed)
    death, end = rng.exponential(3, count), rng.uniform(0, 6, count)
    free, overall = (
        Times(np.zeros(count), np.minimum(time, end), np.where(time < end, time, np.inf))
        for time in (np.minimum(rng.exponential(3, count), death), death)
    )
    overall = overall.of_rows(rng.permutation(count))
    pairs = _matched(free, overall, rng)
    assert (np.sort(pairs, 0) == np.arange(count)[:, None]).all()
    assert (free.left[pairs[:, 0]] <= overall.left[pairs[:, 1]]).all()
