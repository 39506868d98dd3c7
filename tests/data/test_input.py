"""Frames and formulas, through the models that read them."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest

import jaxcure as jc
from jaxcure.models import definition_of

DATA = pd.DataFrame(
    {"t": [1.0, 2, 3, 4, 5, 6], "d": [1, 0, 1, 1, 0, 0], "x": [0.5, -1, 2, 0, 1, 3], "g": list("abcabc")}
)
PARAMS = {"beta": [0.2, -0.3], "alpha": [1.0]}


def values(formula, data):
    return jc.CureModel(formula, "poisson", "exponential").log_likelihood(PARAMS, data)


def cell(column, value):
    return DATA.assign(**{column: DATA[column].astype(object).where(DATA.index != 2, value)})


START = pd.Timestamp("2020-02-27") + pd.to_timedelta(np.arange(6) * 40, "D")
END = START + pd.to_timedelta(DATA["t"].to_numpy(), "D")


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("Surv(t, d) ~ x", pl.from_pandas(DATA)),
        ("Surv(t, d) ~ x", {name: column.to_numpy() for name, column in DATA.items()}),
        ("Surv(t, d) ~ x", DATA.convert_dtypes()),
        ("Surv(t, d) ~ x", DATA.astype(str).assign(unused=None)),
        ("Surv(T, D) ~ X", DATA),
        ("Surv(`durée totale`, d) ~ ph.ecog", DATA.rename(columns={"t": "Durée totale", "x": "ph.ecog"})),
        ("Surv(t, C) ~ I(log^1)", DATA.rename(columns={"d": "C", "x": "log"})),
        ("Surv(t, d) ~ x", DATA.assign(d=DATA["d"] == 1)),
        ("Surv(t, d == 2) ~ x", DATA.assign(d=DATA["d"] + 1)),
        ("Surv(t, d) ~ x", DATA.assign(d=DATA["d"].map({1: "Yes", 0: " no"}))),
        ("Surv(t, d) ~ x", DATA.assign(d=pd.Categorical(DATA["d"].map({1: "Dead", 0: "Alive"})))),
        ("Surv(t, d == 1) ~ x", DATA.assign(d=[1, 2, 1, 1, 3, 2])),
        (
            "Surv(t, d %in% c('died', 'relapse')) ~ x",
            DATA.assign(d=["died", "well", "relapse", "died", "well", "well"]),
        ),
        ("Surv(t, d) ~ x", DATA.assign(t=END - START)),
        ("Surv(end - start, d) ~ x", DATA.assign(start=START, end=END.astype(str))),
        ("Surv(event=d, time=t) ~ .", DATA[["x", "t", "d"]]),
        ("Surv(t, !c) ~ . - d - g", DATA.assign(c=1 - DATA["d"])),
        ("Surv(t, d == 1 | d == 3) ~ x", DATA.assign(d=[1, 2, 3, 1, 2, 2])),
        ("Surv(t, (d > 0) + (d > 1)) ~ x", DATA.assign(d=[1, 0, 2, 2, 0, 0])),
        ("Surv(t, !d %in% c('a', 'b')) ~ x", DATA.assign(d=list("cacdbb"))),
        (
            "Surv(t, d >= 'mild') ~ x",
            DATA.assign(d=pd.Categorical.from_codes(2 * DATA["d"], ["none", "mild", "bad"], True)),
        ),
        (
            "Surv(end - start, d) ~ x",
            DATA.assign(start=START.strftime("%Y%m%d").astype(int), end=END.strftime("%d%b%y")),
        ),
        ("Surv(t, r, type='interval2') ~ x", DATA.assign(r=DATA["t"].where(DATA["d"] == 1))),
        ("Interval(t, right) ~ x", DATA.assign(right=DATA["t"].where(DATA["d"] == 1))),
    ],
)
def test_spellings_give_the_closed_form(formula, data):
    rate, scale = np.exp(0.2 - 0.3 * DATA["x"]), np.e
    expected = DATA["d"] * (np.log(rate / scale) - DATA["t"] / scale) + rate * np.expm1(-DATA["t"] / scale)
    np.testing.assert_allclose(values(formula, data), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("Surv(t, d) ~ x", cell("x", np.nan), r"'x' has missing values in row 2.*dropna"),
        ("Surv(t, d) ~ x", cell("x", np.inf), "'x' is infinite in row 2"),
        ("Surv(t, d) ~ x", cell("x", "<0.1"), r"'x' holds numbers, but has text in row 2 \(<0.1\)"),
        ("Surv(t, d) ~ x", cell("t", -1), "'t' is negative in row 2"),
        ("Surv(t, d) ~ x", cell("t", 0), "'t' has an event at time zero in row 2"),
        ("Surv(t, d) ~ x", DATA.assign(d=[1, 2, 3, 1, 2, 2]), r"Surv\(t, d == 1\)"),
        ("Surv(t, d) ~ x", DATA.assign(d=0), "'d' marks no events"),
        ("Surv(t, g != 'z') ~ x", DATA, "never holds 'z'"),
        ("Surv(t, d) ~ x", DATA[:0], "no rows"),
        ("Surv(x, t, d) ~ 1", DATA.assign(x=2.5), "entry 'x' is not before exit 't' in rows 0"),
        ("Surv(t, d) ~ x", DATA.assign(x=7), "'x' is constant"),
        ("Surv(t, d) ~ g", DATA.assign(g="a"), "'g' is constant"),
        ("Surv(t, d) ~ x + z", DATA.assign(z=1 - 2 * DATA["x"]), "'z' is aliased: it follows from 'x'"),
        ("Surv(t, d) ~ log(x)", DATA, r"'log\(x\)' is not finite in rows 1"),
        ("Surv(time, d) ~ x", DATA.rename(columns={"t": "tmie"}), "Did you mean 'tmie'"),
        ("Surv(t, d) ~ x", DATA.assign(t=END), "is a date"),
        ("Surv(e - s, d) ~ x", DATA.assign(s="01/02/2020", e="03/04/2021"), "dayfirst"),
        ("Interval(t, x) ~ 1", DATA, "'x' is before 't'"),
        ("Surv(t, d) ~ id", pd.DataFrame({"t": 1.0, "d": 1, "id": [f"p{i}" for i in range(99_999)]}), "'id'.*limit"),
        ("Surv(t, d) ~ I(x * 9^9^9)", DATA, "not finite"),
        ("Surv(t, d) ~ x", DATA.assign(d=["Failure", "Success"] * 3), "Say which value is the event"),
        ("Surv(t, g >= 'b') ~ 1", DATA, "no order"),
        ("Surv(t, d) ~ x", DATA.assign(x=["--", "--", 4, "--", 9, "--"]), "holds numbers, but has text"),
        ("Surv(t - s, d) ~ x", DATA.assign(s=20200101, t=[20210199, *[20210301] * 5]), "not valid in row 0"),
        ("Surv(t, d) ~ strata(g)", DATA, "as a factor"),
        ("Surv(t, d) ~ scale(g)", DATA, "scale needs numbers"),
        ("Surv(t, d) ~ bs(x, df=5000)", DATA, "limit is 1,000"),
        ("Surv(t, d) ~ (t + d + x + g)^30", DATA, "crosses too many"),
        (f"Surv(t, d) ~ {'(' * 60}x{')' * 60}", DATA, "too deep"),
        ("Surv(t, x, d, type='interval') ~ 1", DATA, "interval2"),
        ("t ~ x", DATA, "must start with Surv"),
        ("Surv(t, d) ~ x +* 2", DATA, "formula"),
    ],
)
def test_bad_survival_input_is_named(formula, data, message):
    with pytest.raises(ValueError, match=message):
        jc.CureModel(formula).fit(data, progress=False)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x ~ 1", {"family": "poisson"}, "'x' is negative in row 1"),
        ("abs(x) ~ 1", {"family": "negbin"}, "fractional in row 0"),
        ("t ~ 1", {"family": "binomial", "trials": "d"}, "exceeds its trials"),
        ("t ~ 1", {"family": "binomial"}, "trials="),
        ("t ~ (1 | g) + (0 + x | g)", {"family": "poisson"}, "two terms for"),
        ("t ~ x", {"family": "poison"}, "Did you mean 'poisson'"),
        ("t ~ x", {"famly": "poisson"}, "Did you mean 'family'"),
        ("t ~ x", {"priors": {"betta": 1}}, "Did you mean 'beta'"),
        ("t ~ x", {"priors": {"beta": dist.Normal(np.zeros(3), 1)}}, "needs 2 values, for Intercept, x"),
        ("t ~ x", {"priors": {"sigma": dist.Normal(0, 1)}}, "support must be positive"),
        ("t ~ x", {"priors": {"beta": dist.Poisson(1.0)}}, "continuous"),
        ("t ~ (1 | g)", {"priors": {"sd_g": 1, "precision_g": 1}}, "Keep one"),
    ],
)
def test_bad_regression_input_is_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        jc.GLM(formula, **options).fit(DATA, progress=False)


@pytest.mark.parametrize(
    "term",
    [
        "open('f')",
        "I(x.sum())",
        "np.load('f')",
        "{__import__('os')}",
        "I([y for y in x])",
        "I(x[0])",
        "I(lambda: 1)",
    ],
)
def test_a_formula_calls_only_the_listed_functions(term):
    for formula in (f"t ~ {term}", f"{term} ~ x", f"t ~ offset({term})"):
        with pytest.raises(ValueError, match=r"cannot call|not allowed|cannot read"):
            jc.GLM(formula)


def test_terms_keep_the_formulas_order_and_the_users_names():
    problem = definition_of(jc.GLM("t ~ I(x^2) + C(g, Treatment('b')) + d * x - d")).problem(DATA)
    assert problem.labels["beta"] == [
        "Intercept",
        "I(x ** 2)",
        *(f"C(g, Treatment('b'))[T.{k}]" for k in "ac"),
        "x",
        "d:x",
    ]


def test_a_row_censored_at_zero_is_harmless():
    assert values("Surv(t, d) ~ x", DATA.assign(t=[1.0, 0, 3, 4, 5, 6]))[1] == 0


def test_dropna_reports_what_went():
    with pytest.warns(jc.DataWarning, match="1 of 6 rows were dropped for missing values in x"):
        best = jc.GLM("t ~ x").mode(cell("x", None).assign(g=None), prior=False, dropna=True)
    np.testing.assert_allclose(
        best.params["beta"], np.polyfit(DATA["x"].drop(2), DATA["t"].drop(2), 1)[::-1], atol=1e-5
    )
