"""Costs and QALYs against closed forms and quadrature; which draws strategies share; and what is refused."""

import math
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import jaxcure as jc
from jaxcure.decisions._steps import StepFunction, periods
from tests.decisions.models import NEW, by_draw, constant, decided, lives, rows
from tests.helpers import at_values
from tests.oracle import Z

pytestmark = pytest.mark.filterwarnings("ignore::jaxcure.ConvergenceWarning")  # most fits here have made-up draws
GRID = 5e-4  # the relative error of a grid of times
DRAWN = np.random.default_rng(1)
RATES = np.random.default_rng(0).gamma(50, 0.2 / 50, 2000)


def weibull(shape, scale):
    model = jc.CureModel("Surv(a, t, e) ~ 1", "none", "weibull", time_unit="years")
    return at_values(model, {"alpha": np.log(scale), "sigma": 1 / shape}, rows()), stats.weibull_min(shape, scale=scale)


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_illness_and_death_by_state_with_amounts_that_change_and_two_discounts(clock):
    (a, falls), (b, dies), (c, lasts) = weibull(1.5, 4), weibull(2, 15), weibull(1.3, 3)
    states = jc.multistate({("well", "ill"): a, ("well", "dead"): b, ("ill", "dead"): c}, clock)
    costs = {"well": lambda y: 9000 if y < 24 / 52 else 500, "ill": lambda y: 2000 * (y >= 3)}
    entries = {"ill": lambda y: 7000 * np.exp(-y / 10), "dead": 4000}
    utilities = {"well": 0.9, "ill": lambda y: 0.7 - 0.02 * y}
    strategies = {"none": jc.Strategy(states), "new": jc.Strategy(states, costs, 300, entries)}
    found = jc.cost_effectiveness(strategies, utilities, 12, {"costs": 0.06, "qalys": 0.015})

    def onset(u):
        return falls.pdf(u) * dies.sf(u)

    def ill(t):
        stays = (lambda u: lasts.sf(t) / lasts.sf(u)) if clock == "forward" else (lambda u: lasts.sf(t - u))
        return integrate.fixed_quad(lambda u: onset(u) * stays(u), 0, t, n=40)[0]

    def total(function, rate):
        pieces = [(0, 24 / 52), (24 / 52, 3), (3, 12)]
        weighted = np.vectorize(lambda t: function(t) * (1 + rate) ** -t)
        return sum(integrate.fixed_quad(weighted, *piece, n=12)[0] for piece in pieces)

    def well(t):
        return falls.sf(t) * dies.sf(t)

    deaths = 1 - (well(12) + ill(12)) * 1.06**-12 - math.log(1.06) * total(lambda t: well(t) + ill(t), 0.06)  # by parts
    expected = {
        "life_years": [total(well, 0.015), total(ill, 0.015), 0],
        "qalys": [0.9 * total(well, 0.015), total(lambda t: utilities["ill"](t) * ill(t), 0.015), 0],
        "cost_in_state": [
            total(lambda t: costs["well"](t) * well(t), 0.06),
            total(lambda t: costs["ill"](t) * ill(t), 0.06),
            0,
        ],
        "cost_on_entry": [300, total(lambda t: entries["ill"](t) * onset(t), 0.06), 4000 * deaths],
    }
    table = found.by_state().loc["new"]
    np.testing.assert_allclose(table[list(expected)], pd.DataFrame(expected), rtol=GRID)
    np.testing.assert_allclose(
        found.summary().loc["new", ["cost", "qalys"]].astype(float), table[["cost", "qalys"]].sum()
    )
    assert found.summary().loc["new", ["incremental_qalys", "status"]].tolist() == [0, "dominated"]


