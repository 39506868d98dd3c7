"""Waning, against quadrature of the two arms' own hazards."""

from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxcure as jc
from jaxcure import _plan
from tests.helpers import at_values, with_draws

ROWS = pd.DataFrame({"t": [1.0, 4, 2, 3], "e": 1, "x": [0, 1, 1, 0], "z": [0, 1, -1, 0.5], "age": [60, 70, 50, 64]})
TABLE = jc.LifeTable(pd.DataFrame({"age": [0, 65], "rate": [0.02, 0.1]}))
TREATED = {"x": [1], "age": [60]}


def mixture(shape=0.5, **options):
    """A fit with one draw, and each arm's survival and hazard."""
    model = jc.CureModel("Surv(t, e) ~ x", "bernoulli", "weibull", location="~ x", time_unit="years", **options)
    fit = at_values(model, {"beta": [1, -1.5], "alpha": [0.5, 0.7], "sigma": 1 / shape}, ROWS)
    laws = [(special.expit(1 - 1.5 * x), stats.weibull_min(shape, scale=np.exp(0.5 + 0.7 * x))) for x in (0, 1)]

    def survival(x, t):
        return 1 - laws[x][0] * laws[x][1].cdf(t)

    return fit, survival, lambda x, t: laws[x][0] * laws[x][1].pdf(t) / survival(x, t)


def waned(survival, hazard, start, end):
    def blend(t):
        w = (end - t) / (end - start)
        return hazard(1, t) ** w * hazard(0, t) ** (1 - w)

    def curve(t):
        roots = np.sqrt([start, np.clip(t, start, end)])
        during = integrate.fixed_quad(lambda v: 2 * v * blend(v**2), *roots, n=60)[0] if roots[1] > roots[0] else 0
        return survival(1, min(t, start)) * np.exp(-during) * survival(0, max(t, end)) / survival(0, end)

    return cache(curve), blend


@pytest.mark.parametrize(("shape", "start", "end"), [(0.5, 0, 3), (0.5, 1, 6), (4, 1, 3), (2, 2, 2), (1, 0, 0)])
def test_every_prediction(shape, start, end):
    fit, survival, hazard = mixture(shape)
    (curve, blend), waning = waned(survival, hazard, start, end), jc.Waning({"x": 0}, start, end)

    def got(what, *points, **options):
        return getattr(fit, what)(TREATED, *points, waning=waning, **options)["mean"].to_numpy()

    times, cured = np.array([0, 0.01, 0.7, 1, 1.9, 2.6, 3, 8]), curve(np.inf)
    alive = np.array(list(map(curve, times)))
    np.testing.assert_allclose(got("survival", times), alive, rtol=2e-6)
    np.testing.assert_allclose(got("survival", times[2:], given=0.7), alive[2:] / alive[2], rtol=2e-6)
    np.testing.assert_allclose(got("cure_fraction"), cured, rtol=2e-6)
    np.testing.assert_allclose(got("cure_probability", times), cured / alive, rtol=2e-6)
    np.testing.assert_allclose(got("uncured_survival", times), (alive - cured) / (1 - cured), atol=2e-6)
    np.testing.assert_allclose(got("time_quantile", 1 - alive[4]), 1.9, rtol=1e-5)
    wanted = [hazard(1, t) if t <= start else blend(t) if t < end else hazard(0, t) for t in times[1:]]
    np.testing.assert_allclose(got("hazard", times[1:]), wanted, rtol=1e-9)
    edges = np.unique([0, 0.5, start, end, 10]) ** 0.5
    areas = [
        integrate.fixed_quad(lambda roots: [2 * v * curve(v**2) * 1.04 ** -(v**2) for v in roots], *own, n=30)[0]
        for own in pairwise(edges)
    ]
    assert got("restricted_mean", 10, discount=0.04) == pytest.approx(sum(areas), rel=1e-5)
    later = sum(areas[np.searchsorted(edges, 0.5**0.5) :]) * 1.04**0.5 / curve(0.5)
    assert got("restricted_mean", 10, discount=0.04, given=0.5) == pytest.approx(later, rel=1e-5)


