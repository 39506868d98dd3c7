"""Files that may mean two things are refused, at the latest when a model uses the column, and plain ones are not."""

import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcure as jc
from jaxcure.models import definition_of

pytestmark = pytest.mark.filterwarnings("error::jaxcure.DataWarning")
ROWS = "id,t,e\n" + "".join(f"p{i},{i},{i % 2}\n" for i in range(1, 6))


def read(folder, content, **options):
    (folder / "in.csv").write_text(content)
    return jc.read_table(folder / "in.csv", **options)


def problem(formula, data):
    model = jc.CureModel(formula, "poisson", "exponential") if formula.startswith("Surv") else jc.GLM(formula)
    return definition_of(model).problem(data)


@pytest.mark.parametrize(
    "last", [",15,3", "all,3.0,0.6\nTotal,15,3", "\n,1.58,0.55", "Total of all,15,7", "Median,3,1"]
)
def test_a_summary_row_is_refused_unless_the_rows_are_counted(tmp_path, last):
    with pytest.raises(ValueError, match="may sum other rows up"):
        read(tmp_path, ROWS + last)
    assert read(tmp_path, ROWS + last, rows=5)["t"].tolist() == [1, 2, 3, 4, 5]
    assert len(read(tmp_path, ROWS + last, rows=6)) == 6


@pytest.mark.parametrize("last", ["\np6,3,0", "Total hip replacement,3,0"])
def test_a_row_like_the_others_is_kept(tmp_path, last):
    assert len(read(tmp_path, ROWS + last)) == 6


@given(st.integers(0, 10**6), st.integers(5, 60))
def test_measurements_are_not_taken_for_their_own_mean(tmp_path_factory, seed, count):
    table = pd.DataFrame(
        np.random.default_rng(seed).normal([170, 37], [9, 0.5], (count, 2)).round(2), columns=["a", "b"]
    )
    assert len(read(tmp_path_factory.mktemp("t"), table.to_csv(index=False))) == count


@given(st.integers(0, 10**6))
def test_changes_are_not_taken_for_their_own_sum(tmp_path_factory, seed):
    table = pd.DataFrame(np.random.default_rng(seed).integers(-2, 3, (20, 2)), columns=["a", "b"])
    assert len(read(tmp_path_factory.mktemp("t"), table.to_csv(index=False))) == 20


def test_a_year_of_two_digits_is_never_in_the_future(tmp_path):
    year = datetime.date.today().year
    table = read(tmp_path, f"born,x\n15-Mar-{(year + 1) % 100},1\n15-Mar-{year % 100},2\n")
    assert table["born"].dt.year.tolist() == [year - 99, year]


def test_a_year_that_may_come_first(tmp_path):
    text = "a,b,e\n20-01-02,21-03-15,1\n"
    with pytest.raises(ValueError, match="dayfirst"):
        problem("Surv(b - a, e) ~ 1", read(tmp_path, text))
    assert read(tmp_path, text, dayfirst=True)["b"][0] == pd.Timestamp("2015-03-21")
    for plain in ("21.03.15", "21/03/2015", "21/03/15,1\n21/03/55"):
        assert read(tmp_path, f"b,e\n{plain},1\n")["b"][0] == pd.Timestamp("2015-03-21")


@pytest.mark.parametrize("copies", [1, 500])
def test_codes_that_become_one_number(tmp_path, copies):
    text = "y,code,dose\n" + "1,1.1,2\n2,1.2,2.0\n" * copies + "3,1.10,2.5\n"
    table = read(tmp_path, text)
    with pytest.raises(ValueError, match=r"1\.1 and 1\.10.*text='code'"):
        problem("y ~ C(code)", table[table.y > 0])
    assert [len(problem(f"y ~ {term}", table).labels["beta"]) for term in ("code", "C(dose)")] == [2, 2]
    assert len(problem("y ~ C(code)", read(tmp_path, text, text="code")).labels["beta"]) == 3
    table.to_parquet(tmp_path / "copy.parquet")


def test_a_long_file_keeps_its_text_as_it_is(tmp_path):
    table = read(tmp_path, "code;cost;y\n" + "007;1.250;0,25\n7;987;0,5\n" * 300, text="code")
    assert (table["code"][:2].tolist(), table["cost"][:2].tolist()) == (["007", "7"], [1250, 987])


def test_a_point_beside_decimal_commas(tmp_path):
    text = "y;t;cost\n0,25;12.345;987\n2,5;3.811;1.234\n"
    with pytest.raises(ValueError, match="decimal="):
        problem("y ~ t", read(tmp_path, text))
    assert problem("y ~ cost", read(tmp_path, text)).rows["beta"][1].tolist() == [987, 1234]
    assert problem("y ~ t", read(tmp_path, text, decimal=",")).rows["beta"][1].tolist() == [12345, 3811]


def labelled(folder, values, labels):
    table = pd.DataFrame({"t": np.arange(len(values)) + 1.0, "x": values})
    pyreadstat.write_sav(table, folder / "in.sav", variable_value_labels={"x": labels})
    return jc.read_table(folder / "in.sav")


@pytest.mark.parametrize(("code", "label"), [(999, "Unbekannt"), (99, "Declined"), (-1, "Not asked"), (0, "Unknown")])
def test_a_labelled_code_among_ages(tmp_path, code, label):
    table = labelled(tmp_path, [18, 40, 61, 85, code], {code: label}).rename(columns={"x": "age"})
    with pytest.raises(ValueError, match=f"'age'.*{code} = {label}"):
        problem("t ~ age", table)
    assert problem("t ~ 1", table).count == 5
    assert pd.to_numeric(table["age"], errors="coerce").mean() == 51


def test_a_scale_with_labelled_ends_is_numbers(tmp_path):
    table = labelled(tmp_path, [1, 2, 3, 5, 6, 7], {1: "Never", 7: "Always"})
    assert problem("t ~ x", table).rows["beta"][1].tolist() == [1, 2, 3, 5, 6, 7]


@pytest.mark.parametrize(("labels", "is_plain"), [({1: "Dead"}, True), ({0: "Dead"}, False), ({1: "Censored"}, False)])
def test_an_event_with_one_label(tmp_path, labels, is_plain):
    table = labelled(tmp_path, [0, 1, 1], labels)
    assert np.isfinite(problem("Surv(t, x == 0) ~ 1", table).observed["right"]).tolist() == [True, False, False]
    if is_plain:
        assert np.isfinite(problem("Surv(t, x) ~ 1", table).observed["right"]).tolist() == [False, True, True]
    else:
        with pytest.raises(ValueError, match="has a label only for"):
            problem("Surv(t, x) ~ 1", table)


def test_numbers_that_stand_for_something_unknown(tmp_path):
    table = pd.DataFrame({"y": [1.0, 2], "day": [3.0, 8]})
    pyreadstat.write_dta(table, tmp_path / "in.dta", variable_format={"day": "%tbwork"})
    with pytest.raises(ValueError, match="business calendar"):
        problem("y ~ day", table := jc.read_table(tmp_path / "in.dta"))
    assert problem("y ~ I(day)", table).rows["beta"][1].tolist() == [3, 8]
