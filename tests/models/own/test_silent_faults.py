"""What JAX and NumPyro let pass in silence: labels, indices, scopes, factors and masks."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import stats

import jaxcure as jc
from jaxcure.api import presentation_of
from jaxcure.models import definition_of
from tests.helpers import with_draws

GRADES = pd.DataFrame(
    {"g": pd.Categorical(["mild", "bad", "none"], ["none", "mild", "bad"], True), "k": pd.Categorical([1, 2, 3])}
)
Y = np.array([1.0, -2, 0.5, 1.5, -1])


def of_rows(function):
    return jc.Model(lambda p, data: p["a"] * function(data), {"a": dist.Normal()})


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda d: d["g"] == "bad", [0, 1, 0]),
        (lambda d: jnp.where(d["g"] != "none", 2, 3), [2, 2, 3]),
        (lambda d: d["g"] >= "mild", [1, 1, 0]),
        (lambda d: np.isin(d["g"], ["none", "bad"]), [0, 1, 1]),
        (lambda d: (d["g"][:, None] == np.array(["bad", "none"])).sum(1), [0, 1, 1]),
        (lambda d: jnp.arange(4.0, 7)[d["g"]] + (d["g"] == 0), [5, 6, 5]),
        (lambda d: jax.vmap(lambda i: d["g"][i] + (d["g"] * 2)[i])(jnp.arange(3)), [3, 6, 0]),
    ],
)
def test_a_factor_compares_with_its_labels_and_is_still_its_codes(function, expected):
    assert of_rows(function).log_likelihood({"a": 1}, GRADES).tolist() == expected


def test_doubtful_uses_of_a_factor():
    with pytest.raises(ValueError, match=r"never holds 'Bad'. Did you mean 'bad'"):
        of_rows(lambda d: d["g"] == "Bad").log_likelihood({"a": 1}, GRADES)


@pytest.mark.parametrize(
    "use",
    [
        lambda d: d["k"] == 3,
        lambda d: d["k"] * 1.0 > 2.5,
        lambda d: jnp.asarray(d["k"]) > 2,
        lambda d: jnp.sqrt(d["k"]),
        lambda d: jnp.arange(3.0)[d["k"]] + jnp.ones(()) * d["k"],
    ],
)
def test_a_categorical_of_numbers_only_indexes(use):
    with pytest.raises(ValueError, match=r"its codes from 0.*astype\(float\)"):
        of_rows(use).log_likelihood({"a": 1}, GRADES)
    model = jc.Model(lambda p, d: p["u"][d["k"]], {"u": dist.Normal().expand([3])})
    assert model.log_likelihood({"u": [5, 6, 7]}, GRADES).tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    "use",
    [
        lambda d: jnp.asarray(d["g"]) != "bad",
        lambda d: d["g"] + 0 == "bad",
        lambda d: jax.jit(lambda g: g == "bad")(d["g"]),
    ],
)
def test_an_array_of_jax_is_not_compared_with_text(use):
    before = type(jnp.zeros(1)).__eq__, jax.core.Tracer.__ne__
    with pytest.raises(ValueError, match=r"data\['g'\] == 'bad'"):
        of_rows(lambda d: use(d) * jnp.ones(3)).log_likelihood({"a": 1}, GRADES)
    assert before == (type(jnp.zeros(1)).__eq__, jax.core.Tracer.__ne__)


@pytest.mark.parametrize("index", [2, -3])
def test_a_constant_index_past_the_end(index):
    model = jc.Model(lambda p, data: p["b"][index] * data["y"], {"b": dist.Normal().expand([2])})
    with pytest.raises(ValueError, match="out of bounds"):
        definition_of(model).problem({"y": Y})


def test_no_data_set_of_a_batch_gets_the_trace_of_such_a_comparison():
    is_bad = jax.jit(lambda g: g == "bad")
    with pytest.raises(ValueError, match="no data set can be fitted"):
        jc.fit_many(of_rows(lambda d: is_bad(d["g"]) * jnp.ones(3)), [GRADES, GRADES], progress=False)


def test_a_parameter_that_no_row_reaches_gets_a_note():
    priors = {"a": dist.Normal(), "b": dist.Normal()}
    model = jc.Model(lambda p, data: -(jnp.where(data["y"] == 7, p["a"], p["b"]) * data["y"]), priors)
    a, b = np.random.default_rng(0).normal(size=(2, 100))
    (note,) = presentation_of(with_draws(model, {"y": Y}, a=a, b=b)).notes
    assert "does not depend on a, so" in note


def awkward(y):
    with handlers.scope(prefix="arm"):
        sd = numpyro.sample("sd", dist.HalfNormal(5.0))
    with numpyro.plate("chain", 2):
        numpyro.deterministic("draw", sd * jnp.ones(2))
    numpyro.factor("penalty", -(sd**2))
    with numpyro.plate("rows", len(y)), handlers.mask(mask=jnp.abs(y) < 50):
        numpyro.sample("y", dist.Normal(0, sd), obs=y)


def test_criteria_count_the_observations_alone_and_are_saved_under_any_names(tmp_path):
    fit = jc.Model.from_numpyro(awkward).fit({"y": np.r_[Y, np.full(20, 99.0)]}, progress=False)
    deviance = -2 * stats.norm(0, np.sqrt(np.mean(Y**2))).logpdf(Y).sum()
    fit.save(tmp_path / "fit.nc")
    for own in (fit, jc.load(tmp_path / "fit.nc")):
        assert (own.aic(), own.bic()) == pytest.approx((deviance + 2, deviance + np.log(len(Y))), abs=1e-6)
        assert list(own.summary().index) == ["arm/sd", "draw[0]", "draw[1]"]
        assert own.waic().equals(fit.waic()) and len(presentation_of(own).scores.elpd) == len(Y)
        assert own.idata.posterior["draw_"].dims == ("chain", "draw", "chain_")
    assert len(own.plot_trace(["arm/sd", "draw"]).axes) == 6
