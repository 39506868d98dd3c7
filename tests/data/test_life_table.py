"""Life tables as statistical offices and the Human Mortality Database write them."""

import numpy as np
import pandas as pd
import pytest

import jaxcure as jc
from jaxcure.models import definition_of


def hazard(table, **columns):
    model = jc.CureModel("Surv(t, e) ~ 1", "none", "exponential", life_table=table)
    return definition_of(model).problem(pd.DataFrame({"t": [0.25], "e": 1, **columns})).observed["hazard"][0]


def from_text(folder, header, *lines):
    (folder / "table.txt").write_text("Nowhere, period 1x1\n\n " + "\n ".join([header, *lines]))
    return jc.LifeTable(folder / "table.txt")


@pytest.mark.parametrize(
    ("ages", "widths"),
    [
        (["<1", "1-4", "5-9", "10-19"], [1, 4, 5, 10]),
        (["0–1", "1–5", "5–10", "10–20"], [1, 4, 5, 10]),
        (["0-1", "1-2", "2-3", "3 and over"], [1, 1, 1, 1]),
        ([0, 1, 5, 10], [1, 4, 5, 5]),
    ],
)
def test_qx_is_for_its_whole_band(ages, widths):
    table = jc.LifeTable({"age": ages, "qx": 0.05})
    found = [hazard(table, age=start) for start in np.cumsum([0, *widths[:-1]])]
    np.testing.assert_allclose(found, -np.log(0.95) / np.array(widths))


def test_another_probability_stays_yearly_and_says_so():
    with pytest.warns(jc.DataWarning, match="in one year"):
        table = jc.LifeTable({"age": ["60-64", "65-69"], "p": 0.05}, probability="p")
    assert hazard(table, age=61) == pytest.approx(-np.log(0.95))


def test_gaps_among_the_oldest_and_years_of_war(tmp_path):
    lines = ["1913 0 .1 .2 .1", "1913 107 .8 .9 .8", "1913 108 .7 . .7", "1913 110+ 24 1.5 2"]
    with pytest.warns(jc.DataWarning, match="no figures for 1914"):
        lost = [f"1914 {age} . . ." for age in (0, 107, 108, "110+")]
        table = from_text(tmp_path, "Year Age Female Male Total", *lines, *lost)
    assert [hazard(table, age=age, year=1914, sex="m") for age in (50, 108, 111)] == [0.2, 0.9, 1.5]


def test_a_whole_table_has_no_stratum_among_its_functions(tmp_path):
    lines = ["2000 0 0.02 0.019 1 1000 5 990 70000 70", "2000 1-4 0.003 0.012 1 995 5 3970 69010 70"]
    assert hazard(from_text(tmp_path, "Year Age mx qx ax lx dx Lx Tx ex", *lines), age=2, year=2000) == 0.003


def test_columns_by_sex_beside_another_stratum():
    wide = {"Age": 0, "Region": ["N", "S"], "Women": [0.01, 0.02], "Men": [0.03, 0.04], "Total": [0.02, 0.03]}
    assert hazard(jc.LifeTable(wide), age=9, sex="male", region="S") == 0.04


@pytest.mark.parametrize("year", range(1999, 2005))
def test_a_date_lies_in_its_own_year(year):
    table = jc.LifeTable({"year": [year, year + 1], "age": 0, "rate": [0.01, 0.02]})
    assert hazard(table, age=9, year=pd.Timestamp(year, 1, 1)) == 0.01
    with pytest.raises(ValueError, match="out of range"):
        hazard(table, age=9, year=pd.Timestamp(year - 1, 12, 31, 23))
