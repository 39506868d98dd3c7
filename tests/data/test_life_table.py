"""Life tables as statistical offices and the Human Mortality Database write them."""

import numpy as np
import pandas as pd
import pytest

import jaxcure as jc
from jaxcure.cli._inputs import with_life_table
from jaxcure.models import definition_of


def hazard(table, **columns):
    model = jc.CureModel("Surv(t, e) ~ 1", "none", "exponential", life_table=table, time_unit="years")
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


@pytest.mark.parametrize("ages", [["60-64", "65-69"], [60, 65]])
def test_another_probability_for_bands_needs_a_name_that_tells(ages):
    with pytest.raises(ValueError, match="nqx in its name"):
        jc.LifeTable({"age": ages, "p": 0.05}, probability="p")
    for name, years in {"p_nqx": 5, "1qx": 1, "annual risk": 1}.items():
        table = jc.LifeTable({"age": ages, name: 0.05}, probability=name)
        assert hazard(table, age=61) == pytest.approx(-np.log(0.95) / years)


def test_gaps_among_the_oldest_and_years_of_war(tmp_path):
    lines = ["0 .1 .2 .1", "90 .3 . .3", "107 .8 .9 .8", "108 .7 . .7", "110+ 24 1.5 2"]
    lost = [f"1914 {age} . . ." for age in (0, 90, 107, 108, "110+")]
    table = from_text(tmp_path, "Year Age Female Male Total", *(f"1913 {line}" for line in lines), *lost)
    assert [hazard(table, age=age, year=1913, sex="m") for age in (50, 108, 111)] == [0.2, 0.9, 1.5]
    for subject in ({"age": 50, "year": 1913.9}, {"age": 89.9, "year": 1913}):
        with pytest.raises(ValueError, match="no finite hazard"):
            hazard(table, sex="m", **subject)


AGES = np.arange(101)
RATES = 5e-5 * np.exp(0.09 * AGES)


@pytest.mark.parametrize(
    ("ages", "rates", "words"),
    [
        (AGES, RATES / 365.25, "daily"),
        (AGES * 365.25, RATES, "divide days"),
        (AGES, np.exp(-RATES), "chance of surviving"),
        (AGES[60:], np.exp(-RATES[60:]), "chance of surviving"),
    ],
)
def test_a_table_that_no_people_have(ages, rates, words):
    for argument in ("hazard", "probability"):
        with pytest.raises(ValueError, match=words):
            jc.LifeTable({"age": ages, "annual": rates}, **{argument: "annual"})


def test_names_with_brackets():
    others = {"l(x)": 1000, "L(x)": 990, "e(x)": 70}
    assert hazard(jc.LifeTable({"x": AGES, "M(x)": RATES} | others), age=60) == RATES[60]
    assert hazard(jc.LifeTable({"Age (x)": AGES, "q(x)": -np.expm1(-RATES)}), age=60) == pytest.approx(RATES[60])


def test_a_probability_for_each_sex():
    wide = {"age": AGES, "qx_women": -np.expm1(-RATES), "qx_men": -np.expm1(-2 * RATES)}
    table = jc.LifeTable(wide, probability=["qx_men", "qx_women"])
    assert [hazard(table, age=60, sex=sex) for sex in "fm"] == pytest.approx([RATES[60], 2 * RATES[60]])


def test_the_sexes_side_by_side_in_a_sheet(tmp_path):
    cells = pd.DataFrame(np.transpose([AGES, 2 * RATES, AGES, RATES]), columns=["age", "mx"] * 2)
    with pd.ExcelWriter(path := tmp_path / "table.xlsx") as book:
        (2 * cells).to_excel(book, sheet_name="2010", index=False)
        cells.to_excel(book, sheet_name="2020", index=False)
    for source, options in ((path, {"sheet": "2020"}), (pd.read_excel(path, "2020"), {})):
        for named in ({}, {"hazard": "mx"}):
            with pytest.raises(ValueError, match=r"both 'mx' and 'mx\.1'"):
                jc.LifeTable(source, **options, **named)
        table = jc.LifeTable(source, hazard={"male": "mx", "female": "mx.1"}, **options)
        assert hazard(table, age=60, sex="female") == pytest.approx(RATES[60])
    words = {"life_table": str(path), "life_sheet": "2020", "life_hazard": ["male=mx", "female=mx.1"]}
    assert hazard(with_life_table(words)["life_table"], age=60, sex="male") == pytest.approx(2 * RATES[60])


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


def test_a_table_of_no_rows():
    with pytest.raises(ValueError, match="the life table has no rows"):
        jc.LifeTable({"age": [], "rate": []})


def test_a_remark_that_looks_like_a_stratum_is_named_with_the_remedy():
    table = jc.LifeTable({"age": AGES, "rate": RATES, "Remarks": "checked"})
    model = jc.CureModel("Surv(t, e) ~ 1", "none", "exponential", life_table=table, time_unit="years")
    with pytest.raises(ValueError, match=r"no column 'remarks', which the life table needs.*take that column out"):
        model.fit({"t": [1.0, 2.0], "e": [1, 0], "age": [60, 70]})
