import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import AalenJohansenFitter, KaplanMeierFitter

import jaxcure as jc
from jaxcure.data import Times, ends_of_follow_up, kaplan_meier
from jaxcure.models import definition_of
from jaxcure.models.cure import observed_spells
from tests.helpers import at_values
from tests.oracle import Z


def causes(count, longest=4.0, seed=0):
    """Fine and Gray's design: the cumulative incidence is 1 - (1 - 0.4 (1 - exp(-t))) ** exp(0.6 x)."""
    rng, x = np.random.default_rng(seed), np.arange(count) % 2
    share = (1 - rng.random(count) ** np.exp(-0.6 * x)) / 0.4
    first = np.where(share < 1, -np.log1p(-share * (share < 1)), rng.exponential(np.exp(-x)))
    end = rng.random(count) * (longest(x) if callable(longest) else longest)
    return pd.DataFrame(
        {"x": x, "t": np.minimum(first, end), "status": np.where(end < first, 0, 2 - (share < 1)), "end": end}
    )


def model(count="poisson", latency="exponential", **options):
    return jc.CureModel("Surv(t, status == 1) ~ x", count, latency, **{"competing": "status == 2"} | options)


DATA, PARAMS = causes(400), {"beta": [-0.7, 0.6], "alpha": 0.1}


def test_a_competing_event_counts_as_censored_when_follow_up_would_have_ended():
    def log_survival(t, x):
        return np.exp(-0.7 + 0.6 * x) * np.expm1(-t * np.exp(-0.1))

    found, is_other = model().log_likelihood(PARAMS, DATA), (DATA.status == 2).to_numpy()
    np.testing.assert_allclose(found[~is_other], model(competing=None).log_likelihood(PARAMS, DATA)[~is_other])
    curve = KaplanMeierFitter().fit(DATA.t, DATA.status == 0).survival_function_.iloc[:, 0]
    chances = -np.diff(np.append(1, np.append(curve.to_numpy()[:-1], 0)))  # what is left lies at the last time
    exact = [
        np.average(log_survival(curve.index, x), weights=chances * (curve.index >= t))
        for t, x in DATA[["t", "x"]][is_other].to_numpy()
    ]
    # Four even nodes miss a monotone function's mean by at most a quarter of its range, and the rows' errors cancel.
    assert np.abs(found[is_other] - exact).max() < np.exp(-0.1) / 4 and abs(np.mean(found[is_other] - exact)) < 0.003
    shuffled = DATA.sample(frac=1, random_state=0)
    np.testing.assert_allclose(model().log_likelihood(PARAMS, shuffled), found[shuffled.index])


def test_the_datas_own_curve_is_aalen_and_johansens():
    times = np.array([0.2, 0.5, 1, 2])
    ours = 1 - kaplan_meier(*observed_spells(definition_of(model()).problem(DATA), np.arange(400))).at(times)
    theirs = AalenJohansenFitter(calculate_variance=False).fit(DATA.t, DATA.status, 1).predict(times)
    np.testing.assert_allclose(ours, theirs, atol=0.002)


@given(st.integers(0, 1000), st.integers(1, 80))
def test_follow_up_ends_at_or_after_the_competing_event_and_within_the_data(seed, count):
    rng = np.random.default_rng(seed)
    time, status = rng.integers(0, 6, count).astype(float), rng.integers(0, 3, count)
    times = Times(np.zeros(count), time, np.where(status == 1, time, np.inf))
    ends, _ = ends_of_follow_up(
        times, status == 2, rng.integers(1, 30, count).astype(float), pd.DataFrame({"x": rng.random(count)})
    )
    assert (ends >= time).all() and (ends <= time.max()).all() and (ends == time)[:, status != 2].all()


