import csv
import gzip
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcure as jc
from jaxcure.files._writer import to_csv

CLEAN = pd.DataFrame(
    {"time": [0.5, 12.25, 1234.5], "event": [1, 0, 1], "dose": [np.nan, 2.0, 0.0], "arm": ["a b", "ctl", "ctl"]}
)


def read(tmp_path, content, **options):
    (path := tmp_path / "table.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return jc.read_table(path, **options)


@given(
    numbers=st.lists(st.floats(-1e9, 1e9) | st.just(np.nan), min_size=2, max_size=8),
    marks=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", "."), (",", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    missing=st.sampled_from(["", "NA", "."]),
    title=st.sampled_from(["", "Étude 2, phase III\n\n", "Trial{0}{0}\n{0}{0}\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
)
def test_every_spelling_reads_as_the_clean_table(tmp_path_factory, numbers, marks, encoding, missing, title, newline):
    numbers = [0.25, *numbers]
    table = pd.DataFrame({"durée totale": numbers, "n": range(10, 10 + len(numbers)), "site": "Genève"})
    text = title.format(marks[0]) + table.to_csv(
        index=False, sep=marks[0], decimal=marks[1], na_rep=missing, lineterminator="\n"
    )
    pd.testing.assert_frame_equal(
        read(tmp_path_factory.mktemp("t"), text.replace("\n", newline).encode(encoding)), table
    )


@pytest.mark.parametrize(
    "text",
    [
        '"time" "event" "dose" "arm"\n"1" 0.5 1 NA "a b"\n"2" 12.25 0 2 "ctl"\n"3" 1234.5 1 0 "ctl"\n',
        '"","time","event","dose","arm"\n"1",0.5,1,NA,"a b"\n"2",12.25,0,2,"ctl"\n"3",1234.5,1,0,"ctl"\n',
        'time   event dose arm\n  0.5  1  .  "a b"\n 12.25 0  2  ctl\n1234.5 1  0  ctl\n',
        "sep=;\ntime;event;dose;arm;\n0,5;1;;a b;\n12,25;0;2;ctl;\n1.234,5;1;0;ctl;\n",
        gzip.compress(CLEAN.to_csv(index=False).encode(), mtime=0),
    ],
)
def test_what_r_sas_and_excel_write(tmp_path, text):
    pd.testing.assert_frame_equal(read(tmp_path, text), CLEAN)


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("xlsx", lambda path: CLEAN.to_excel(path, index=False, startrow=2, startcol=1)),
        ("parquet", CLEAN.to_parquet),
        ("dta", lambda path: CLEAN.to_stata(path, write_index=False)),
        ("sav", lambda path: pyreadstat.write_sav(CLEAN, path)),
        ("xpt", lambda path: pyreadstat.write_xport(CLEAN, path)),
        ("rds", lambda path: rdata.write_rds(path, CLEAN.astype({"arm": object}))),
    ],
)
def test_binary_formats(tmp_path, suffix, write):
    write(path := tmp_path / f"table.{suffix}")
    pd.testing.assert_frame_equal(jc.read_table(path), CLEAN, check_dtype=False, check_exact=True)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(ValueError, match="cannot read"):
        jc.read_table(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1.234;1\n2.500;0\n", "decimal="),
        ("a,b\n1,2\n3\n4,5\n", "line 3"),
        ('id,y\nA,1\n",2\n",3\n', "line 3.*lone quote"),
        ("id,y\na,1\nb,2\nMedian (n=2),3\n", "line 4 starts with 'Median"),
        ("1,2\n3,4\n", "not column names"),
        ('a,b\n1,"x\n2,y\n3,z\n', "line 2"),
        ("", "no table"),
        ("id,y\na,1\nb,2\nTotal,3\n", "line 4 starts with 'Total'"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_options_settle_it(tmp_path):
    assert read(tmp_path, "a;b\n1.234;1\n", decimal=",")["a"][0] == 1234
    assert read(tmp_path, "a;b\n1.234;1\n", decimal=".")["a"][0] == 1.234
    assert read(tmp_path, "d,x\n01/02/2024,1\n", dayfirst=True)["d"][0] == pd.Timestamp("2024-02-01")
    assert read(tmp_path, "d,x\n01/02/2024,1\n01/13/2024,2\n")["d"][0] == pd.Timestamp("2024-01-02")
    with pd.ExcelWriter(path := tmp_path / "two.xlsx") as book:
        CLEAN.to_excel(book, sheet_name="all", index=False)
        CLEAN[:1].to_excel(book, sheet_name="first", index=False)
    assert len(jc.read_table(path, sheet="first")) == 1
    with pytest.raises(ValueError, match="sheet="):
        jc.read_table(path)


def test_a_guessed_code_page_is_announced(tmp_path):
    with pytest.warns(jc.DataWarning, match="1251"):
        assert list(read(tmp_path, "время наблюдения,событие\n1,0\n".encode("cp1251"))) == [
            "время наблюдения",
            "событие",
        ]


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    (path := tmp_path / "a.sav").touch()
    with pytest.raises(ValueError, match="'formats' extra"):
        jc.read_table(path)


def test_written_text_stays_text():
    assert (
        to_csv(pd.DataFrame({"=a": ["=1+1", "@x", "ok"], "b": [-1.5, 2.0, 3.0]}))
        == "'=a,b\n'=1+1,-1.5\n'@x,2.0\nok,3.0\n"
    )


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "csv.gz": lambda table, path: table.to_csv(path, sep=";", decimal=",", na_rep="NA"),
    "tsv": lambda table, path: table.to_csv(path, sep="\t", index=False, quoting=csv.QUOTE_NONNUMERIC),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "dta": lambda table, path: pyreadstat.write_dta(table, path),
    "sav": lambda table, path: pyreadstat.write_sav(table, path),
    "RData": lambda table, path: rdata.write_rda(path, {"trial": table.astype({"arm": object}), "n": 1}),
}
ROW = st.tuples(st.floats(1e-3, 1e6) | st.just(np.nan), st.integers(-999, 9999), st.sampled_from(["a, b", "é", 'c"d;']))


@settings(max_examples=60)
@given(rows=st.lists(ROW, max_size=5), copies=st.sampled_from([1, 450]), suffix=st.sampled_from(list(WRITERS)))
def test_a_table_reads_back_the_same_however_it_is_written(tmp_path_factory, rows, copies, suffix):
    """A long text table goes to pandas, and what its first lines did not show comes after them."""
    table = pd.DataFrame([(0.25, 7, "x")] * copies + rows, columns=["time", "n", "arm"])
    WRITERS[suffix](table, path := tmp_path_factory.mktemp("t") / f"table.{suffix}")
    pd.testing.assert_frame_equal(jc.read_table(path), table, check_dtype=False, rtol=1e-14)


@pytest.mark.parametrize(
    ("line", "message"),
    [("1,2", "line 502"), ("1,2,3,4", "line 502"), ("Total,2,3", "line 502 starts with 'Total', so it may sum other")],
)
def test_a_fault_far_down_a_long_file_is_found(tmp_path, line, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, "a,b,c\n" + "1,2.5,x\n" * 500 + line)


def test_what_registries_export(tmp_path):
    text = '#A,B,C,D,E\nstart,ok,t,ok,sites\n02JAN20:12:00:00,y,12.345,n,"1,2"\n15-Mar-65,y,3.811,n,2\n'
    table = read(tmp_path, text)
    assert list(table) == ["start", "ok", "t", "ok", "sites"]
    assert table["start"].tolist() == [pd.Timestamp("2020-01-02 12:00"), pd.Timestamp("1965-03-15")]
    assert (table["t"].tolist(), table["sites"].tolist()) == ([12.345, 3.811], ["1,2", "2"])
    assert read(tmp_path, "g,y\n1.1,1\n1.10,2\n", text="g")["g"].tolist() == ["1.1", "1.10"]


def test_typed_files_keep_na_as_a_word(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"region": ["EU", "NA"]}), tmp_path / "a.sav")
    assert jc.read_table(tmp_path / "a.sav")["region"].tolist() == ["EU", "NA"]


def test_too_many_rows_are_refused_before_they_are_held(tmp_path):
    with pytest.raises(ValueError, match="too many rows"):
        read(tmp_path, gzip.compress(b"1\n" * 2**22, 1) * 50)
