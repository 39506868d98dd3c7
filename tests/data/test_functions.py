"""A formula's functions take their arguments as R does, and learn only from rows that count."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcure as jc
from jaxcure.models import definition_of

DATA = pd.DataFrame({"y": np.arange(6.0), "k": [2, 3, 5] * 2, "x": [0.5, 1, 2, 4, 7, 9]})


def problem(terms, data=DATA, family="gaussian", **options):
    return definition_of(jc.GLM(f"y ~ {terms}", family, **options)).problem(data)


@given(st.lists(st.floats(-9, 9), min_size=2, max_size=5))
def test_the_least_and_the_largest_of_any_number(values):
    data = {"y": [0.0]} | {f"x{i}": [value] for i, value in enumerate(values)}
    names = ", ".join(list(data)[1:])
    assert problem(f"pmin({names}) + maximum({names})", data).rows["beta"][1:, 0].tolist() == [min(values), max(values)]


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("log(x, 2)", [[-1, 0, 1]]),
        ("log(k^2, base=k)", [[2, 2, 2]]),
        ("I(k %in% c(2, last=5))", [[1, 0, 1]]),
        ("C(k, contr.treatment(3))", [[0, 1, 0], [0, 0, 1]]),
        ("C(k, contr.treatment(3, base=2))", [[1, 0, 0], [0, 0, 1]]),
        ("C(k, contr.treatment(c(2, 3, 5), 3))", [[1, 0, 0], [0, 1, 0]]),
        ("C(k, Treatment(3))", [[1, 0, 0], [0, 0, 1]]),
        ("C(k, contr.sum(3))", [[1, 0, -1], [0, 1, -1]]),
        ("C(k, contr.helmert(3))", [[-1, 1, 0], [-1, -1, 2]]),
    ],
)
def test_arguments_mean_what_they_do_in_r(term, columns):
    np.testing.assert_allclose(problem(term).rows["beta"][1:, :3], columns)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("sqrt(x, k)", r"called as sqrt\(x\)"),
        ("exp(x, out=k)", "unexpected keyword"),
        ("C(k, contr.treatment(2))", "number of levels, here 3"),
        ("C(k, contr.treatment(3, base=5))", "from 1 to 3"),
        ("poly(x, 2, 3)", "raw must be TRUE or FALSE"),
        ("scale(x, k)", "takes one column"),
        ("factor(k, c(5, 3, 2))", "levels="),
    ],
)
def test_an_argument_that_would_be_lost_is_refused(term, message):
    with pytest.raises(ValueError, match=message):
        problem(term)


def test_an_offset_that_no_log_could_be_is_refused():
    with pytest.raises(ValueError, match=r"reaches 400.*offset\(log\(days\)\)"):
        jc.GLM("y ~ offset(days)", "poisson").log_density({"y": [0, 80], "days": [1, 400]})


@pytest.mark.parametrize("term", ["ns(x, 3)", "cr(x, df=3)", "scale(x)", "poly(x, 2)", "bs(x, df=4)"])
def test_a_row_of_no_weight_changes_no_curve(term):
    data = DATA.assign(w=1.0)
    more = pd.concat([data, pd.DataFrame({"y": [0.0], "k": 2, "x": 40.0, "w": 0.0})])
    own, other = (problem(term, rows, weights="w").rows["beta"][:, :6].T for rows in (data, more))
    np.testing.assert_allclose(other @ np.linalg.pinv(other), own @ np.linalg.pinv(own), atol=1e-9)


def test_a_row_of_no_weight_moves_no_knot_and_no_cure_time():
    data = pd.DataFrame({"t": [*range(1, 8), 30], "e": 1, "w": [1] * 7 + [0]})
    context = definition_of(jc.CureModel("Surv(t, e) ~ 1", "poisson", "spline", weights="w")).problem(data).context
    assert (context.spline.knots.tolist(), context.cure_time) == ([2, 3, 4, 5, 6, 7], 7.07)


def test_a_left_end_of_minus_infinity_is_left_censoring():
    model = jc.CureModel("Surv(l, r, type='interval2') ~ 1", "none", "exponential")
    assert model.log_likelihood({"alpha": 0}, {"l": [-np.inf], "r": [2]})[0] == pytest.approx(np.log(1 - np.exp(-2)))
