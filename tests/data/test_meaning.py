"""A column means one thing: in every term, when it is fitted and when it is predicted for."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcure as jc
from jaxcure.models import definition_of
from tests.helpers import at_values

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"x": RNG.normal(size=60), "z": RNG.normal(size=60), "k": [2, 10, 30] * 20, "y": RNG.poisson(3, 60)}
)
DATA["g"] = ["007", "1.1", "1.10", "A"] * 15
DATA["grade"] = pd.Categorical.from_codes([0, 0, 2, 2, 3] * 12, ["none", "mild", "bad", "worst"], ordered=True)
SIX = pd.DataFrame({"t": [5.0, 8, 12, 20, 31, 40], "e": [1, 0, 1, 0, 0, 0]})


def design(terms, data=DATA):
    return definition_of(jc.GLM(f"y ~ {terms}")).problem(data).rows["beta"].T


@pytest.mark.parametrize("terms", ["k + C(k):x", "C(k) + k:z + log(k)", "C(k, Sum)", "C(k, Helmert) + bs(x, df=4)"])
def test_designs_are_formulaics(terms):
    np.testing.assert_allclose(
        design(terms), formulaic.Formula(f"1 + {terms}", _ordering="none").get_model_matrix(DATA)
    )


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I((x > 0) + (z > 0) - (k == 2))", 1 * (DATA.x > 0) + (DATA.z > 0) - 1 * (DATA.k == 2)),
        ("I(x > 0 & !z > 0)", (DATA.x > 0) & (DATA.z <= 0)),
        ("I(k / 10^3)", DATA.k / 1000),
        ("I(grade >= 'mild')", DATA.grade != "none"),
    ],
)
def test_a_term_is_its_column(term, column):
    np.testing.assert_allclose(design(term)[:, 1], column)


@pytest.mark.parametrize("term", ["ns(x, df=3)", "cr(x, df=4)"])
def test_natural_splines_span_the_truncated_power_basis(term):
    """That of Hastie, Tibshirani and Friedman (2009), equation 5.4."""
    knots = np.quantile(DATA.x, [0, 1 / 3, 2 / 3, 1])
    cubes = np.maximum(DATA.x.to_numpy()[:, None] - knots, 0) ** 3
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    basis = np.column_stack([np.ones(60), DATA.x, slopes[:, :-1] - slopes[:, -1:]])
    ours = design(term)
    assert ours.shape == (60, 4)
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, basis)[0], basis, atol=1e-9)


@pytest.mark.parametrize("bands", [["<=20", "20-50", ">50"], ["0", "1", "2+"], ["(0, 5]", "(5, 9]", "(9, inf]"]])
def test_bands_are_a_factor(bands):
    assert design("size", DATA.assign(size=bands * 20)).shape == (60, 3)


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    terms = "I(center(x) * scale(log(center(z)^2 + 1))) + ns(z, df=2) + C(g) + k + C(k):x + I(grade > 'mild')"
    fit = jc.GLM(f"y ~ {terms}", "poisson").fit(DATA, progress=False)
    fit.save(path := tmp_path_factory.mktemp("fit") / "fit.nc")
    return fit, jc.load(path)


@given(rows=st.lists(st.integers(0, 59), min_size=1, max_size=5), as_text=st.booleans(), loaded=st.integers(0, 1))
def test_predicting_some_rows_gives_those_of_all(fits, rows, as_text, loaded):
    new = DATA.iloc[rows].map(str) if as_text else DATA.iloc[rows]
    np.testing.assert_allclose(
        fits[loaded].predict(new, draws=True), fits[0].predict(draws=True)[..., rows], rtol=1e-10
    )


def test_a_fitted_group_in_another_spelling_is_no_new_group():
    data = {"y": [1.0, 2.0], "g": ["North", "South"]}
    fit = at_values(jc.GLM("y ~ (1 | g)"), {"beta": 0, "sigma": 1, "sd_g": 1, "u_g": [1, -1]}, data)
    assert fit.predict({"g": ["North", "East"]})["mean"][0] == 1
    with pytest.raises(ValueError, match="Did you mean 'North'"):
        fit.predict({"g": ["north"]})


def test_a_number_finds_its_level_unless_there_are_two(fits):
    row = DATA.head(1)
    assert fits[0].predict(row.assign(g=7))["mean"].item() == fits[0].predict(row)["mean"].item()
    with pytest.raises(ValueError, match="Give it as text"):
        fits[0].predict(row.assign(g=1.1))
    with pytest.raises(ValueError, match="holds durations, but did not"):
        fits[0].predict(row.assign(x=pd.Timedelta(days=1)))


@pytest.mark.filterwarnings("error::jaxcure.DataWarning")
@pytest.mark.parametrize("event", ["cnsr == 1", "status == 1", "word", "arm %in% c('a')"])
def test_clear_readings_pass(event):
    data = SIX.assign(cnsr=SIX.e, status=[1, 2, 3] * 2, word=["Yes", "no", "yes"] * 2, arm=list("abc") * 2)
    assert jc.CureModel(f"Surv(t, {event}) ~ arm", "poisson", "exponential").log_density(data).size == 4


def test_times_may_be_timedeltas_if_the_fit_counts_days(melanoma, mixture_fit, tmp_path):
    data = melanoma.assign(years=pd.to_timedelta(melanoma["time"], "D"))
    mixture_fit.model.fit(data, progress=False).save(tmp_path / "fit.nc")
    fit = jc.load(tmp_path / "fit.nc")
    assert fit.survival(data[:1], np.timedelta64(52, "W")).equals(fit.survival(data[:1], 364))
    with pytest.raises(ValueError, match="unit of 'years'"):
        mixture_fit.survival(times=pd.Timedelta(days=1))