@pytest.mark.long
@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_five_states_with_constant_hazards_cost_what_their_generator_says(clock):
    rates, moves = {(0, 1): 0.5, (0, 2): 0.1, (1, 2): 0.7, (1, 4): 0.05, (2, 3): 2.0, (3, 4): 0.3}, np.zeros((5, 5))
    moves[tuple(np.transpose(list(rates)))] = list(rates.values())
    generator = moves - np.diag(moves.sum(1) + math.log(1.1))
    years = np.linalg.solve(generator.T, linalg.expm(8 * generator)[0] - np.eye(5)[0])
    states = jc.multistate({transition: constant(rate) for transition, rate in rates.items()}, clock)
    strategies = {1: jc.Strategy(states), 2: jc.Strategy(states, entry_costs=dict.fromkeys(range(1, 5), 1))}
    table = jc.cost_effectiveness(strategies, dict.fromkeys(range(4), 1), 8, 0.1, NEW).by_state().loc[2].sort_index()
    np.testing.assert_allclose(table["life_years"], [*years[:4], 0], rtol=GRID)
    np.testing.assert_allclose(table["cost_on_entry"], years @ moves, rtol=GRID)


@pytest.mark.usefixtures("each_plan")
def test_partitioned_survival_in_months_over_rows_gives_years():
    states, force = jc.partitioned(constant(0.5 / 12, "months"), constant(0.2 / 12, "months")), math.log(1.035)
    money = {"costs": {"free": lambda years: 100 * (years < 2), "progressed": 50}, "entry_costs": {"dead": 1000}}
    strategies = {"none": jc.Strategy(states), "new": jc.Strategy(states, **money)}
    found = jc.cost_effectiveness(strategies, {"free": 0.8, "progressed": 0.5}, 120, 0.035, {"x": [0, 1, 1]})

    def years(rate, end=10):
        return np.mean([-np.expm1(-(own + force) * end) / (own + force) for own in rate / np.array([1, 2, 2])])

    deaths = np.mean([own * -np.expm1(-(own + force) * 10) / (own + force) for own in (0.2, 0.1, 0.1)])
    progressed = years(0.2) - years(0.5)
    expected = [100 * years(0.5, 2) + 50 * progressed + 1000 * deaths, 0.8 * years(0.5) + 0.5 * progressed, years(0.2)]
    np.testing.assert_allclose(found.summary().loc["new"].iloc[:3].astype(float), expected, rtol=GRID)
    with pytest.raises(ValueError, match=r"does not say who enters 'progressed'.*multistate"):
        jc.Strategy(states, entry_costs={"progressed": 1})


@given(
    st.floats(0.02, 20),
    st.floats(0.5, 60),
    st.floats(0.01, 0.99),
    st.sampled_from([lambda y: 1 + y, lambda y: np.exp(-y), lambda y: y**2, lambda y: 1.05**y, lambda y: 0 * y]),
)
@example(11, 2, 0.5, lambda y: 1.05**y)  # nearly all are dead long before the amount has changed much
def test_periods_keep_the_integral_of_any_amount_within_a_thousandth(hazard, horizon, share, smooth):
    def amount(years):
        return smooth(years) + 3 * (years < share * horizon)

    steps = StepFunction.of(amount, horizon)
    edges, rate = periods([steps]), hazard + 0.05
    got = steps.means(edges, 0.05) @ -np.diff(np.exp(-rate * edges)) / rate
    expected = integrate.quad(lambda y: amount(y) * np.exp(-rate * y), 0, horizon, points=[share * horizon, 0.4])[0]
    assert abs(got - expected) < 1e-3 * expected + 1e-6 * (steps.values @ np.diff(steps.edges))


def test_a_step_has_one_edge_exactly_on_its_jump_and_a_constant_none():
    steps = StepFunction.of(lambda years: 5.0 * (years < 0.4567) + (years >= 2), 40)
    assert periods([steps, StepFunction.constant(7, 40)]).tolist() == [0, 0.4567, 2, 40]
    assert periods([StepFunction.constant(7, 40)]).tolist() == [0, 40]


