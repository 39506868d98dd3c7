"""Files mean here what they mean in the program that wrote them."""

import bz2
import tracemalloc
import zipfile
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxcure as jc
from jaxcure.models import definition_of

WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}
DAYS, FROM_1582 = (
    21_946,
    (date(2020, 2, 1) - date(1582, 10, 14)).total_seconds(),
)  # to 1 February 2020: from 1960, and for SPSS in seconds
TEXT = b"t,e\n1.5,1\n2.5,0\n"


@pytest.mark.parametrize(
    ("suffix", "shown", "value", "expected"),
    [
        *(("dta", shown, DAYS, "2020-02-01") for shown in ("%tdnn/dd/CCYY", "%-td", "%dD_m_Y")),
        ("dta", "%tcCCYY-NN-DD_HH:MM", (DAYS + 0.5) * 86_400_000, "2020-02-01 12:00"),
        ("dta", "%tm", 721, "2020-02-01"),
        ("dta", "%tq", -1, "1959-10-01"),
        ("dta", "%tw", 60 * 52 + 2, "2020-01-15"),
        ("dta", "%tcHH:MM", 30 * 3_600_000, pd.Timedelta(hours=30)),
        ("dta", "%ty", 2020, 2020),
        *(("xpt", shown, DAYS, "2020-02-01") for shown in ("MONYY7.", "WORDDATE18.", "E8601DA10.", "YYQ6.", "DATE9.")),
        ("xpt", "DTDATE9.", DAYS * 86_400, "2020-02-01"),
        ("xpt", "TIME8.", 30 * 3600, pd.Timedelta(hours=30)),
        ("xpt", "BEST12.", DAYS, DAYS),
        *(("sav", shown, FROM_1582, "2020-02-01") for shown in ("MOYR8", "EDATE10", "DATETIME20")),
    ],
)
def test_a_display_format_makes_a_date(tmp_path, suffix, shown, value, expected):
    WRITERS[suffix](
        pd.DataFrame({"d": [value, np.nan], "i": 1}), tmp_path / f"a.{suffix}", variable_format={"d": shown}
    )
    column = jc.read_table(tmp_path / f"a.{suffix}")["d"]
    assert column[0] == (pd.Timestamp(expected) if isinstance(expected, str) else expected) and pd.isna(column[1])


def test_levels_follow_their_codes(tmp_path):
    labels = {"y": {10: "Alpha", 2: "Zeta", -1: "Mu", 9: "Unknown"}}
    pyreadstat.write_sav(
        pd.DataFrame({"y": [2.0, 10, -1]}), tmp_path / "a.sav", variable_value_labels=labels, missing_ranges={"y": [9]}
    )
    column = jc.read_table(tmp_path / "a.sav")["y"]
    assert (list(column), list(column.cat.categories)) == (["Zeta", "Alpha", "Mu"], ["Mu", "Zeta", "Alpha"])


def test_a_workspace_of_r():
    """workspace.R wrote it."""
    with pytest.warns(jc.DataWarning, match="'items' holds no plain numbers"):
        table = jc.read_table(Path(__file__).with_name("workspace.RData"))
    found = {name: [None if pd.isna(value) else value for value in column] for name, column in table.items()}
    assert found == {
        "count": [1, None, 3],
        "day": [pd.Timestamp("2020-01-01"), None, pd.Timestamp("9999-12-31")],
        "wait": [pd.Timedelta(minutes=90), None, pd.Timedelta(minutes=1)],
        "big": [-7, None, 2**53 + 1],
        "answer": ["Responder", "Stable", None],
        "age": [61, None, None],
        "scaled": [-1, 0, 1],
        "y.time": [1, 2, 3],
        "y.status": [1, 0, 1],
        "seen.left": [1, None, 2],
        "seen.right": [2, 3, None],
    }
    assert list(table["answer"].cat.categories) == ["Stable", "Responder"]


def test_archives(tmp_path):
    (tmp_path / "a.csv.bz2").write_bytes(bz2.compress(TEXT, 1))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("data/a.csv", TEXT)
        archive.writestr("__MACOSX/data/._a.csv", b"\0")
    assert (
        jc.read_table(tmp_path / "a.csv.bz2")["t"].tolist()
        == jc.read_table(tmp_path / "a.zip")["t"].tolist()
        == [1.5, 2.5]
    )
    pyreadstat.write_dta(pd.DataFrame({"t": [7.0]}), tmp_path / "b.dta")
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.write(tmp_path / "b.dta", "b.dta")
    assert jc.read_table(tmp_path / "a.zip", sheet="b.dta")["t"].tolist() == [7]
    with pytest.raises(ValueError, match=r"the files data/a.csv, b.dta"):
        jc.read_table(tmp_path / "a.zip")


@pytest.mark.parametrize("note", ["x" * 300_000 + " é", 'a "b", c\n' * 1000 + "d"], ids=["one line", "many"])
def test_a_long_note(tmp_path, note):
    pd.DataFrame({"t": [1, 2, 3], "note": ["a", "b", note]}).to_csv(tmp_path / "a.csv", index=False, encoding="cp1252")
    assert jc.read_table(tmp_path / "a.csv")["note"].tolist() == ["a", "b", note]


def test_a_long_note_takes_its_room_once():
    rows = 20_000
    data = {"t": [1.0] * rows, "e": ["dead"] * rows, "note": ["ok"] * (rows - 1) + ["word " * 1000]}
    tracemalloc.start()
    definition_of(jc.CureModel("Surv(t, e) ~ 1")).problem(data)
    with pytest.raises(ValueError, match="not a known coding") as error:
        definition_of(jc.CureModel("Surv(t, note) ~ 1")).problem(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows * 5000 and len(str(error.value)) < 500  # as NumPy's strings, the notes take four times that
