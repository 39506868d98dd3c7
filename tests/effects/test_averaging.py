"""The mean over large effects in several predictors, against SciPy's quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxcure as jc
from tests.helpers import at_values

DATA = pd.DataFrame({"t": [1.0, 2, 3, 4], "e": [1, 0, 1, 0], "g": list("abab")})
TIMES, GOOD_TO = [0.5, 2, 6], 0.001


def normal_mean(function, sd):
    return integrate.quad(lambda u: function(u) * stats.norm.pdf(u, 0, sd), -9 * sd, 9 * sd, limit=400)[0]


@pytest.mark.parametrize(
    ("of_cure", "of_location", "of_hazard", "sigma"), [(3, 3, 0, 0.4), (0, 2, 0, 0.1), (2, 2, 2, 0.5)]
)
def test_survival(of_cure, of_location, of_hazard, sigma):
    """A Weibull's effects on its location and on its hazard add up to one normal in the log cumulative hazard."""
    spreads = {"g": of_cure, "h": of_location, "k": of_hazard}
    terms = {name: f"~ 1 + (1 | {name})" if sd else "~ 1" for name, sd in spreads.items()}
    model = jc.CureModel(f"Surv(t, e) {terms['g']}", "bernoulli", "weibull", location=terms["h"], hazard=terms["k"])
    params = {"beta": 0.7, "alpha": 0.5, "sigma": sigma}
    for name in filter(spreads.get, spreads):
        params |= {f"sd_{name}": spreads[name], f"u_{name}": [0, 0]}
    fit = at_values(model, params, DATA.assign(h=DATA["g"], k=DATA["g"]))
    uncured = normal_mean(lambda u: special.expit(0.7 + u), of_cure) if of_cure else special.expit(0.7)
    spread = np.hypot(of_location / sigma, of_hazard)
    latent = [normal_mean(lambda u, t=t: np.exp(-np.exp((np.log(t) - 0.5) / sigma + u)), spread) for t in TIMES]
    found = fit.survival(DATA[:1], TIMES, effects="average")["mean"]
    np.testing.assert_allclose(found, 1 - uncured + uncured * np.array(latent), atol=GOOD_TO)


def test_a_mean_under_a_log_link():
    model = jc.GLM("e ~ 1 + (1 | g)", "poisson", zero_inflation="~ 1 + (1 | h)")
    params = {"beta": 0, "zeta": 1, "sd_g": 3, "sd_h": 4, "u_g": [0, 0], "u_h": [0, 0]}
    found = at_values(model, params, DATA.assign(h=DATA["g"])).predict(DATA[:1], effects="average")["mean"].item()
    assert found == pytest.approx(np.exp(3**2 / 2) * normal_mean(lambda u: special.expit(-1 - u), 4), rel=GOOD_TO)