def test_doses_on_one_day_in_21_count_in_full():
    states, days = lives(constant(0.2)), np.arange(0, 730, 21) / 365.25
    dosed = jc.Strategy(states, {"alive": lambda y: 365.25 * 100 * (y * 365.25 % 21 < 1) * (y < 2)})
    found = decided({"none": jc.Strategy(states), "dosed": dosed}, horizon=5)
    assert found.summary().loc["dosed", "cost"] == pytest.approx(100 * np.exp(-0.2 * (days + 0.5 / 365.25)).sum(), GRID)


def test_one_distribution_is_one_unknown_in_sums_in_functions_and_as_a_hazard_ratio():
    fit, care, ratio = constant(np.full(2000, 0.2)), dist.Gamma(25, 0.025), dist.LogNormal(0, 0.2)
    states = lives(fit)

    def strategies():
        return {
            "care": jc.Strategy(states, {"alive": care}),
            "sum": jc.Strategy(states, {"alive": [care, 100, lambda years: care if years < 2 else 0]}),
            "twin": jc.Strategy(states, {"alive": dist.Gamma(25, 0.025)}),
            "ratio": jc.Strategy(lives(fit.with_hazard_ratio(ratio)), upfront=ratio),
        }

    found = decided(strategies(), dist.Beta(16, 4))
    cost, years = by_draw(found, "cost"), by_draw(found, "life_years")
    np.testing.assert_allclose(cost["sum"], cost["care"] * (2 - np.exp(-0.4)) + 500, rtol=GRID)
    np.testing.assert_allclose(years["ratio"], 5 / cost["ratio"], rtol=GRID)
    assert abs(cost["care"].corr(cost["twin"])) < Z / np.sqrt(2000)
    utility = by_draw(found, "qalys") / years
    np.testing.assert_allclose(utility["care"], utility["ratio"])
    assert stats.kstest(utility["care"], stats.beta(16, 4).cdf).pvalue > 1e-3
    assert stats.kstest(cost["twin"] / years["twin"], stats.gamma(25, scale=40).cdf).pvalue > 1e-3
    assert decided(strategies(), dist.Beta(16, 4)).draws.equals(found.draws)
    assert not decided(strategies(), dist.Beta(16, 4), seed=1).draws.equals(found.draws)


def test_a_shared_fit_has_one_draw_wherever_it_stands_and_other_fits_are_independent(tmp_path):
    """The two fits have the same draws, as two from one seed nearly do."""
    first, twin, fewer = constant(RATES), constant(RATES), constant(np.full(1000, 1e-9))
    first.save(tmp_path / "first.nc")
    again = jc.multistate({("alive", "other"): fewer, ("alive", "dead"): jc.load(tmp_path / "first.nc").at(x=1)})
    strategies = {"first": lives(first), "twin": lives(twin), "again": again}
    years = by_draw(decided({name: jc.Strategy(own) for name, own in strategies.items()}), "life_years")
    np.testing.assert_allclose(years["first"], 1 / RATES[::2], rtol=GRID)
    np.testing.assert_allclose(years["again"], 2 * years["first"], rtol=GRID)
    assert abs(years["first"].corr(years["twin"])) < Z / np.sqrt(1000)


@pytest.mark.long
def test_partitioned_fits_stay_paired_when_strategies_share_only_one_of_them():
    rng = np.random.default_rng(1)
    death = rng.exponential(5, 300)
    data = pd.DataFrame({"death": death, "early": 0.5 * death, "late": 0.8 * death, "e": 1})
    overall, early, late = (
        jc.CureModel(f"Surv({name}, e) ~ 1", "none", "exponential", time_unit="years").fit(data, seed=seed)
        for seed, name in enumerate(["death", "early", "late"])
    )
    strategies = {"early": jc.partitioned(early, overall), "late": jc.partitioned(late, overall)}
    strategies = {name: jc.Strategy(own) for name, own in strategies.items()}
    found = jc.cost_effectiveness(strategies, {"free": 1, "progressed": 0}, 200)
    alive, free = by_draw(found, "life_years"), by_draw(found, "qalys")
    np.testing.assert_allclose(alive["early"], alive["late"], rtol=GRID)
    assert free.corrwith(alive).min() > 0.95  # each time to progression is a multiple of that to death


