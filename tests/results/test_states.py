"""Models of states, against quadrature, matrix exponentials and counts."""

import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.image import imread
from scipy import integrate, linalg, special, stats

import jaxcure as jc
from jaxcure.cli import main
from tests.helpers import at_values, with_draws
from tests.oracle import Z

pytestmark = pytest.mark.filterwarnings("ignore::jaxcure.ConvergenceWarning")  # most fits here have made-up draws
ROWS = pd.DataFrame({"a": [0, 0.5], "t": [1.0, 4], "e": 1, "x": [0, 1], "age": [60, 70]})
TABLE = jc.LifeTable(pd.DataFrame({"age": [0, 65], "rate": [0.02, 0.1]}))


_COHORTS = itertools.count()


def other_patients():
    """Rows with times of their own, so that a fit of them may be one way out of a state beside any other."""
    return ROWS.assign(t=ROWS.t + 1e-9 * next(_COHORTS))


def weibull(shape, scale, cured=0.0, **options):
    """A fit with one draw, in which x doubles the latency's hazard; and its survival and density at x = 0."""
    model = jc.CureModel("Surv(a, t, e) ~ 1", "bernoulli" if cured else "none", "weibull", hazard="~ x", **options)
    params = {"alpha": np.log(scale), "sigma": 1 / shape, "theta": np.log(2)}
    law = stats.weibull_min(shape, scale=scale)
    fit = at_values(model, params | ({"beta": -special.logit(cured)} if cured else {}), other_patients())
    return fit, lambda t: cured + (1 - cured) * law.sf(t), lambda t: (1 - cured) * law.pdf(t)


def constant(*rates):
    return with_draws(
        jc.CureModel("Surv(a, t, e) ~ 1", "none", "exponential"), other_patients(), alpha=-np.log(rates)[:, None]
    )


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_illness_and_death_with_cure_and_a_hazard_that_starts_infinite(clock):
    (a, s_a, f_a), (b, s_b, _), (c, s_c, _) = weibull(0.5, 2, 0.4), weibull(3, 20), weibull(0.7, 1.5, 0.1)
    states = jc.multistate({("ill", "dead"): c, ("well", "ill"): a, ("well", "dead"): b}, clock)
    assert states.states == ["well", "ill", "dead"]

    def ill(t):
        stays = (lambda u: s_c(t) / s_c(u)) if clock == "forward" else (lambda u: s_c(t - u))
        return integrate.quad(lambda v: 2 * v * f_a(v**2) * s_b(v**2) * stays(v**2), 0, np.sqrt(t), epsabs=1e-6)[0]

    times = np.array([6, 0.1, 1, 40])
    well, sick = s_a(times) * s_b(times), np.array(list(map(ill, times)))
    table = states.occupancy({"x": [0]}, times)
    assert list(table)[:3] == ["x", "time", "state"] and list(table["state"][:3]) == states.states
    np.testing.assert_allclose(table["mean"], np.transpose([well, sick, 1 - well - sick]).ravel(), atol=5e-5)
    assert states.occupancy({"x": [0]}, 0)["mean"].tolist() == [1, 0, 0]

    def worth(roots):
        return [2 * v * 1.05 ** -(v**2) * (0.9 * s_a(v**2) * s_b(v**2) + 0.5 * ill(v**2)) for v in roots]

    expected = integrate.fixed_quad(lambda roots: np.array(worth(roots)), 0, 5, n=20)[0]
    got = states.time_in({"x": [0]}, 25, utilities={"well": 0.9, "ill": 0.5}, discount=0.05, time_unit="years")[
        "mean"
    ].item()
    assert got == pytest.approx(expected, rel=2e-4)
    assert states.time_in({"x": [1]}, 25)["mean"].sum() == pytest.approx(25, rel=1e-4)