def test_a_life_table_is_added_after_the_excess_hazard_has_waned():
    fit, survival, hazard = mixture(life_table=TABLE)
    (curve, blend), options = waned(survival, hazard, 1, 6), {"waning": jc.Waning({"x": 0}, 1, 6), "all_cause": True}

    def alive(t):
        return curve(t) * np.exp(-0.02 * t - 0.08 * max(t - 5, 0))

    assert fit.survival(TREATED, 7, **options)["mean"].item() == pytest.approx(alive(7), rel=1e-6)
    assert fit.hazard(TREATED, 5.5, **options)["mean"].item() == pytest.approx(blend(5.5) + 0.1)
    area = integrate.quad(alive, 0, 12, points=[1, 5, 6], epsabs=1e-6)[0]
    assert fit.restricted_mean(TREATED, 12, average=True, **options)["mean"].item() == pytest.approx(area, rel=1e-4)


@pytest.mark.parametrize(
    ("laws", "options", "params"),
    [
        (("poisson", "loggev"), {"location": "~ x"}, {"alpha": [0.3, 0.4], "sigma": 0.5, "xi": -0.6}),  # it ends at 3.1
        (
            ("poisson", "weibull"),
            {"hazard": "~ x:period(2.5)", "cure_time": 4},
            {"alpha": 1, "sigma": 1, "theta": [-1, 1]},
        ),
        (("poisson", "open_spline"), {"knots": [1, 3]}, {"alpha": 1, "steps": [1, -2, 1]}),
    ],
)
def test_hazards_that_end_or_jump(laws, options, params):
    fit = at_values(jc.CureModel("Surv(t, e) ~ x", *laws, **options), params | {"beta": [0.5, -1]}, ROWS)
    middles = 1 + (np.arange(400) + 0.5) / 100
    control, treated = fit.hazard({"x": [0, 1]}, middles, draws=True)[0, 0]
    w = (5 - middles) / 4
    rises = np.cumsum(treated**w * control ** (1 - w))[99::100] / 100
    curve = fit.survival(TREATED, [1, 2, 3, 4, 5], waning=jc.Waning({"x": 0}, 1, 5))["mean"].to_numpy()
    np.testing.assert_allclose(curve[1:] / curve[0], np.exp(-rises), rtol=2e-4)


def test_nobody_outlasts_a_reference_that_has_nobody_left():
    model = jc.CureModel("Surv(t, e) ~ 1", "none", "loggev", location="~ x")
    fit = at_values(model, {"alpha": [0.3, 2], "sigma": 0.5, "xi": -0.6}, ROWS)
    for end in (2, 5):
        curve = fit.survival(TREATED, [1.5, 4, 6], waning=jc.Waning({"x": 0}, 1, end))["mean"].tolist()
        assert curve[0] > 0.9 and curve[1:] == [0, 0]


@given(st.floats(0, 5), st.floats(0, 5), st.floats(0.3, 6))
def test_a_waned_curve_falls_and_the_reference_is_unchanged(start, length, shape):
    fit, times = mixture(shape)[0], np.linspace(0, 12, 25)
    plain = fit.survival({"x": [0, 1]}, times, draws=True)[0, 0]
    own = fit.survival({"x": [0, 1]}, times, draws=True, waning=jc.Waning({"x": 0}, start, start + length))[0, 0]
    np.testing.assert_allclose(own[0], plain[0], rtol=1e-5)
    np.testing.assert_allclose(own[1, times <= start], plain[1, times <= start])
    assert (np.diff(own) <= 1e-6).all()


@pytest.mark.parametrize("effects", ["fitted", "new", "average"])
def test_averages_are_of_the_rows_waned_curves_in_blocks_of_any_size(effects, monkeypatch):
    rng, data = np.random.default_rng(0), ROWS.assign(g=["a", "b", "a", "b"])
    draws = {"beta": (3,), "alpha": (1,), "sd_g": (), "u_g": (2,)}
    model = jc.CureModel("Surv(t, e) ~ x + z + (1 | g)", "poisson", "exponential")
    fit = with_draws(model, data, **{name: rng.random((7, *shape)) for name, shape in draws.items()})
    options = {"waning": jc.Waning({"x": 0}, 1, 1), "effects": effects, "draws": True}
    each = fit.survival(data, [1, 4], **options)
    monkeypatch.setattr(_plan.Plan, "curve_tiling", lambda *_, **__: _plan.Tiling(2, 1, 4, 3))
    np.testing.assert_allclose(fit.survival(data, [1, 4], average=True, **options)[:, :, 0], each.mean(2))
    np.testing.assert_allclose(each[..., 0], fit.survival(data, 1, effects=effects, draws=True)[..., 0])
    if effects != "average":
        control = fit.survival(data.assign(x=0), [1, 4], effects=effects, draws=True)
        np.testing.assert_allclose(each[..., 1] / each[..., 0], control[..., 1] / control[..., 0])


