"""What makes a cure posterior cheap must leave it the same posterior."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcure as jc
from jaxcure.models import definition_of
from jaxcure.models.cure._sampling import merged_rows
from jaxcure.posterior._posterior import Posterior
from jaxcure.posterior._setup import set_up


@pytest.mark.parametrize(
    ("count", "options"),
    [("compoisson", {}), ("compoisson_rate", {"background_hazard": "h"}), ("negbin", {"location": "~ ulcer"})],
)
def test_the_straightened_coordinates_carry_their_jacobian(melanoma, count, options):
    model = jc.CureModel("Surv(years, event) ~ ulcer", count, **options)
    problem = definition_of(model).problem(melanoma.assign(h=0.01))
    posterior = definition_of(model).sampling.coordinates(problem, set_up(problem)).posterior

    @jax.jit
    @jax.vmap
    def gap(x):
        slopes = jax.jacfwd(lambda x: jax.numpy.hstack(list(posterior.coordinates(x)[0].values())))(x)
        return posterior.coordinates(x)[1] - jax.numpy.linalg.slogdet(slopes)[1]

    np.testing.assert_allclose(gap(np.random.default_rng(0).normal(0, 2, (50, posterior.size))), 0, atol=1e-8)


def test_a_spike_at_a_tied_first_time_is_not_lost_to_rounding():
    data = {"t": [1.0] * 20 + [2, 3, 9, 12], "e": [1] * 23 + [0]}
    density = jc.CureModel("Surv(t, e) ~ 1").log_density(data)
    for at_late in np.linspace(-38, -34, 9):
        params = density.constrain(np.array([0, 0, at_late, 1, 5.0]))
        assert params["sigma"] < 1e-13
        law = stats.genextreme(-params["xi"], params["alpha"][0], params["sigma"])
        assert law.logcdf(0.0) == pytest.approx(-np.e, rel=1e-9)


def test_with_a_background_hazard_the_latency_may_end_before_the_last_event(melanoma):
    density = jc.CureModel("Surv(years, event) ~ 1", background_hazard="h").log_density(melanoma.assign(h=0.01))
    params = density.constrain(np.array([0, 0, -6, 0, -2.0]))
    assert stats.genextreme(-params["xi"], params["alpha"][0], params["sigma"]).support()[1] < np.log(9.1)


@pytest.mark.parametrize("background", [None, "h"])
def test_merged_rows_have_the_same_likelihood(background):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.integers(0, top, 3000) for name, top in {"t": 9, "e": 2, "x": 2, "w": 3}.items()})
    data = data.assign(t=data["t"] + 1, h=rng.choice([0, *rng.uniform(0, 0.1, 30)], 3000))
    model = jc.CureModel("Surv(t, e) ~ x", "poisson", "weibull", weights="w", background_hazard=background)
    posterior = set_up(definition_of(model).problem(data)).posterior
    merged = replace(posterior, rows=merged_rows(posterior.rows))
    assert merged.row_count <= 256
    position = {"beta": np.array([0.3, -0.2]), "alpha": np.array([1.5]), "sigma": 0.8}
    expected = model.log_likelihood(posterior.values(position), data).sum()
    assert jax.jit(Posterior.log_likelihood)(merged, position) == pytest.approx(expected, rel=1e-12)