def test_waning_a_life_table_and_own_utilities():
    table = jc.LifeTable({"age": [0], "rate": [0.05]})
    states = lives(constant(0.2).with_life_table(table))
    new = jc.Strategy(states.at(x=1), waning=jc.Waning({"x": 0}, 3, 3), utilities={"alive": 0.5})
    found = decided({"usual": jc.Strategy(states.at(x=0)), "new": new}, newdata={"age": [60]})
    years = -np.expm1(-0.15 * 3) / 0.15 + np.exp(-0.15 * 3) / 0.25
    np.testing.assert_allclose(found.summary().loc[["usual", "new"], "qalys"], [0.8 * 4, 0.5 * years], rtol=GRID)


def test_all_strategies_are_for_the_same_patients_with_the_same_weights():
    weighted = lives(constant(0.2, data=rows().assign(w=[3, 1]), weights="w"))
    strategies = {"weighted": jc.Strategy(weighted), "plain": jc.Strategy(lives(constant(0.2)))}
    for newdata, expected in [(None, 6.25), ({"x": [0, 1], "w": [1, 4]}, 9), ({"x": [0, 1]}, 7.5)]:
        np.testing.assert_allclose(decided(strategies, newdata=newdata).summary()["life_years"], expected, rtol=GRID)
    other = jc.Strategy(lives(constant(0.2, data=rows().assign(v=[1, 2]), weights="v")))
    with pytest.raises(ValueError, match="weights of several fits"):
        decided(strategies | {"other": other}, newdata={"x": [0, 1], "w": [1, 4], "v": [4, 1]})


def test_a_state_with_no_way_out_is_death_unless_it_has_a_utility():
    states = jc.multistate({("alive", "cured"): constant(0.3), ("alive", "dead"): constant(0.1)})
    strategies = {"a": jc.Strategy(states), "b": jc.Strategy(states, {"cured": 1}, utilities={"cured": 0.9})}
    table = decided(strategies, horizon=50).summary()
    np.testing.assert_allclose(table["life_years"], [2.5, 2.5 + 0.75 * 47.5], rtol=GRID)
    assert table.loc["b", "cost"] == pytest.approx(0.75 * 47.5, GRID)


def test_what_may_be_a_slip_is_warned_of():
    states = jc.partitioned(constant(0.2, "days"), constant(0.5, "days"))
    strategies = {"a": jc.Strategy(states), "b": jc.Strategy(states, {"free": lambda years: 5 * (years == 0)})}
    with warnings.catch_warnings(record=True, action="always") as seen:
        jc.cost_effectiveness(strategies, {"free": 0.8}, 1, newdata=NEW)
    said = " ".join(str(warning.message) for warning in seen)
    for text in ("horizon is 1 days", "is 0 up to", "'progressed' has no utility", "cross in 100%", "not converged"):
        assert text in said
    assert "life table" not in said
    ageless = lives(constant(0.2))
    ageing = lives(constant(0.2).with_life_table(jc.LifeTable({"age": [0], "rate": [0.05]})))
    with pytest.warns(jc.DataWarning, match=r"no life table in 'b'\. "):
        decided({"a": jc.Strategy(ageing), "b": jc.Strategy(ageless)}, newdata={"x": [0], "age": [60]})


