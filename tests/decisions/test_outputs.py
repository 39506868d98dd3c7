"""A decision's plots, report, workbook and saved file, and the command that makes them."""

import html
import io
import pickle
import re

import numpy as np
import numpyro.distributions as dist
import openpyxl
import pandas as pd
import pytest
from matplotlib import pyplot
from openpyxl.utils.escape import unescape

import jaxcure as jc
from jaxcure.cli import main
from tests.decisions.models import constant, decided, lives

pytestmark = pytest.mark.filterwarnings("ignore::jaxcure.ConvergenceWarning")  # the fits here have made-up draws
RATES = np.random.default_rng(0).gamma(50, 0.2 / 50, 500)
NAMES = ["=1+1", "<script>$x^$</script>", "_x0041_ #N/A"]
STATE = "@SUM(A1)/<i>"


@pytest.fixture(scope="module")
def found():
    states, care = jc.multistate({(STATE, "time"): constant(RATES)}), dist.Gamma(25, 0.025)
    strategies = [
        jc.Strategy(states.at(x=0), {STATE: care}),
        jc.Strategy(states.at(x=1), {STATE: [care, lambda years: 30_000 * (years < 2)]}, entry_costs={"time": 4321}),
        jc.Strategy(states.at(x=1), upfront=90_000, waning=jc.Waning({"x": 0}, 3, 5)),
    ]
    return jc.cost_effectiveness(dict(zip(NAMES, strategies, strict=True)), {STATE: 0.8}, 25, 0.035, cycle=2)


def test_plots_show_the_tables_numbers(found):
    extra = found.increments(NAMES[1]).loc[NAMES[0], "mean"]
    plane = found.plot_plane(NAMES[1], 20_000)
    assert plane.lines[2].get_xydata().tolist() == [pytest.approx([extra["qalys"], extra["cost"]])]
    thresholds = [0, 15_000, 30_000]
    curves = found.plot_acceptability(thresholds).lines
    np.testing.assert_allclose([line.get_ydata() for line in curves[:6:2]], found.acceptability(thresholds).T)
    assert np.isnan(curves[1].get_ydata()).tolist() == [False, False, True]  # the first is best until the ICER
    np.testing.assert_allclose(found.plot_evpi(thresholds).lines[0].get_ydata(), found.evpi(thresholds))
    years, alive = found.plot_occupancy().axes[0].lines[0].get_data()
    np.testing.assert_allclose(alive, np.exp(-np.outer(years, RATES)).mean(1), atol=0.005)  # from 400 draws
    pyplot.close("all")


def test_the_report_has_the_results_and_the_assumptions_and_text_stays_text(found, tmp_path):
    found.report(tmp_path / "report.html", [12_345])
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in page and "<i>" not in page and not re.search(r'(src|href)="(?!data:)', page)
    assert page.count("<img") == 5
    text = html.unescape(page)
    results = [f"{found.summary().loc[NAMES[1], 'icer']:,.0f}", "At 12,345 for a QALY", "NOT converged", *NAMES]
    assumed = [
        "25 years",
        "3.5% a year",
        "Gamma(25, 0.025) [unknown 1]",
        "4,321",
        "90,000",
        "between the times 3 and 5",
    ]
    for part in [*results, *assumed, "Surv(a, t, e) ~ 1", "prior of alpha", "at x = 1", "life table"]:
        assert part in text, part


def test_the_workbook_has_the_table_the_draws_and_the_cycles_and_text_stays_text(found, tmp_path):
    found.to_excel(tmp_path / "model.xlsx")
    book = openpyxl.load_workbook(tmp_path / "model.xlsx")
    assert {cell.data_type for sheet in book for row in sheet.iter_rows() for cell in row} == {"s", "n"}
    sheets = pd.read_excel(tmp_path / "model.xlsx", None)
    assert [unescape(name) for name in sheets["Results"]["strategy"]] == list(found.summary().index)
    np.testing.assert_allclose(sheets["Results"]["icer"], found.summary()["icer"])
    np.testing.assert_allclose(sheets["Draws"].iloc[:, 2:], found.draws.iloc[:, 2:])
    cycles = sheets["Occupancy"].query("strategy == '=1+1'")
    assert cycles["time"].tolist() == [*range(0, 25, 2), 25]
    alive = np.exp(-np.outer(cycles["time"], RATES)).mean(1)
    np.testing.assert_allclose(cycles[[STATE, "time_"]], np.transpose([alive, 1 - alive]), atol=1e-9)
    steps = sheets["Changing amounts"]
    assert steps[["from_year", "to_year"]].to_numpy().tolist() == [[0, 2], [2, 25]]
    assert -np.diff(steps["mean"]).item() == pytest.approx(30_000)
    with pytest.raises(ValueError, match=r"ends in \.xlsx"):
        found.to_excel(tmp_path / "model.csv")


