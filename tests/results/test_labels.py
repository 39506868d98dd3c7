"""Answers say whose they are and what they count: the index, `by`, a life table's deaths, and kinds of ratio."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxcure as jc
from jaxcure.api import presentation_of
from jaxcure.cli import main
from jaxcure.models import COUNTS, definition_of
from jaxcure.models.cure._notes import healthier_notes
from tests.helpers import at_values, with_draws

pytestmark = pytest.mark.filterwarnings("ignore::jaxcure.ConvergenceWarning")  # these fits have made-up draws
DATA = pd.DataFrame(
    {"years": np.arange(1.0, 13), "e": [1, 0] * 6, "x": np.arange(12) / 10, "arm": list("abc") * 4, "age": 60},
    index=[7, 3, 11, 0, 5, 9, 1, 10, 2, 8, 4, 6],
)
TABLE = jc.LifeTable({"age": [0], "rate": [0.05]})


def exponential(**options):
    """Its hazard is 0.1 e^x."""
    model = jc.CureModel("Surv(years, e) ~ 1", "none", "exponential", hazard="~ x", **options)
    return with_draws(model, DATA, alpha=np.full((4, 1), np.log(10)), theta=np.ones((4, 1)))


@pytest.mark.parametrize("rows", [None, DATA, DATA[::-2]])
def test_predictions_keep_the_index_of_their_rows(rows):
    fit, given = exponential(), DATA if rows is None else rows
    mixed, states = jc.average({"a": fit, "b": fit}, weights=[0.5, 0.5]), jc.multistate({("well", "ill"): fit})
    for table in (fit.survival(rows, 5), mixed.survival(rows, 5), states.occupancy(rows, 5, state="well")):
        np.testing.assert_allclose(given.assign(s=table["mean"])["s"], np.exp(-0.5 * np.exp(given["x"])), rtol=1e-6)
    for table in (fit.survival(rows, [1, 5]), states.occupancy(rows, 5)):
        assert table.index.equals(given.index.repeat(2))
    assert fit.survival(rows, [1, 5], average=True).index.tolist() == [0, 1]


def test_by_says_that_it_sets_rows_and_a_plot_that_it_selects_them():
    fit = exponential()
    assert set(fit.survival(times=5, average=True, by="x")["by"]) == {"every row set to this x"}
    each = fit.survival(DATA[:2], 5, by="x")
    assert set(each["by"]) == {"this row set to this x"} and each.index.tolist() == [7, 3] * 12
    assert fit.plot_survival(DATA["arm"]).get_legend().get_title().get_text() == "Subgroups by arm"


def test_a_life_tables_deaths_count_unless_told_and_each_answer_says_so(tmp_path, capsys):
    fit, new = exponential(life_table=TABLE), {"x": [0], "age": 60}
    mixed = jc.average({"a": fit, "b": fit}, weights=[0.5, 0.5])
    for options, rate in (({}, 0.15), ({"all_cause": False}, 0.1)):
        for own in (fit, mixed):
            answers = {
                -np.expm1(-40 * rate) / rate: own.restricted_mean(new, 40, **options),
                np.exp(-2 * rate): own.survival(new, 2, **options),
                np.log(2) / rate: own.time_quantile(new, **options),
            }
            for expected, table in answers.items():
                assert table["mean"].item() == pytest.approx(expected, rel=1e-4)
                assert table["basis"].item() == ("relative" if options else "all causes")
        hazard = fit.hazard(new, 2, **options).iloc[0]
        assert (hazard["mean"], hazard["basis"]) == (pytest.approx(rate), "excess" if options else "all causes")
        states = jc.multistate({("alive", "dead"): fit})
        assert set(states.occupancy(new, 2, **options)["basis"]) == {"relative" if options else "all causes"}
        labels = [plot(**options).get_ylabel() for plot in (fit.plot_survival, fit.plot_hazard)]
        assert labels == (
            ["Relative survival", "Excess hazard"] if options else ["All-cause survival", "All-cause hazard"]
        )
    assert fit.cure_fraction({"x": [0]})["basis"].item() == "relative" and "basis" not in exponential().survival()
    with pytest.raises(ValueError, match=r"no column 'age', which the life table needs.*all_cause=False"):
        fit.survival({"x": [0]}, 2)

    fit.save(tmp_path / "fit.nc")
    for flags, basis in (([], "all causes"), (["--no-all-cause"], "relative")):
        assert main(["predict", str(tmp_path / "fit.nc"), "--what", "survival", "--times", "2", *flags]) == 0
        assert set(pd.read_csv(io.StringIO(capsys.readouterr().out))["basis"]) == {basis}


@pytest.mark.parametrize(
    ("others", "early_deaths", "words"),
    [(0.05, 0, None), (0.08, 0.3, None), (0.02, 0, "died,"), (0.01, 0.4, "died after")],
)
def test_people_who_are_healthier_than_their_table_are_noted(others, early_deaths, words):
    rng = np.random.default_rng(0)
    time = np.where(rng.random(500) < early_deaths, rng.uniform(0, 1, 500), rng.exponential(1 / others, 500))
    data = pd.DataFrame({"years": np.minimum(time, 10), "e": time < 10, "age": 60})
    model = jc.CureModel("Surv(years, e) ~ 1", "bernoulli", "exponential", life_table=TABLE)
    notes = healthier_notes(definition_of(model).problem(data))
    assert [words in note for note in notes] == ([True] if words else [])
    if words == "died,":
        assert f"{data['e'].sum()} died, where the table alone expects {0.05 * data['years'].sum():.0f}." in notes[0]
        assert notes[0] in presentation_of(model.fit(data, progress=False)).notes


AT_ZERO, PART = "hazard ratio, where its interactions are 0", "no ratio by itself: a part of a curve or of a coding"


@pytest.mark.parametrize(
    ("terms", "kinds"),
    [
        ("arm + log(x + 1)", ["reference"] + ["hazard ratio"] * 3),
        ("arm * x", ["reference"] + [AT_ZERO] * 3 + ["ratio of ratios"] * 2),
        ("arm:x", ["hazard ratio"] * 3),
        ("x + I(x ** 2)", [PART] * 2),
        ("ns(x, 2)", [PART] * 2),
        ("C(arm, contr.sum)", [PART] * 2),
        ("0 + arm + x", ["no ratio: a level's own baseline"] * 3 + ["hazard ratio"]),
    ],
)
def test_a_coefficient_that_gives_no_hazard_ratio_is_not_called_one(terms, kinds):
    model = jc.CureModel(f"Surv(years, e) ~ {terms}", "poisson", "exponential")
    size = len(kinds) - kinds.count("reference") + (not terms.startswith("0"))
    assert at_values(model, {"beta": np.full(size, 0.1), "alpha": 2}, DATA).ratios()["kind"].tolist() == kinds


@pytest.mark.parametrize("count", ["none", "bernoulli", "poisson", "negbin"])
def test_the_latencys_ratio_is_a_hazard_ratio_only_if_the_populations_is(count):
    params = {"alpha": 1, "theta": 0.5} | dict.fromkeys(COUNTS[count].parameters, 0)
    fit = at_values(jc.CureModel("Surv(years, e) ~ 1", count, "exponential", hazard="~ x"), params, DATA)
    kind, value = fit.ratios().loc["theta[x]", ["kind", "median"]]
    over_time = fit.hazard({"x": [0]}, [1, 5], contrast={"x": (1, 0)}, ratio=True)["mean"]
    assert (kind == "hazard ratio") == np.allclose(over_time, value)
    assert (kind == "hazard ratio of the uncured") == (count == "bernoulli")


def test_each_period_has_a_hazard_ratio():
    model = jc.CureModel("Surv(years, e) ~ 1", "none", "exponential", hazard="~ x:period(4)")
    assert at_values(model, {"alpha": 1, "theta": [0.5, 0]}, DATA).ratios()["kind"].tolist() == ["hazard ratio"] * 2


def test_a_path_has_the_index_of_its_first_row():
    data = pd.DataFrame(
        {"id": [2, 0, 2, 1], "a": [1, 0, 0, 0], "b": [3, 2, 1, 4], "e": [1, 1, 0, 0], "x": [2, 0, 2, 1]}
    )
    model = jc.CureModel("Surv(a, b, e) ~ 1", "none", "exponential", hazard="~ x", id="id")
    fit = at_values(model, {"alpha": 2, "theta": 1}, data)
    for rows in (None, data):
        found = data.assign(s=fit.survival(rows, 1)["mean"])["s"]
        np.testing.assert_allclose(found, np.exp(-np.exp(np.array([np.nan, 0, 2, 1]) - 2)))
