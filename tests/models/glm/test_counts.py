"""Zero parts, the COM-Poisson by its mean, weights and cbind, against SciPy and plain sums."""

from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxcure as jc
from jaxcure.distributions import compoisson_log_mu
from tests.oracle import Z, compoisson_table

DATA = pd.DataFrame({"y": [0, 1, 4, 0, 2], "n": 6, "x": [-1.0, 0, 1, 2, 0.5]})
COUNTS = np.arange(200)


def by_mean(mean, nu):
    def table(log_mu):
        return compoisson_table(np.exp(log_mu), nu)[:2]

    return table(optimize.brentq(lambda log_mu: np.dot(*table(log_mu)) - mean, -30, 4, xtol=1e-14))[1]


def pmf(family, eta):
    """Over COUNTS, at gamma = 0.4."""
    mean, size = np.exp(eta), np.exp(-0.4)
    if family.startswith("compoisson"):
        table = compoisson_table(mean, size)[1] if family == "compoisson" else by_mean(mean, size)
        return np.pad(table, (0, 200))[:200]
    laws = {"poisson": stats.poisson(mean), "negbin": stats.nbinom(size, size / (size + mean))}
    return laws.get(family, stats.binom(6, special.expit(eta))).pmf(COUNTS)


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "zeros"),
    [
        *product(["poisson", "negbin", "compoisson", "binomial"], ["zero_inflation", "hurdle"]),
        ("compoisson_mean", "zero_inflation"),
    ],
)
def test_likelihood_and_draws_of_a_zero_part(family, zeros):
    def law(x):
        own, chance = pmf(family, 0.2 + 0.5 * x), special.expit(-0.3 * x)
        if zeros == "hurdle":
            own = np.append(0, own[1:] / own[1:].sum())
        return (1 - chance) * own + chance * (COUNTS == 0)

    model = jc.GLM("y ~ x", family, trials="n" if family == "binomial" else None, **{zeros: "~ x"})
    params = {"beta": [0.2, 0.5], "zeta": [0, -0.3]} | ({} if family in ("poisson", "binomial") else {"gamma": 0.4})
    expected = [np.log(law(x)[y]) for x, y in zip(DATA.x, DATA.y, strict=True)]
    np.testing.assert_allclose(model.log_likelihood(params, DATA), expected, rtol=1e-9)
    y, chances = model.simulate(params, {"x": np.full(4000, -4.0), "n": 6})["y"], law(-4)[:3]
    assert (abs(np.bincount(y)[:3] / 4000 - chances) < Z * np.sqrt(chances / 4000)).all()


def test_a_hurdle_models_mean_and_rootogram():
    fit = jc.GLM("numbids ~ 1", "poisson", hurdle="~ 1").fit(jc.datasets.load("bids"), progress=False)
    rate, logit = np.exp(fit.idata.posterior["beta"].values), fit.idata.posterior["zeta"].values
    np.testing.assert_allclose(fit.predict(DATA[:1], draws=True), special.expit(-logit) * rate / -np.expm1(-rate))
    zeros = fit.plot_rootogram().patches[0]
    assert zeros.get_height() == 3 and abs(zeros.get_y()) < 0.3  # a hurdle fits the nine zeros


def test_mu_gives_the_mean_and_its_gradient():
    means, nus = np.array(list(product([1e-6, 0.3, 0.97, 2.5, 7.02, 40, 3000], [0.05, 0.6, 1, 4, 45]))).T
    solve = jax.jit(jax.vmap(jax.value_and_grad(compoisson_log_mu)))
    for mean, nu, log_mu, slope in zip(means, nus, *solve(np.log(means), nus), strict=True):
        counts, chances, _ = compoisson_table(np.exp(float(log_mu)), nu)
        assert counts @ chances == pytest.approx(mean, rel=1e-10)
        assert slope == pytest.approx(mean / nu / ((counts - mean) ** 2 @ chances), rel=1e-6)


def test_the_mean_count_of_a_cure_model():
    model, table = jc.CureModel("Surv(t, e) ~ 1", "compoisson_mean", "exponential"), by_mean(np.exp(0.3), np.exp(0.5))
    got = model.log_likelihood({"beta": 0.3, "gamma": -0.5, "alpha": 0}, {"t": [0.7], "e": [0]})
    assert got.item() == pytest.approx(np.log(table @ np.exp(-0.7 * np.arange(len(table)))), rel=1e-10)


def test_weights_and_cbind_are_repeated_rows():
    weighted = jc.GLM("cbind(y, n - y) ~ x", "binomial", weights="w").mode(DATA.assign(w=[2, 0, 1, 3, 1]))
    repeated = jc.GLM("y ~ x", "binomial", trials="n").mode(DATA.iloc[[0, 0, 2, 3, 3, 3, 4]])
    np.testing.assert_allclose(weighted.params["beta"], repeated.params["beta"], atol=1e-6)
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood)
