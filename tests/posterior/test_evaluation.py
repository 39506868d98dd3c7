"""Likelihoods in tiles."""

import numpy as np
import pytest
from scipy import stats

import jaxcure as jc
from jaxcure.models import definition_of
from jaxcure.posterior import pointwise, summed
from jaxcure.runtime import _compiled


@pytest.mark.parametrize(("rows", "points"), [(1, 1), (63, 1041), (65, 17), (4097, 35)])
def test_any_numbers_of_rows_and_points_give_scipys_values(rows, points, each_plan):
    rng = np.random.default_rng(rows)
    x, y, beta = rng.normal(size=rows), rng.poisson(2, rows), rng.normal(size=(points, 2))
    problem = definition_of(jc.GLM("y ~ x", "poisson")).problem({"x": x, "y": y})
    weighted = problem.rows | {"weight": (weights := rng.integers(0, 3, rows) * 1.0)}
    expected = weights * stats.poisson.logpmf(y, np.exp(beta[:, :1] + beta[:, 1:] * x))
    np.testing.assert_allclose(pointwise(problem.likelihood, weighted, {"beta": beta}), expected, 1e-12)
    np.testing.assert_allclose(summed(problem.likelihood, weighted, {"beta": beta})({"beta": beta}), expected.sum(1))


def test_other_sizes_and_latencies_share_a_counts_program(melanoma, monkeypatch):
    def at(latency, formula, beta, rows):
        model = jc.CureModel(f"Surv(years, event) ~ {formula}", "poisson", latency)
        return model.log_likelihood({"beta": beta, "alpha": 1.0, "sigma": 1.0}, melanoma.head(rows))

    whole, started, start = at("weibull", "1", 0.0, 205), [], _compiled.Programs._start
    monkeypatch.setattr(_compiled.Programs, "_start", lambda *given: started.append(given[1]) or start(*given))
    np.testing.assert_allclose(at("weibull", "1", 0.0, 50), whole[:50], 1e-14)
    assert not started
    at("loglogistic", "age + sex + year", np.zeros(4), 100)
    assert ["_given_parts" in repr(layout.function) for layout in started] == [False]