@pytest.mark.parametrize(
    ("money", "options", "message"),
    [
        ({"costs": {"alvie": 1}}, {}, "costs names 'alvie'.*Did you mean 'alive'"),
        ({"entry_costs": {"daed": 1}}, {}, "entry_costs names 'daed'"),
        ({"entry_costs": {"alive": 1}}, {}, "everyone starts.*upfront"),
        ({"costs": {"dead": 1}}, {}, "strategy 'b'.*'dead' counts as death.*entry_costs"),
        ({"costs": 5}, {}, "dict by state"),
        ({"costs": {"alive": [9, 9, 0]}}, {}, "several numbers"),
        ({"costs": {"alive": np.ones(50)}}, {}, "several numbers"),
        ({"costs": {"alive": "5"}}, {}, "finite number.*not '5'"),
        ({"costs": {"alive": np.nan}}, {}, "finite number"),
        ({"costs": {"alive": stats.gamma(2)}}, {}, "NumPyro distribution"),
        ({"costs": {"alive": dist.Normal(np.zeros(2))}}, {}, "of one number"),
        ({"costs": {"alive": lambda y: dist.Gamma(2, 1)}}, {}, "new distribution or number at each call"),
        ({"costs": {"alive": lambda y: DRAWN.gamma(2)}}, {}, "new distribution or number at each call"),
        ({"costs": {"alive": lambda y: 5 if y < 2 else None}}, {}, "at 2 years it gives None"),
        ({"costs": {"alive": lambda y: np.where(y < 3, 1, np.inf)}}, {}, "not finite at 3 years"),
        ({"upfront": lambda y: y}, {}, "upfront falls at time 0"),
        ({"utilities": {"dead": 0.1}}, {}, "'dead' must be 0"),
        ({"waning": (3, 5)}, {}, "jaxcure.Waning"),
        ({}, {"utility": 80}, "utility of 'alive' reaches 80"),
        ({}, {"utility": lambda y: 1.001 - y / 10}, "reaches 1"),
        ({}, {"utility": [0.9, lambda y: 0.2 * (y > 5)]}, "reaches 1.1"),
        ({}, {"utility": dist.Normal(0.9, 0.1)}, r"over 1 in 1\d% of the draws.*Beta"),
        ({}, {"discount": 3.5}, "such as 0.035"),
        ({}, {"discount": {"costs": 0.03}}, "'costs' and 'qalys'"),
        ({}, {"horizon": 0}, "above 0"),
        ({}, {"horizon": np.inf}, "horizon must be"),
        ({}, {"time_unit": "months"}, "in years, so time_unit cannot"),
        ({}, {"cycle": 1e-4}, "longer cycle"),
        ({}, {"newdata": {"x": []}}, "no rows"),
        ({}, {"newdata": {"z": [1]}}, "no column 'x'"),
    ],
)
def test_bad_input_is_refused_by_name(money, options, message):
    states = lives(constant(RATES))
    with pytest.raises(ValueError, match=message):
        decided({"a": jc.Strategy(states), "b": jc.Strategy(states, **money)}, **options)


def test_strategies_must_be_several_and_in_one_known_unit():
    years, months, unknown = (jc.Strategy(lives(constant(0.2, unit))) for unit in ("years", "months", None))
    for strategies, message in [
        ({"a": years}, "two or more strategies"),
        ([years, years], "dict"),
        ({"a": years, "b": years.states}, "must be a jaxcure.Strategy"),
        ({1: years, "1": years}, "same name"),
        ({"a": years, "b": months}, "'a' and 'b' count time in years and in months"),
        ({"a": unknown, "b": unknown}, "by the year.*time_unit"),
    ]:
        with pytest.raises(ValueError, match=message):
            decided(strategies)
    with pytest.raises(ValueError, match=r"utilities names 'alvie'.*Did you mean"):
        jc.cost_effectiveness({"a": years, "b": years}, {"alvie": 0.8}, 10)
    with pytest.raises(ValueError, match="needs a model of states"):
        jc.Strategy(constant(0.2))
    found = decided({"a": unknown, "b": unknown}, time_unit="weeks")
    np.testing.assert_allclose(found.summary()["life_years"], 5 * 7 / 365.25, rtol=GRID)