@pytest.mark.long
@pytest.mark.parametrize("longest", [3.0, lambda x: 4 - 3.2 * x], ids=["even", "uneven"])
def test_it_finds_what_known_ends_of_follow_up_would(longest, tmp_path):
    """Taking the competing events for known cures, or one law of censoring for all, would each be far off."""
    data = causes(6000, longest)
    fit = model(latency="spline").fit(data, progress=False)
    whole = data.assign(t=data.t.where(data.status != 2, data.end))
    known = model(latency="spline", competing=None).fit(whole, progress=False).summary().loc["beta[x]"]
    fit.save(tmp_path / "fit.nc")
    fit = jc.load(tmp_path / "fit.nc")
    ours, free = fit.summary().loc["beta[x]"], fit.survival({"x": [0, 1]}, 0.7)
    assert (
        fit.converged
        and abs(ours["mean"] - known["mean"]) < 0.6 * known["sd"]
        and abs(ours["mean"] - 0.6) < Z * ours["sd"]
    )
    assert (abs(free["mean"] - (1 + 0.4 * np.expm1(-0.7)) ** np.exp([0, 0.6])) < Z * free["sd"]).all()
    assert fit.ratios()["kind"].item() == "subdistribution hazard ratio"
    assert ("groups" in repr(fit)) == callable(longest)


@pytest.mark.long
@pytest.mark.parametrize(
    ("count", "latency"),
    [("compoisson", "loggev"), ("bernoulli", "spline"), ("negbin", "gengamma"), ("none", "gompertz")],
)
def test_any_count_and_latency(count, latency):
    data = DATA.assign(t=DATA.t.round(1) + 0.1 * (DATA.status == 1))  # ties, and a competing event at time 0
    own = jc.CureModel("Surv(t, status == 1) ~ 1", count, latency, competing="status == 2")
    fit, density = own.fit(data, progress=False), own.log_density(data)
    risk, observed = fit.survival(times=2, average=True).iloc[0], fit.validate(data, 2)["observed"].item()
    assert fit.converged and abs(1 - risk["mean"] - observed) < 1.5 * risk["sd"]
    assert all(np.isfinite(slope).all() for slope in jax.tree.leaves(jax.grad(density)(density.initial_position)))


def test_codings_of_the_causes():
    want, words = (
        model().log_likelihood(PARAMS, DATA),
        DATA.assign(how=np.array(["alive", "relapse", "died"])[DATA.status]),
    )
    for event, other, data in [
        ("how == 'relapse'", "how == 'died'", words),
        ("relapse", "died", DATA.assign(relapse=DATA.status == 1, died=np.where(DATA.status == 2, "yes", "no"))),
        ("status == 1", "status %in% c(2, 3)", DATA.assign(status=DATA.status + (DATA.status == 2) * DATA.x)),
    ]:
        np.testing.assert_allclose(
            jc.CureModel(f"Surv(t, {event}) ~ x", "poisson", "exponential", competing=other).log_likelihood(
                PARAMS, data
            ),
            want,
        )
    with pytest.raises(ValueError, match=r"also holds 0, 3.*%in%"):
        model().fit(DATA.assign(status=DATA.status + (DATA.status == 2) * DATA.x))
    with pytest.raises(ValueError, match="both the event and the competing event"):
        model(competing="status > 0").fit(DATA)


def test_what_a_cumulative_incidence_cannot_answer_is_refused():
    fit, table = at_values(model(), PARAMS, DATA), jc.LifeTable({"age": [0], "rate": [0.01]})
    for call, message in [
        (lambda: fit.survival(times=2, given=1), "start="),
        (lambda: fit.cure_probability(times=2), "start="),
        (lambda: jc.multistate({("well", "ill"): fit}), "without competing="),
        (lambda: fit.with_life_table(table, time_unit="years"), "no life table"),
        (lambda: model().simulate(PARAMS, DATA), "cannot simulate"),
        (lambda: model(life_table=table), "no life table"),
        (lambda: jc.CureModel("Surv(a, t, e) ~ 1", competing="d"), "no delayed entry"),
        (lambda: jc.compare({"a": fit, "b": at_values(model(competing=None), PARAMS, DATA)}), "different data"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