def test_a_saved_or_pickled_decision_gives_the_same_tables_and_files(found, tmp_path):
    found.save(tmp_path / "decision.nc")
    for again in (jc.load(tmp_path / "decision.nc"), pickle.loads(pickle.dumps(found))):
        assert repr(again) == repr(found) and again.draws.equals(found.draws)
        for table in ("summary", "by_state", "occupancy", "net_benefit"):
            assert getattr(again, table)().equals(getattr(found, table)())
    for name, own in {"first": found, "again": again}.items():
        own.report(tmp_path / f"{name}.html")
        own.to_excel(tmp_path / f"{name}.xlsx")
    assert (tmp_path / "first.html").read_bytes() == (tmp_path / "again.html").read_bytes()
    first, second = (pd.read_excel(tmp_path / f"{name}.xlsx", None) for name in ("first", "again"))
    assert list(first) == list(second) and all(first[name].equals(second[name]) for name in first)


COSTS = """
horizon = 20
discount = { costs = 0.04, qalys = 0.015 }
thresholds = [25000]
newdata = "cohort.csv"

[unknowns]
care = "Gamma(25, 0.025)"
drug = "Gamma(100, 0.01)"

[utilities]
alive = ["Beta(16, 4)", "-0.005 * years"]

[strategies.usual]
states = "states.nc"
costs = { alive = "care" }

[strategies."new, at once"]
states = "states.nc"
at = { x = 1 }
costs = { alive = ["care", { value = "drug", until_year = 2 }] }
upfront = 5000
entry_costs = { dead = 4000 }
waning = { reference = { x = 0 }, start = 3, end = 5 }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decision")
    lives(constant(RATES)).save(folder / "states.nc")
    constant(RATES).save(folder / "fit.nc")
    (folder / "cohort.csv").write_text("x\n0\n0\n1\n")
    return folder


def test_the_command_gives_what_python_does(folder, capsys):
    (folder / "costs.toml").write_text(COSTS.replace("25, ", "25,\xa0"), "utf-8-sig", newline="\r\n")
    files = {
        flag: str(folder / name) for flag, name in {"--out": "d.nc", "--excel": "d.xlsx", "--report": "d.html"}.items()
    }
    assert (
        main(["decide", str(folder / "costs.toml"), "--csv", *(word for pair in files.items() for word in pair)]) == 0
    )
    table = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="strategy")

    states, care, drug = jc.load(folder / "states.nc"), dist.Gamma(25, 0.025), dist.Gamma(100, 0.01)
    costs = {"alive": [care, lambda years: drug if years < 2 else 0]}
    new = jc.Strategy(states.at(x=1), costs, 5000, {"dead": 4000}, jc.Waning({"x": 0}, 3, 5))
    options = {"horizon": 20, "discount": {"costs": 0.04, "qalys": 0.015}, "newdata": {"x": [0, 0, 1]}}
    strategies = {"usual": jc.Strategy(states, {"alive": care}), "new, at once": new}
    expected = decided(strategies, [dist.Beta(16, 4), lambda years: -0.005 * years], **options)
    pd.testing.assert_frame_equal(table, expected.summary(), check_dtype=False)
    assert "At 25,000 for a QALY" in (folder / "d.html").read_text("utf-8")
    np.testing.assert_allclose(pd.read_excel(files["--excel"])["cost"], table["cost"])

    assert main(["decide", files["--out"], "--thresholds", "9000"]) == 0
    printed = capsys.readouterr().out
    assert repr(expected) in printed and f"{expected.acceptability(9000)['usual'].item():.1%}" in printed


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon = 20", "", "needs the key horizon"),
        ("horizon", "horizen", "Did you mean 'horizon'"),
        ("upfront", "up_front", "Did you mean 'upfront'"),
        ('{ alive = "care" }', '{ alvie = "care" }', "strategies.usual.*'alvie'"),
        ('{ alive = "care" }', '{ alive = "cares" }', "not among the .unknowns.. Did you mean 'care'"),
        ('"care"', '"Gamma(2, 1)"', "stands twice"),
        ("= 5000", '= "5,000"', "several numbers"),
        ('["care", {', '["care", 12,500, {', "several numbers"),
        ("horizon = 20", "horizon = 20  # in £", "UTF-8"),
        ("until_year", "until", "Did you mean 'until_year'"),
        ("-0.005 * years", "care * years", "may use only years"),
        ("-0.005 * years", "__import__('os') * years", "cannot call"),
        ("start = 3, ", "", "waning needs the key start"),
        ("states.nc", "fit.nc", "holds no states"),
        ("states.nc", "none.nc", "no file"),
        ("[25000]", "[]", "thresholds must be"),
    ],
)
def test_a_slip_in_the_file_of_costs_gets_one_line(folder, capsys, old, new, message):
    (folder / "slip.toml").write_text(COSTS.replace(old, new), "cp1252")
    assert main(["decide", str(folder / "slip.toml")]) == 2
    assert re.search(message, capsys.readouterr().err)


def test_the_command_writes_over_none_of_its_inputs(folder, capsys):
    (folder / "costs.toml").write_text(COSTS)
    assert main(["decide", str(folder / "costs.toml"), "--out", str(folder / "states.nc")]) == 2
    assert "different files" in capsys.readouterr().err
    assert main(["decide", str(folder / "states.nc")]) == 2 and "holds no decision" in capsys.readouterr().err