def test_a_path_wanes_into_the_reference():
    episodes = pd.DataFrame({"id": [1, 1, 2], "a": [0, 1, 0], "t": [1, 4, 2], "e": [0, 1, 1], "x": [0, 1, 0]})
    model = jc.CureModel("Surv(a, t, e) ~ 1", "none", "exponential", hazard="~ x", id="id")
    fit = at_values(model, {"alpha": 0, "theta": -1}, episodes)
    curves = fit.survival(None, 5, waning=jc.Waning({"x": 0}, 2, 4))["mean"]
    np.testing.assert_allclose(-np.log(curves), [1 + np.exp(-1) + 2 * (1 - np.exp(-1)) + 1, 5])


@pytest.mark.filterwarnings("ignore::jaxcure.ConvergenceWarning")
def test_an_average_and_states_wane():
    fit, survival, hazard = mixture()
    curve, waning = waned(survival, hazard, 1, 6)[0], jc.Waning({"x": "0"}, 1, 6)
    plain = at_values(jc.CureModel("Surv(t, e) ~ 1", "none", "exponential"), {"alpha": 2}, ROWS)
    for weights, expected in (([1, 0], curve(4)), ([0, 1], np.exp(-4 / np.e**2))):
        mixed = jc.average({"arms": fit, "plain": plain}, weights=weights)
        assert mixed.survival(TREATED, 4, waning=waning)["mean"].item() == pytest.approx(expected, rel=1e-5)
    other = at_values(plain.model, {"alpha": 2}, ROWS.assign(e=0))
    states = jc.multistate({("well", "ill"): fit, ("well", "dead"): other})
    well = states.occupancy(TREATED, 4, state="well", waning=waning)["mean"].item()
    assert well == pytest.approx(curve(4) * np.exp(-4 / np.e**2), rel=1e-5)
    with pytest.raises(ValueError, match="its own clock"):
        jc.multistate({("well", "ill"): plain, ("ill", "dead"): fit}, "reset").occupancy(TREATED, 4, waning=waning)


def test_times_may_be_durations():
    data = ROWS.assign(t=pd.to_timedelta(ROWS["t"], "D"))
    fit = at_values(jc.CureModel("Surv(t, e) ~ x", "poisson", "exponential"), {"beta": [0, 1], "alpha": 1}, data)
    by_days, by_hours = (
        fit.survival(TREATED, 4, waning=jc.Waning({"x": 0}, *times))
        for times in ([1, 2], pd.to_timedelta([24, 48], "h"))
    )
    pd.testing.assert_frame_equal(by_days, by_hours)


def test_bad_waning_is_refused():
    fit = mixture(life_table=TABLE)[0]
    for call, words in [
        (lambda: jc.Waning({"x": 0}, 3, 2), "start <= end"),
        (lambda: jc.Waning({"x": 0}, -1, 2), "start <= end"),
        (lambda: jc.Waning({"x": 0}, 1, np.inf), "finite"),
        (lambda: jc.Waning({"x": 0}, 1, pd.Timedelta(days=2)), "finite times"),
        (lambda: jc.Waning({}, 1, 2), "reference must"),
        (lambda: jc.Waning({"x": (1, 0)}, 1, 2), "reference must"),
        (lambda: fit.survival(waning=(1, 2)), "jaxcure.Waning"),
        (lambda: fit.survival(waning=jc.Waning({"age": 50}, 1, 2), all_cause=True), "'age', which is not a covariate"),
        (lambda: fit.survival(waning=jc.Waning({"x": "placebo"}, 1, 2)), "placebo"),
        (lambda: fit.latent_count(waning=jc.Waning({"x": 0}, 1, 2)), "not for latent_count"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
