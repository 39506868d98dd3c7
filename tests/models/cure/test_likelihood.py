import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from lifelines import MixtureCureFitter, WeibullFitter
from scipy import stats

import jaxcure as jc
from tests.oracle import Z, count_table, latency_law

ROWS = pd.DataFrame(
    {
        "entry": [0, 0.2, 0, 0.5, 0, 0.1, 0],
        "left": [0.4, 1.5, 0, 1.0, 3.0, np.nan, 0.01],
        "right": [0.4, np.inf, 0.8, 2.5, 3.0, 2.0, np.nan],
        "x": [-1, 0.5, 0, 1, -0.5, 0.2, 2],
        "w": [1, 2, 0.5, 1, 3, 0, 1],
        "h": [0.1, 0.2, 0.05, 0.3, 0, 0.1, 0.1],
        "H": [np.nan, np.nan, 0.04, 0.4, np.nan, 0.2, np.nan],
    }
)
PAIRS = [
    ("compoisson", "loggev"),
    ("compoisson_rate", "lognormal"),
    ("poisson", "weibull"),
    ("negbin", "loglogistic"),
    ("bernoulli", "gengamma"),
    ("none", "exponential"),
]


def model_and_params(count, latency, response, **options):
    dispersed = count in ("compoisson", "compoisson_rate", "negbin")
    formula = f"{response} ~ {'1' if count == 'none' else 'x'}"
    params = (
        {"alpha": [0.2, -0.3]}
        | ({} if count == "none" else {"beta": [0.3, 0.4]})
        | ({"gamma": [0.3, -0.2]} if dispersed else {})
    )
    params |= ({} if latency == "exponential" else {"sigma": 0.8}) | (
        {"xi": 0.3} if latency in ("loggev", "gengamma") else {}
    )
    return jc.CureModel(
        formula, count, latency, dispersion="~ x" if dispersed else "~ 1", location="~ x", **options
    ), params


def curves(count, latency, x):
    """The population's survival and density, by summing over N."""
    j, p = count_table(count, 0.3 + 0.4 * x, 0.3 - 0.2 * x)
    law, sigma = latency_law(latency, 0.3), 1 if latency == "exponential" else 0.8

    def w(t):
        return (np.log(t) - 0.2 + 0.3 * x) / sigma

    def survival(t):
        return p @ law.sf(w(t)) ** j if t > 0 else 1.0

    return survival, lambda t: p[1:] @ (j[1:] * law.sf(w(t)) ** (j[1:] - 1)) * law.pdf(w(t)) / sigma / t


@pytest.mark.parametrize(("count", "latency"), PAIRS)
def test_every_design_at_once_matches_the_sum_over_counts(count, latency):
    columns = {"weights": "w", "background_hazard": "h", "background_cumulative_hazard": "H"}
    model, params = model_and_params(count, latency, "Interval(entry, left, right)", weight_kind="frequency", **columns)
    expected = []
    for row in ROWS.fillna({"left": 0, "right": np.inf}).itertuples():
        survival, density = curves(count, latency, row.x)
        value = survival(max(row.left, row.entry))
        if row.left == row.right:
            value = row.h * value + density(row.left)
        elif np.isfinite(row.right):
            value -= np.exp(-row.H) * survival(row.right)
        expected.append(row.w * np.log(value / survival(row.entry)))
    np.testing.assert_allclose(model.log_likelihood(params, ROWS), expected, atol=1e-9)


@pytest.mark.parametrize(("count", "latency"), PAIRS)
def test_simulation_follows_the_curve_given_entry(count, latency):
    model, params = model_and_params(count, latency, "Surv(entry, time, status == 2)")
    data = model.simulate(params, {"x": np.full(20_000, 0.5), "entry": 0.3}, seed=1, censoring=4.0)
    survival = curves(count, latency, 0.5)[0]
    for t in (0.5, 1.0, 4.0):
        p = survival(t) / survival(0.3)
        assert abs(np.mean((data["time"] > t) | (data["status"] != 2)) - p) < Z * np.sqrt(p * (1 - p) / len(data))


def test_interval_censoring_with_a_background_hazard_says_what_it_needs():
    model, params = model_and_params("poisson", "weibull", "Interval(left, right)", background_hazard="h")
    with pytest.raises(ValueError, match="background_cumulative_hazard"):
        model.log_likelihood(params, ROWS)
    with pytest.raises(ValueError, match="only right-censored"):
        jc.CureModel("Interval(left, right) ~ 1").fit(ROWS, sampler="exchange")


def test_visits_bracket_the_event():
    model, params = model_and_params("poisson", "weibull", "Interval(left, right)")
    exact, seen = (
        model.simulate(params, {"x": np.zeros(200)}, **scheme) for scheme in ({"censoring": 3}, {"visits": [1, 2, 3]})
    )
    np.testing.assert_array_equal(seen["right"], np.ceil(exact["right"]))
    np.testing.assert_array_equal(seen["left"], np.floor(exact["left"]))


def test_weibull_mixture_maximum_matches_lifelines(melanoma):
    theirs = MixtureCureFitter(WeibullFitter()).fit(melanoma["years"], melanoma["event"])
    best = jc.CureModel("Surv(years, event) ~ 1", "bernoulli", "weibull").mode(melanoma, prior=False)
    assert best.log_likelihood == pytest.approx(theirs.log_likelihood_, abs=1e-5)
    assert 1 / (1 + np.exp(best.params["beta"][0])) == pytest.approx(theirs.cured_fraction_, rel=1e-3)
    assert 1 / best.params["sigma"] == pytest.approx(theirs.rho_, rel=1e-3)
    assert best.standard_errors["alpha"][0] == pytest.approx(
        theirs.summary.loc["lambda_", "se(coef)"] / theirs.lambda_, rel=1e-2
    )


def test_log_density_is_likelihood_prior_and_jacobian(melanoma):
    priors = {"beta": dist.Normal(0, 2), "gamma": dist.Normal(0, 1), "alpha": 1.5, "sigma": dist.LogNormal(0, 1)}
    model = jc.CureModel("Surv(years, event) ~ thickness", priors=priors)
    density = model.log_density(melanoma)

    def by_hand(x):
        p = density.constrain(x)
        slopes = jax.jacfwd(lambda x: jax.numpy.hstack(list(density.constrain(x).values())))(x)
        prior = (
            stats.norm(0, 2).logpdf(p["beta"]).sum()
            + stats.norm.logpdf(p["gamma"][0])
            + stats.lognorm(1).logpdf(p["sigma"])
        )
        return model.log_likelihood(p, melanoma).sum() + prior + np.linalg.slogdet(slopes)[1]

    a, b = np.random.default_rng(0).normal(0, 0.3, (2, density.size))
    assert density(a) - density(b) == pytest.approx(by_hand(a) - by_hand(b), abs=1e-8)
    assert np.isfinite(density(density.initial_position))
