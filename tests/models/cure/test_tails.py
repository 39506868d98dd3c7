"""Counts, latencies, likelihoods and predictions far in both tails, against mpmath."""

import itertools

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcure as jc
from jaxcure.distributions._tails import Tails
from jaxcure.models._counts import COUNTS
from jaxcure.models.cure._laws import LATENCIES
from tests.helpers import with_draws
from tests.oracle import exact_latency, exact_log_pgf

W = [-700, -200, -37, -12, -5, -1.5, -1e-3, 0.4, 1.9, 6, 36, 200]
TWO = {"t": [1.0, 2.0], "e": [1, 0], "x": [0, 1]}


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("weibull", [0]),
        ("loglogistic", [0]),
        ("lognormal", [0]),
        ("loggev", [-1, -0.48, -1e-3, 0, 0.004, 0.6]),
        ("gengamma", [-1.2, -0.1, 0.3, 1]),
    ],
)
def test_a_latency_has_relative_accuracy_in_both_tails(name, shapes):
    points = [(w, xi) for w in W for xi in shapes if name != "loggev" or (xi * w > -1 and (xi < -0.1 or w > -600))]
    with mpmath.workdps(150):
        exact = [exact_latency(name, *point) for point in points]
        expected = [
            [s, mpmath.log(-mpmath.expm1(s)) if s > -1 else mpmath.log1p(-mpmath.exp(s)), f, f - s] for s, f in exact
        ]
    law = jax.jit(LATENCIES[name].law)(*np.array(points, float).T)
    expected = np.array(expected, float).T
    assert_allclose(law[:2], expected[:2], rtol=1e-9, atol=1e-300)
    assert_allclose(law[2:], expected[2:], rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("count", ["compoisson", "compoisson_rate", "poisson", "negbin", "bernoulli"])
def test_a_count_is_exact_from_no_causes_to_astronomically_many(count):
    points, expected = [], []
    for log_mu, delta, order in itertools.product([-60, -2, 1.3, 3.6, 5.5, 12, 45, 420, 800], [-4, -1, 0, 1.5], [0, 1]):
        for log_cdf in {min(-log_mu - 3, -0.5), min(1 - log_mu, -0.01), -1e-9 if log_mu < 100 else -log_mu}:
            eta = log_mu * np.exp(-delta) if count.endswith("rate") else log_mu
            with mpmath.workdps(int(40 + abs(log_mu) / 2)):
                log_s = mpmath.log1p(-mpmath.exp(log_cdf))
                expected.append(float(exact_log_pgf(count, eta, delta, log_s, order)))
            points.append((eta, delta, float(log_s), log_cdf, order))
    eta, delta, log_s, log_cdf, order = np.array(points).T
    assert_allclose(jax.jit(COUNTS[count].log_pgf)(eta, delta, Tails(log_s, log_cdf), order), expected, 1e-9, 1e-9)


def exact_curves(count, eta, delta):
    """log G(S) and the log-density, as functions of w, for a Weibull latency."""

    def at(w, order):
        log_s, log_f = exact_latency("weibull", w, 0)
        return exact_log_pgf(count, eta, delta, log_s, order) + order * log_f

    return at


# (eta, alpha): many causes that all come late; many that have nearly all come before entry; hardly any.
CORNERS = [(45.0, 45.0), (40.0, -3.7), (-40.0, 0.0), (0.5, 40.0), (0.5, -4.0)]


@pytest.mark.parametrize("count", ["compoisson", "poisson", "negbin", "bernoulli"])
def test_entry_and_intervals_lose_nothing_to_cancellation(count):
    rows = pd.DataFrame({"entry": 1.0, "left": [1.02, 1.02, 1.02, 1.0], "right": [1.02, np.inf, 1.05, 1 + 2**-20]})
    model = jc.CureModel("Interval(entry, left, right) ~ 1", count, "exponential")
    for eta, alpha in CORNERS:
        params = {"beta": eta, "alpha": alpha} | ({"gamma": 0.2} if "gamma" in COUNTS[count].parameters else {})
        with mpmath.workdps(90):
            at = exact_curves(count, eta, 0.2)
            entry, left, right, soon = (at(mpmath.log(t) - alpha, 0) for t in (1, 1.02, 1.05, 1 + 2**-20))
            event = at(mpmath.log(1.02) - alpha, 1) - mpmath.log(1.02)
            between = [a + mpmath.log(-mpmath.expm1(b - a)) for a, b in ((left, right), (entry, soon))]
            expected = [float(value - entry) for value in (event, left, *between)]
        assert_allclose(model.log_likelihood(params, rows), expected, rtol=1e-8, atol=1e-8, err_msg=str(params))


@pytest.mark.long
@pytest.mark.parametrize("count", ["compoisson", "poisson", "negbin", "bernoulli", "none"])
def test_predictions_far_in_the_tails(count):
    eta, alpha = np.array(CORNERS).T[..., None]
    draws = {"beta": np.hstack([eta, 0 * eta]), "gamma": np.full_like(eta, 0.2)}
    model = jc.CureModel("Surv(t, e) ~ " + ("1" if count == "none" else "x"), count, "exponential")
    fit = with_draws(model, TWO, alpha=alpha, **{name: draws[name] for name in COUNTS[count].parameters})
    expected = []
    for own_eta, own_alpha in CORNERS:
        with mpmath.workdps(120):
            at = exact_curves(count, own_eta, 0.2)
            alive, cured = at(-own_alpha, 0), at(9, 0) if count != "none" else -mpmath.inf
            uncured = mpmath.exp(alive) * mpmath.expm1(cured - alive) / mpmath.expm1(cured)
            expected.append([mpmath.exp(at(-own_alpha, 1) - alive), mpmath.exp(cured - alive), uncured])
    for average in (False, True):
        readings = fit.hazard, fit.cure_probability, fit.uncured_survival
        got = [reading(TWO, 1, average=average, draws=True)[0, :, 0, 0] for reading in readings]
        assert_allclose(got, np.array(expected, float).T, rtol=1e-8, atol=1e-300)


def test_the_hazard_where_the_log_survival_is_minus_1e18():
    fit = with_draws(jc.CureModel("Surv(t, e) ~ 1", "none", "weibull"), TWO, alpha=[[0.0]], sigma=[1 / 7])
    assert fit.hazard(times=375, average=True)["mean"].item() == pytest.approx(7 * 375.0**6, rel=1e-12)
