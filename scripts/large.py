"""Time and peak memory of large jobs, with their compilation. Run each in a process of its own.

python scripts/large.py frailty | rows N | replicates N
"""

import os
import resource
import sys
import time
import warnings

import cases
import numpy as np

import jaxcure as jc


def frailty() -> object:
    """A Weibull mixture cure model of 20,000 rows and 200 centres."""
    model, rng = jc.CureModel("Surv(t, e) ~ arm + (1 | centre)", "bernoulli", "weibull"), np.random.default_rng(0)
    covariates = {"arm": rng.integers(2, size=20_000), "centre": rng.integers(200, size=20_000)}
    truth = {"beta": [0.4, -0.6], "alpha": 0, "sigma": 0.8, "sd_centre": 0.5}
    fit = model.fit(model.simulate(truth, covariates, censoring=lambda rng, n: rng.uniform(2, 8, n)), progress=False)
    return f"converged {fit.converged} by {fit.info['sampler']}"


def rows(count: int) -> object:
    """The reference study."""
    return f"converged {cases.study_model(1.0).fit(cases.study_data(rows=count), progress=False).converged}"


def replicates(count: int) -> object:
    """An experiment with a small regression."""
    model = jc.GLM("y ~ 1", "poisson")
    scenario = {"generator": model, "covariates": {"x": np.zeros(20)}, "truth": {"beta": 1}}
    found = jc.experiment(
        {"a": scenario}, {"a": model}, replicates=count, chains=2, draws=100, criteria=(), progress=False
    )
    return f"coverage {found.summary()['coverage'].item():.3f}"


if __name__ == "__main__":
    os.environ["JAXCURE_CACHE"] = "off"
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    result = {"frailty": frailty, "rows": rows, "replicates": replicates}[sys.argv[1]](*map(int, sys.argv[2:]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(*sys.argv[1:], f"{time.perf_counter() - start:.0f} s, {peak:.3f} GB:", result)
