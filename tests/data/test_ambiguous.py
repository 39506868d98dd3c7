"""Input that may mean two things is refused, the refusal's own advice settles it, and plain input passes."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcure as jc
from jaxcure.data import by_rules
from jaxcure.models import definition_of

pytestmark = pytest.mark.filterwarnings("error::jaxcure.DataWarning")

EVENT = np.array([1, 0, 1, 0, 0, 0])
SIX = pd.DataFrame({"t": [5.0, 8, 12, 20, 31, 40], "e": EVENT})


def problem(formula, data=SIX, latency="exponential", external=None, **options):
    is_cure = formula.startswith("Surv")
    model = jc.CureModel(formula, "poisson", latency, **options) if is_cure else jc.GLM(formula, **options)
    definition_of(model).check(found := definition_of(model).problem_with(data, external))
    return found


def refusal(*arguments, **options):
    with pytest.raises(ValueError) as caught:
        problem(*arguments, **options)
    return str(caught.value)


def events(formula, data):
    return np.isfinite(problem(formula, data).observed["right"])


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("CNSR", 1 - EVENT),
        ("CNSR", [0, 1, 0, 2, 1, 1]),
        ("is censored", EVENT == 0),
        ("survival", 1 - EVENT),
        ("Alive?", np.where(EVENT, "No", "Yes")),
        ("status", 1 + EVENT),
    ],
)
def test_the_first_advice_for_an_event_can_be_pasted(name, column):
    data = SIX.rename(columns={"t": "time (d)"}).assign(**{name: column})
    advice = re.search(r"as in (Surv\(.*?== .*?\))", refusal(f"Surv(`time (d)`, `{name}`) ~ 1", data))[1]
    np.testing.assert_array_equal(events(f"{advice} ~ 1", data), EVENT)


def test_one_and_two_are_offered_both_ways():
    said = refusal("Surv(t, status) ~ 1", SIX.assign(status=2 - EVENT))
    assert "status == 1" in said and "status == 2" in said


@pytest.mark.parametrize("name", ["uncensored", "license_lost", "progression_free_survival_event", "survey_death"])
def test_a_name_that_only_resembles_censoring_is_plain(name):
    np.testing.assert_array_equal(events(f"Surv(t, {name}) ~ 1", SIX.assign(**{name: EVENT})), EVENT)


@pytest.mark.parametrize(
    ("event", "column", "odd"),
    [
        ("s == 1", [1, 0, 1, 9, 0, 0], "9"),
        ("s == 1", [1, 0, 1, -1, 0, 0], "-1"),
        ("s > 0", [1, 0, 1, 99, 0, 0], "99"),
        ("e | s", [1, 0, 1, 9, 0, 0], "9"),
        ("s == 'Dead'", ["Dead", "Alive", "Dead", "[Not Available]", "Alive", "Alive"], "[Not Available]"),
        ("s != 'Alive'", ["Dead", "Alive", "Dead", "Lost", "Alive", "Alive"], "Lost"),
    ],
)
def test_a_third_value_needs_the_events_listed(event, column, odd):
    said = refusal(f"Surv(t, {event}) ~ 1", data := SIX.assign(s=column))
    assert odd in said
    meant = EVENT | (np.arange(6) == 3) * ("as an event" in said)
    np.testing.assert_array_equal(events(f"Surv(t, {said.split(' write ')[-1][:-1]}) ~ 1", data), meant)


def test_a_list_of_events_does_not_excuse_their_other_spelling():
    assert "'dead'" in refusal("Surv(t, s %in% c('Dead')) ~ 1", SIX.assign(s=["Dead", "Alive", "dead"] * 2))


@pytest.mark.parametrize("column", [[1, 2, 1, 3, 2, 2], [1, 0, 1, 3, 0, 0], pd.Categorical([1, 0, 1, 2, 0, 0])])
def test_codes_of_competing_causes_are_plain(column):
    np.testing.assert_array_equal(events("Surv(t, s == 1) ~ 1", SIX.assign(s=column)), EVENT)


def test_two_labels_of_a_regression():
    data = SIX.assign(y=np.where(EVENT, "case", "control"))
    assert "y == 'case'" in refusal("y ~ 1", data, family="binomial")
    np.testing.assert_array_equal(problem("y == 'case' ~ 1", data, family="binomial").observed["y"], EVENT)


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize("term", ["arm", "C(arm)"])
@pytest.mark.parametrize("odd", ["control", "Con trol", "[Not Available]", "Unknown"])
def test_a_doubtful_level_must_be_listed(odd, term, kind):
    data = SIX.assign(arm=pd.Series(["Control", "Treated", odd] * 2, dtype=kind))
    said = refusal(f"Surv(t, e) ~ {term}", data)
    assert repr(odd) in said and len(problem("Surv(t, e) ~ 1", data).labels["beta"]) == 1
    assert len(problem(f"Surv(t, e) ~ {said.split(' write ')[-1][:-1]}", data).labels["beta"]) == 3


def test_a_minus_beside_a_plus_is_a_level():
    assert problem("Surv(t, e) ~ er", SIX.assign(er=["+", "-"] * 3)).labels["beta"] == ["Intercept", "er[T.-]"]


def test_a_nine_in_a_covariate_of_two_values():
    data = SIX.assign(smoker=[0, 1, 9] * 2, dose=[0, 1, 10] * 2)
    assert "I(smoker)" in refusal("Surv(t, e) ~ smoker", data)
    assert problem("Surv(t, e) ~ I(smoker) + dose:t", data).rows["beta"][1].tolist() == [0, 1, 9] * 2


@pytest.mark.parametrize(("start", "end"), [(201911, 202002), (191115, 200215), (15112019, 15122019)])
def test_numbers_that_look_like_dates(start, end):
    data = SIX.assign(start=start, end=end)
    assert "look like dates" in refusal("Surv(end - start, e) ~ 1", data)
    assert "look like dates" in refusal("e ~ I(end - start)", data)
    assert problem("Surv(I(end) - I(start), e) ~ 1", data).observed["y"][0] == end - start


@pytest.mark.parametrize(
    ("name", "values"), [("PARAMCD", ["A", "B"]), ("kind", ["OS", "PFS"]), ("etype", [1, 2]), ("Endpoint", ["a", "b"])]
)
def test_stacked_endpoints(name, values):
    stacked = pd.concat([SIX.assign(USUBJID=range(6), **{name: value}) for value in values], ignore_index=True)
    assert repr(name) in refusal("Surv(t, e) ~ 1", stacked)
    assert problem("Surv(t, e) ~ 1", stacked[:6]).count == 6 and problem(f"Surv(t, e) ~ {name}", stacked).count == 12


def test_two_eyes_and_one_outcome_each_are_no_endpoints():
    assert problem("Surv(t, e) ~ 1", SIX.assign(id=[1, 1, 2, 2, 3, 3], eye=["OS", "OD"] * 3)).count == 6
    assert problem("Surv(t, e) ~ 1", SIX.assign(id=range(6), outcome=np.where(EVENT, "dead", "alive"))).count == 6


@pytest.mark.parametrize("gap", [0, 0.5])
def test_episodes_need_their_id(gap):
    data = pd.concat([SIX.assign(start=0.0, t=2.0, e=0), SIX.assign(start=2.0 + gap)]).reset_index(names="patient")
    assert "id='patient'" in refusal("Surv(start, t, e) ~ 1", data)
    assert problem("Surv(start, t, e) ~ 1", data, id="patient").count == 6
    assert problem("Surv(start, t, e) ~ 1", data.assign(row=range(12)), id="row").count == 12


@given(st.integers(0, 10**6), st.integers(10, 300))
def test_late_entry_at_whole_ages_is_no_episodes(seed, count):
    rng = np.random.default_rng(seed)
    entry = rng.integers(40, 70, count)
    data = {"a": entry, "b": entry + rng.integers(1, 15, count), "e": np.arange(count) % 2}
    assert problem("Surv(a, b, e) ~ 1", data | {"bmi": rng.normal(26, 4, count).round(2)}).count == count


def test_offsets():
    data = SIX.assign(**{"oncology years": SIX.t / 10, "logPop": np.log(SIX.t), "lp": np.log(SIX.t / 10)})
    said = refusal("e ~ offset(`oncology years`)", data, family="poisson")
    logged, meant = re.findall(r"offset\(.*?\)\)", said)
    for offset, values in {
        logged: data.lp,
        meant: SIX.t / 10,
        "offset(logPop)": data.logPop,
        "offset(lp)": data.lp,
    }.items():
        np.testing.assert_allclose(problem(f"e ~ {offset}", data, family="poisson").rows["offset"], values)
    assert "offset(log(t / 10))" in refusal("Surv(t, e) ~ offset(t / 10)")
    assert problem("e ~ offset(t / 10)", family="binomial").count == 6
    np.testing.assert_allclose(problem("e ~ offset(t)", family="gaussian").rows["offset"], SIX.t)


@pytest.mark.parametrize("terms", ["age", "log(age)", "I(-age)", "age:period(10)", "arm * age"])
def test_a_baseline_far_from_the_data(terms):
    data = SIX.assign(age=[35, 80, 45, 55, 70, 62], arm=[0, 1] * 3)
    assert "center(" in refusal("Surv(t, e) ~ 1", data, "lognormal", hazard=f"~ {terms}")
    assert problem("Surv(t, e) ~ 1", data, "weibull", hazard=f"~ {terms}").count == 6
    assert problem("Surv(t, e) ~ 1", data, "lognormal", hazard="~ arm + center(age) + ns(age, df=2)").count == 6


def test_a_grid_is_not_thinned_by_a_refusal():
    data = SIX.assign(age=[35, 80, 45, 55, 70, 62])
    with pytest.raises(ValueError, match=r"center\(age\)"):
        jc.fit_grid("Surv(t, e) ~ 1", data, latency=["lognormal", "weibull"], hazard="~ age", progress=False)


def test_one_cohort_counted_three_times():
    outside = {"start": 0, "stop": [1, 3, 5], "n": 200, "r": [150, 120, 100]}
    assert "one start and one n" in refusal("Surv(t, e) ~ 1", external=outside)
    assert len(problem("Surv(t, e) ~ 1", external=outside | {"cohort": list("abc")}).outside.table.frame) == 3


@pytest.mark.parametrize(
    ("time", "unit"),
    [
        ("years", "years"),
        ("OS_MONTHS", "months"),
        ("daysToDeath", "days"),
        ("`Survival (weeks)`", "weeks"),
        ("pfs2_months", "months"),
        ("minimum(years, last_years)", "years"),
        ("t", None),
        ("daysToDeath / 365.25", None),
        ("os_5_years", None),
        ("holidays", None),
    ],
)
def test_the_unit_of_time_is_known_or_asked_for(time, unit):
    names = ["years", "OS_MONTHS", "daysToDeath", "Survival (weeks)", "pfs2_months", "last_years", "os_5_years"]
    data = SIX.assign(age=20, holidays=SIX.t, **dict.fromkeys(names, SIX.t))
    table, formula = jc.LifeTable({"age": [0], "rate": [0.01]}), f"Surv({time}, e) ~ 1"
    if unit is None:
        assert "time_unit" in refusal(formula, data, life_table=table)
    found = problem(formula, data, life_table=table, time_unit=None if unit else "years").observed["hazard"]
    assert found[0] == pytest.approx(0.01 / {"months": 12, "days": 365.25, "weeks": 365.25 / 7}.get(unit, 1))


def test_a_unit_that_the_name_contradicts():
    assert "I(days)" in refusal("Surv(days, e) ~ 1", data := SIX.assign(days=SIX.t), time_unit="years")
    assert problem("Surv(I(days), e) ~ 1", data, time_unit="years").context.time_unit == "years"


def test_the_rules_of_format_3_refuse_none_of_it():
    data = SIX.assign(months=SIX.t, status=1 + EVENT, arm=["a", "A", "b"] * 2, age=20)
    table = jc.LifeTable({"age": [0], "rate": [0.01]})
    old = problem("Surv(months, status) ~ arm + offset(t / 10)", by_rules(data, 3), life_table=table)
    np.testing.assert_array_equal(np.isfinite(old.observed["right"]), EVENT)
    assert old.observed["hazard"][0] == 0.01