@settings(max_examples=6)
@given(st.lists(st.floats(-4, 3), min_size=6, max_size=6), st.sampled_from(["forward", "reset"]))
def test_constant_hazards_give_the_matrix_exponential_on_either_clock(log_rates, clock):
    rates = dict(zip([(0, 1), (0, 2), (1, 2), (1, 4), (2, 3), (3, 4)], np.exp(log_rates), strict=True))
    generator = np.zeros((5, 5))
    for (origin, target), rate in rates.items():
        generator[origin, [origin, target]] += -rate, rate
    states = jc.multistate({transition: constant(rate) for transition, rate in rates.items()}, clock)
    expected = [linalg.expm(generator * t)[0] for t in (0.5, 30)]
    np.testing.assert_allclose(states.occupancy({"t": [1]}, [0.5, 30], draws=True)[0, 0, 0], expected, atol=1e-4)


def test_rows_averages_and_contrasts_have_the_shapes_of_a_fit():
    fit, other = weibull(1.5, 2, 0.3)[0], weibull(1, 5)[0]
    states, new = jc.multistate({("well", "a"): fit, ("well", "b"): other}), {"x": [1, 0, 1]}
    for options in ({}, {"contrast": {"x": (1, 0)}, "ratio": True}, {"by": "x"}):
        expected = fit.survival(new, [1, 2], draws=True, **options) * other.survival(new, [1, 2], draws=True, **options)
        np.testing.assert_allclose(states.occupancy(new, [1, 2], state="well", draws=True, **options), expected)
    each = states.time_in(new, 3, state="a")["mean"]
    assert states.time_in(new, 3, state="a", average=True)["mean"].item() == pytest.approx(each.mean())
    gap = states.time_in(times=3, state="a", average=True, contrast={"x": (1, 0)})["mean"].item()
    assert gap == pytest.approx(each[0] - each[1], rel=1e-4)


def test_draws_are_paired_at_random_and_an_average_gives_its_share():
    rates = np.linspace(0.1, 1, 2000)

    def mixed():
        data = other_patients()
        model = jc.CureModel("Surv(a, t, e) ~ 1", "none", "exponential")
        fits = {
            name: with_draws(model, data, alpha=-np.log(rates + more)[:, None]) for name, more in (("a", 0), ("b", 5))
        }
        return jc.average(fits, weights=[0.75, 0.25])

    for fit, alike in ((constant(*rates), constant(*rates)), (mixed(), mixed())):
        states = jc.multistate({("well", "a"): fit, ("well", "b"): alike})
        total = -np.log(states.occupancy({"t": [1]}, 1, state="well", draws=True)).ravel()
        first = -np.log(fit.survival({"t": [1]}, 1, draws=True)).ravel()
        np.testing.assert_allclose(np.sort(total - first), np.sort(first))
        assert abs(np.corrcoef(first, total - first)[0, 1]) < Z / np.sqrt(2000)


def test_a_path_a_life_table_and_a_unit_of_time():
    first, second = (
        weibull(1, 4, id="age", time_unit="months")[0],
        weibull(1, 10, life_table=TABLE, time_unit="months")[0],
    )
    states = jc.multistate({("well", "ill"): first, ("well", "dead"): second})
    path = {"age": [70, 70], "a": [0, 2], "x": [0, 1]}
    for all_cause, other in ((True, 0.1 / 12), (False, 0)):
        got = states.occupancy(path, 5, state="well", all_cause=all_cause)["mean"].item()
        assert got == pytest.approx(np.exp(-0.35 * (2 + 2 * 3) - 5 * other))
    force = 0.35 + 0.1 / 12 + np.log(1.2) / 12
    got = states.time_in({"age": [70], "x": [0]}, 100, state="well", discount=0.2)["mean"].item()
    assert got == pytest.approx(1 / force, rel=2e-4)


@pytest.fixture(scope="module")
def cohort():
    """Illness and death in 300 subjects who are all followed up to time 6, and a fit of each transition."""
    rng, x = np.random.default_rng(0), np.arange(300) % 2
    onset, death, survival = rng.exponential([[3], [8], [2]], (3, 300)) / (1 + x)
    stop = np.minimum(np.minimum(onset, death), 6)
    well = pd.DataFrame({"x": x, "t": stop, "to": np.select([onset == stop, death == stop], ["ill", "dead"], "none")})
    ill = pd.DataFrame({"x": x, "a": stop, "t": np.minimum(stop + survival, 6), "e": stop + survival < 6})[
        onset == stop
    ]

    def fit(response, data):
        return jc.CureModel(f"{response} ~ 1", "none", "exponential", hazard="~ x").fit(data, progress=False)

    fits = {("well", to): fit(f"Surv(t, to %in% c('{to}'))", well) for to in ("ill", "dead")}
    return well, ill, fits | {("ill", "dead"): fit("Surv(a, t, e)", ill)}


