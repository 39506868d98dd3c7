import arviz
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from jaxcure.diagnostics._mixing import diagnose, problems
from jaxcure.diagnostics._pareto import pareto_k
from jaxcure.diagnostics._summary import hpd


@pytest.mark.parametrize("rho", [0.0, 0.6, 0.9])
def test_diagnostics_match_arviz(rho):
    x = np.exp(0.3 * signal.lfilter([1], [1, -rho], np.random.default_rng(1).normal(size=(4, 2000)))).round(2)
    x[0] += 0.05
    data = xarray.Dataset({"x": (("chain", "draw"), x)})
    mcse, bulk, tail, r_hat = diagnose(x[..., None])[0]
    assert r_hat == pytest.approx(float(arviz.rhat(data)["x"]), abs=1e-3)
    assert bulk == pytest.approx(float(arviz.ess(data)["x"]), rel=0.03)
    assert tail == pytest.approx(float(arviz.ess(data, method="tail", prob=(0.05, 0.95))["x"]), rel=0.03)
    assert mcse == pytest.approx(float(arviz.mcse(data)["x"]), rel=0.03)


@given(st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=60), st.floats(0.05, 0.99))
def test_hpd_is_the_shortest_interval_that_holds_its_share(values, prob):
    x = np.array(values)
    low, high = hpd(x, prob)
    assert np.mean((low <= x) & (x <= high)) >= prob
    assert high - low <= min(b - a for a in x for b in x if np.sum((a <= x) & (x <= b)) > int(prob * len(x)))


@pytest.mark.parametrize("shape", [0.1, 0.9])
def test_pareto_k_recovers_the_shape(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=2)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=4.5 * (1 + shape) / np.sqrt(3 * np.sqrt(len(weights))))


def test_each_failure_is_reported_with_its_parameter():
    draws = np.random.default_rng(0).normal(size=(4, 500, 3))
    assert not problems(list("abc"), diagnose(draws), 0)
    draws[0, :, 1] += 1
    draws[..., 2] = 1
    text = " ".join(problems(list("abc"), diagnose(draws), 2))
    assert all(
        part in text
        for part in ("disagree on b", "effective draws of b", "of c are too few to judge", "2 draws diverged")
    )
