import io

import numpy as np
import pandas as pd
import pytest

import jaxcure as jc
from jaxcure.cli import main
from tests.helpers import at_values

DATA = pd.DataFrame({"t": np.arange(1.0, 13), "e": [1, 1, 0] * 4, "stage": list("abcc") * 3, "k": [0, 1] * 6})
DATA = DATA.assign(x=np.sin(DATA.t), grade=[1, 2, 3] * 4, w=[2] + [1] * 11)


def table(terms, beta, **options):
    model = jc.CureModel(f"Surv(t, e) ~ {terms}", "poisson", "exponential", **options)
    return at_values(model, {"beta": [0, *beta], "alpha": 0}, DATA)


def test_terms_levels_references_and_counts():
    fit = table("C(stage, Treatment('c')) + k + x + C(grade)", np.log([2, 3, 4, 5, 6, 7]), weights="w")
    assert fit.ratios()[["term", "level", "n", "events", "median"]].round(9).to_numpy().tolist() == [
        ["stage", "c", 6, 4, 1],
        ["stage", "a", 4, 3, 2],
        ["stage", "b", 3, 2, 3],
        ["k", "1 against 0", 6, 4, 4],
        ["x", "per unit", 13, 9, 5],
        ["grade", "1", 5, 5, 1],
        ["grade", "2", 4, 4, 6],
        ["grade", "3", 4, 0, 7],
    ]
    assert fit.ratios().loc["beta[C(grade)[1]]", "kind"] == "reference"
    ax = fit.plot_forest(ratios=True)
    assert ax.get_xscale() == "log" and [line.get_xdata()[0] for line in ax.lines[1:]] == pytest.approx(
        [1, 2, 3, 4, 5, 1, 6, 7]
    )
    assert {"4 / 6", "reference"} <= {text.get_text() for text in ax.texts}


def test_an_interaction_counts_those_who_have_both():
    found = table("stage * k", [0] * 5).ratios().iloc[-1]
    assert found[["term", "level", "n", "events", "kind"]].tolist() == ["stage × k", "c × 1", 3, 2, "ratio of ratios"]


def test_an_event_counts_in_the_period_in_which_it_comes():
    model = jc.CureModel("Surv(t, e) ~ 1", "none", "exponential", hazard="~ k:period(5)")
    found = at_values(model, {"alpha": 0, "theta": [0, 0]}, DATA).ratios()
    assert found[["level", "n", "events"]].to_numpy().tolist() == [["1 × 0 to 5", 6, 2], ["1 × after 5", 4, 2]]


def test_a_binomial_counts_its_trials_and_successes():
    fit = at_values(jc.GLM("e ~ k", "binomial", trials="grade"), {"beta": [0, 0]}, DATA)
    assert fit.ratios()[["n", "events"]].to_numpy().tolist() == [[12, 4]]


@pytest.mark.long
def test_the_commands(tmp_path, monkeypatch, capsys, melanoma):
    def run(line, *more):
        assert main([*line.split(), *more]) == 0
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    melanoma.assign(ulcer=melanoma.ulcer.map({0: "=no", 1: "$yes$"}).mask(melanoma.index % 5 == 0)).to_csv("rows.csv")
    model = ("--formula", "Surv(years, status == 1) ~ s(age, k=5) + ulcer", "--competing", "status == 3")
    printed = run("fit rows.csv --count poisson --latency weibull --impute 3 --out fit.nc --report fit.html", *model)
    assert "missing_information" in printed and "subdistribution hazard ratio" in printed
    assert "The smooth effect of age" in (tmp_path / "fit.html").read_text("utf-8")
    fit = jc.load("fit.nc")
    for line, wanted in [
        ("validate fit.nc --times 5", fit.validate(times=5)),
        ("ratios fit.nc", fit.ratios()),
        ("effect fit.nc age", fit.effect("age")),
    ]:
        found, wanted = (
            pd.read_csv(io.StringIO(text := run(f"{line} --csv --plot plot.png"))),
            wanted.select_dtypes("number"),
        )
        np.testing.assert_allclose(found[list(wanted)], wanted)
        assert ",=no" not in text and (tmp_path / "plot.png").stat().st_size > 5000
        (tmp_path / "plot.png").unlink()
    for number, part in enumerate(fit.imputations):
        part.save(f"{number}.nc")
    run("pool 0.nc 1.nc 2.nc --out again.nc")
    assert jc.load("again.nc").summary()["missing_information"].equals(fit.summary()["missing_information"])