def test_the_plot_has_the_observed_shares_under_the_fitted_ones(cohort):
    well, ill, fits = cohort
    ax = jc.multistate(fits).plot_occupancy("x").axes[1]
    assert ax.get_title() == "Subgroup x = 1"
    (grid, fitted), (when, steps) = (line.get_data() for line in ax.lines[2:4])
    when, own = np.asarray(when)[:-1], ill[ill.x == 1]
    shares = ((own.a.to_numpy() <= when[:, None]) & (when[:, None] < own.t.to_numpy())).sum(1) / (well.x == 1).sum()
    np.testing.assert_allclose(np.asarray(steps)[:-1], shares, atol=1e-12)
    assert np.abs(np.interp(when, grid, fitted) - shares).max() < Z * 0.5 / np.sqrt(150)


def test_the_estimate_under_censoring_and_a_reset_clock():
    model = jc.CureModel("Surv(t, e) ~ 1", "none", "exponential")
    data = [{"t": [1, 2, 3, 3, 10], "e": e} for e in ([1, 0, 1, 0, 0], [0, 0, 0, 1, 0])] + [
        {"t": [2.5, 4], "e": [1, 0]}
    ]
    fits = [at_values(model, {"alpha": 0}, own) for own in data]
    states = jc.multistate(dict(zip([(0, 1), (0, 2), (1, 2)], fits, strict=True)), "reset")
    when, steps = states.plot_occupancy().axes[0].lines[3].get_data()
    early, late = 1 / 5, 4 / 5 / 3  # who fall ill at 1 and at 3. Half of them die 2.5 later.
    np.testing.assert_allclose(
        np.interp([2, 3.2, 4, 9], when, steps), [early, early + late, early / 2 + late, (early + late) / 2]
    )


@pytest.mark.long
def test_states_are_saved_and_serve_the_command_line(cohort, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fits, words = dict(cohort[2]), []
    fits["well", "ill"] = jc.average(dict.fromkeys("ab", fits["well", "ill"]), weights=[0.5, 0.5])
    for number, (transition, fit) in enumerate(fits.items()):
        fit.save(f"{number}.nc")
        words += ["--transition", *transition, f"{number}.nc"]
    assert main(["multistate", *words, "--out", "states.nc", "--plot", "states.png"]) == 0
    states, options = (
        jc.multistate(fits),
        {"utilities": {"well": 0.9, "ill": 0.6}, "discount": 0.03, "time_unit": "years"},
    )
    assert capsys.readouterr().out.strip() == repr(states)
    assert len(np.unique(imread(tmp_path / "states.png").reshape(-1, 4), axis=0)) > 50  # colours, so it is not blank
    expected = states.time_in(times=9, average=True, by="x", **options)
    for copy in (jc.load("states.nc"), pickle.loads(pickle.dumps(states))):
        pd.testing.assert_frame_equal(copy.time_in(times=9, average=True, by="x", **options), expected)
    words = ["--what", "time_in", "--utility", "well=0.9", "--utility", "ill=0.6", "--discount", "0.03", "--times", "9"]
    assert main(["predict", "states.nc", *words, "--time-unit", "years", "--average", "--by", "x"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(capsys.readouterr().out)), expected, check_dtype=False)
    assert main(["predict", "1.nc", "--state", "ill"]) == 2 and "models of states" in capsys.readouterr().err


def test_the_clock_is_shown_by_delayed_entry_or_must_be_given(cohort):
    _, ill, fits = cohort
    model, params = jc.CureModel("Surv(a, t, e) ~ 1", "none", "weibull"), {"alpha": 0, "sigma": 0.5}
    forward, reset = (
        fits | {("ill", "dead"): at_values(model, params, own)} for own in (ill, ill.eval("t = t - a\na = 0"))
    )
    assert [jc.multistate(forward).clock, jc.multistate(reset, "reset").clock] == ["forward", "reset"]
    with pytest.raises(ValueError, match="say clock='reset'"):
        jc.multistate(reset)
    with pytest.raises(ValueError, match="Say clock='forward'"):
        jc.multistate(forward, "reset")
    assert jc.multistate(fits | {("ill", "dead"): fits["well", "dead"]}).clock == "forward"  # its hazard is constant


def test_nobody_leaves_a_state_twice(melanoma):
    def fit(event, data=melanoma):
        return at_values(jc.CureModel(f"Surv(years, {event}) ~ 1", "none", "exponential"), {"alpha": 0}, data)

    own, shuffled = fit("status == 1"), melanoma.sample(frac=1, random_state=0)
    for other in (own, fit("status != 2"), fit("status != 2", shuffled)):
        with pytest.raises(ValueError, match="patients have the event in both"):
            jc.multistate({("alive", "melanoma"): own, ("alive", "other"): other})
    for data in (melanoma, shuffled):
        assert (
            len(jc.multistate({("alive", "melanoma"): own, ("alive", "other"): fit("status == 3", data)}).states) == 3
        )


def test_what_cannot_be_joined_or_asked_is_refused(count_fit):
    fit, by_id = constant(1), weibull(1, 1, id="age")[0]
    relative, second = (weibull(1, 1, life_table=TABLE, time_unit="years")[0] for _ in range(2))
    chain, path = {("a", "b"): by_id, ("b", "c"): by_id}, {"age": [1, 1], "a": [0, 1], "x": [0, 1]}
    states = jc.multistate({("well", "dead"): fit})
    for message, call in {
        "cycle, . -> . -> .": lambda: jc.multistate({("a", "b"): fit, ("b", "c"): fit, ("c", "b"): fit}),
        "nothing leads to any of a, B": lambda: jc.multistate({("a", "b"): fit, ("B", "c"): fit}),
        "two states": lambda: jc.multistate({"ab": fit}),
        "a -> b needs the fit of a CureModel": lambda: jc.multistate({("a", "b"): count_fit}),
        "Did you mean 'reset'": lambda: jc.multistate(chain, "rest"),
        "in days and in years": lambda: jc.multistate({(0, 1): weibull(1, 1, time_unit="days")[0], (0, 2): relative}),
        "two ways out": lambda: jc.multistate({(0, 1): relative, (0, 2): second}).occupancy(),
        "needs the age": lambda: jc.multistate({(0, 1): fit, (1, 2): relative}, "reset").occupancy(),
        "needs 'x'.*newdata": lambda: jc.multistate({(0, 1): fit, (1, 2): by_id}, "forward").occupancy(),
        "'x' changes along a path": lambda: jc.multistate(chain, "reset").occupancy(path),
        "Did you mean 'dead'": lambda: states.occupancy(state="died"),
        "utilities names 'ill'": lambda: states.time_in(utilities={"ill": 1}),
        "utilities must give a number": lambda: states.time_in(utilities={"well": np.nan}),
        "either state or utilities": lambda: states.time_in(state="well", utilities={"well": 1}),
        "time_unit=": lambda: states.time_in(discount=0.035),
        "in years, so time_unit cannot": lambda: jc.multistate({(0, 1): relative}).time_in(time_unit="days"),
        "discount must be": lambda: states.time_in(discount=3.5),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_states_from_a_later_state_and_time(clock):
    (a, s_a, f_a), (b, s_b, _), (c, s_c, _) = weibull(0.5, 2, 0.4), weibull(3, 20), weibull(0.7, 1.5, 0.1)
    states, new = jc.multistate({("well", "ill"): a, ("well", "dead"): b, ("ill", "dead"): c}, clock), {"x": [0]}

    def stays(since, t):
        return s_c(t) / s_c(since) if clock == "forward" else s_c(t - since)

    got = states.occupancy(new, [2, 5], start=("ill", 2))["mean"]
    np.testing.assert_allclose(got, [0, 1, 0, 0, stays(2, 5), 1 - stays(2, 5)], atol=1e-12)
    years = integrate.quad(lambda t: 1.05 ** (2 - t) * stays(2, t), 2, 9)[0]
    got = states.time_in(new, 9, state="ill", start=("ill", 2), discount=0.05, time_unit="years")["mean"].item()
    assert got == pytest.approx(years, rel=2e-4)
    # Those who are still well have been so since time 0, on either clock.
    expected = np.array([s_a(5) * s_b(5), integrate.quad(lambda u: f_a(u) * s_b(u) * stays(u, 5), 2, 5)[0]])
    got = states.occupancy(new, 5, start=("well", 2))["mean"][:2]
    np.testing.assert_allclose(got, expected / (s_a(2) * s_b(2)), atol=5e-5)
    for message, start in {
        "before start": ("ill", 6),
        "nobody leaves": ("dead", 1),
        "a state and a time": "ill",
    }.items():
        with pytest.raises(ValueError, match=message):
            states.occupancy(new, 5, start=start)
    with pytest.raises(ValueError, match="no later start"):
        jc.partitioned(b, b.with_hazard_ratio(0.5)).occupancy(new, 5, start=("free", 1))


def test_one_fit_of_a_long_table_serves_every_transition(cohort, tmp_path, capsys):
    well, ill, _ = cohort
    ways = {"onset": ("well", "ill"), "direct": ("well", "dead"), "after": ("ill", "dead")}
    parts = [well.assign(a=0, e=well.to == "ill"), well.assign(a=0, e=well.to == "dead"), ill]
    long = pd.concat([own.assign(way=way, id=own.index) for way, own in zip(ways, parts, strict=True)])
    model = jc.CureModel("Surv(a, t, e) ~ 1", "none", "exponential", hazard="~ way + x")
    fit = model.fit(long.reset_index(drop=True), draws=500, progress=False)
    states = jc.multistate({transition: fit.at(way=way) for way, transition in ways.items()})

    onset, direct, after = (np.ravel(fit.hazard({"way": [way], "x": [1]}, 1, draws=True)) for way in ways)
    expected = onset * (np.exp(-2 * after) - np.exp(-2 * (onset + direct))) / (onset + direct - after)
    states.save(path := str(tmp_path / "states.nc"))
    for own in (states, jc.load(path)):
        np.testing.assert_allclose(np.ravel(own.occupancy({"x": [1]}, 2, state="ill", draws=True)), expected, atol=1e-4)
        assert len(own.occupancy(times=2, state="ill")) == len(well)  # each patient once
    treated = states.at(x=1).occupancy(times=2, state="ill", average=True, draws=True)
    np.testing.assert_allclose(np.ravel(treated), expected, atol=1e-4)
    when, steps = states.plot_occupancy().axes[0].lines[1].get_data()
    np.testing.assert_allclose(steps[:-1], (well.t.to_numpy() > np.asarray(when)[:-1, None]).mean(1))
    words = ["--at", "x=1", "--start", "ill", "1", "--times", "3", "--state", "ill", "--average"]
    assert main(["predict", path, *words]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out))["mean"].item() == pytest.approx(np.exp(-2 * after).mean())
    with pytest.raises(ValueError, match="tells the curves"):
        states.at(way="onset")
    with pytest.raises(ValueError, match="have the event in both"):
        jc.multistate({("well", "a"): fit.at(way="onset"), ("well", "b"): fit.at(way="onset")})


def test_curves_with_ratios_and_a_floor_stand_in_partitioned_survival():
    fit, alive, _ = weibull(1.5, 3, 0.3, time_unit="years")
    states = jc.partitioned(fit.with_hazard_ratio(2), overall := fit.with_life_table(TABLE, floor=True))
    assert "share its draws" in repr(states)
    free, _, dead = states.occupancy({"x": [0], "age": [60]}, 8)["mean"]
    assert (free, dead) == pytest.approx(
        (alive(8) ** 2, 1 - overall.survival({"x": [0], "age": [60]}, 8)["mean"].item())
    )


def test_states_at_some_values_keep_the_other_columns_of_their_data():
    model = jc.CureModel("Surv(a, t, e) ~ 1", "none", "exponential", hazard="~ x")
    fit = model.fit(other_patients().assign(site=["north", "south"]), draws=50, progress=False)
    panels = jc.multistate({("well", "dead"): fit}).at(x=1).plot_occupancy("site").axes
    assert [ax.get_title() for ax in panels] == ["Subgroup site = north", "Subgroup site = south"]
