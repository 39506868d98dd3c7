"""Coverage and calibration studies that are too long for the tests. It fails if one of them does.

python scripts/calibration.py [STUDY ...]
"""

import sys
import time
import warnings
from typing import Any

import cases
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxcure as jc

PERCENTILES = [1, 5, 10, 25, 50, 75, 90, 95, 99]
X = {"x": np.linspace(-1.5, 1.5, 40)}


def logistic() -> bool:
    """Each percentile's count of replicates must pass an exact binomial test, at 1% over all of them."""
    from scipy.stats import binom

    model = jc.GLM("y ~ x", "binomial", trials="n", priors={"beta": dist.Normal(0, 1)})
    rng = np.random.default_rng(0)
    study = jc.coverage(model, {"x": rng.normal(size=100), "n": rng.integers(1, 11, 100)}, progress=False)
    table = study.percentiles().loc[(slice(None), PERCENTILES), :]
    print(study, table["coverage"].unstack(), f"smallest ESS {study.replicates['ess'].min():.0f}", sep="\n")
    low, high = binom(200, table["nominal"]).interval(1 - 0.01 / len(table))
    return bool((200 * table["coverage"]).round().between(low, high).all() and study.replicates["ess"].min() >= 1000)


def reference(gamma_sd: float, least: float) -> bool:
    study = jc.coverage(
        cases.study_model(gamma_sd), cases.ages, truth=cases.TRUTH, censoring=cases.censoring, draws=500, progress=False
    )
    print(study)
    return bool(study.converged.mean() >= least)


def calibrated(model: Any, covariates: Any, **options: Any) -> bool:
    """The ranks must be uniform, at 1% over the parameters."""
    study = jc.coverage(model, covariates, **{"replicates": 500, "draws": 500, "progress": False} | options)
    print(study)
    return bool(study.summary()["uniformity_p"].min() > 0.01 / len(study.summary()))


def cure(**options: Any) -> bool:
    priors = {"beta": dist.Normal(0.3, 0.3), "gamma": dist.Normal(0, 0.3), "alpha": dist.Normal(0, 0.3)}
    priors |= {"sigma": dist.LogNormal(0, 0.2), "xi": dist.Uniform(-0.3, 0.3)}
    return calibrated(jc.CureModel("Surv(t, d) ~ x", priors=priors), X, censoring=4.0, **options)


def compoisson(**options: Any) -> bool:
    priors = {"beta": dist.Normal(0.5, 0.4), "gamma": dist.Normal(0, 0.4)}
    return calibrated(jc.GLM("y ~ x", "compoisson", dispersion="~ x", priors=priors), X, **options)


def mixed() -> bool:
    priors = {"beta": dist.Normal(0.5, 0.5), "sd_g": dist.HalfNormal(0.7), "precision_row": dist.Gamma(3, 0.3)}
    model = jc.GLM("y ~ x + (1 | g) + (1 | row)", "poisson", priors=priors)
    return calibrated(model, X | {"g": np.arange(40) % 5, "row": np.arange(40)})


def frailty() -> bool:
    priors = {"beta": dist.Normal(0.5, 0.4), "alpha": dist.Normal(0, 0.3), "sigma": dist.LogNormal(-0.2, 0.2)}
    model = jc.CureModel(
        "Surv(t, d) ~ x + (1 | g)", "poisson", "weibull", priors=priors | {"sd_g": dist.HalfNormal(0.7)}
    )
    return calibrated(model, X | {"g": np.arange(40) % 8}, censoring=4.0, replicates=300)


def slopes() -> bool:
    priors = {"beta": dist.Normal(0.5, 0.4), "sd_g": dist.HalfNormal(0.6), "corr_g": dist.LKJ(2, 2.0)}
    return calibrated(jc.GLM("y ~ x + (x | g)", "poisson", priors=priors), X | {"g": np.arange(40) % 6}, replicates=300)


def inflated() -> bool:
    priors = {"beta": dist.Normal(0.7, 0.4), "gamma": dist.Normal(0, 0.4), "zeta": dist.Normal(-1, 0.7)}
    return calibrated(jc.GLM("y ~ x", "compoisson", zero_inflation="~ 1", priors=priors), X, replicates=300)


def agree(**options: Any) -> bool:
    """The reference study by default, and with other options: the means must agree within Monte Carlo error."""
    model, data = cases.study_model(1.0), cases.study_data()
    a, b = (model.fit(data, progress=False, **{"draws": 5000} | chosen) for chosen in ({}, {"seed": 1} | options))
    first, second = a.summary(), b.summary()
    gaps = (first["mean"] - second["mean"]) / np.hypot(first["mcse"], second["mcse"])
    print(
        pd.concat({"default": first, "other": second}, axis=1)
        .loc[:, (slice(None), ["mean", "sd", "ess_bulk"])]
        .assign(z=gaps)
        .round(3)
    )
    return bool(gaps.abs().max() < 4.5 and a.converged and b.converged)


def float32() -> bool:
    """Also the error of the log-density itself, at points near the start."""
    model, data = cases.study_model(1.0), cases.study_data()
    wide, narrow = (model.log_density(data, precision=name) for name in ("float64", "float32"))
    points = np.array([0.3, 0.05, 0.6, -0.2, 0.6]) + np.random.default_rng(0).normal(0, 0.05, (200, 5))
    print(f"largest error of the log-density: {max(abs(float(wide(x)) - float(narrow(x))) for x in points):.2g}")
    return agree(precision="float32")


STUDIES = {
    "logistic": logistic,
    "reference": lambda: reference(1.0, 0.98),
    "reference-vague": lambda: reference(10.0, 0.0),
    "cure": cure,
    "cure-exchange": lambda: cure(sampler="exchange", thin=4, warmup=500),
    "compoisson": compoisson,
    "mixed": mixed,
    "frailty": frailty,
    "slopes": slopes,
    "inflated": inflated,
    "wrong-prior": lambda: not compoisson(truth={"beta": dist.Normal(0.5, 0.4), "gamma": dist.Normal(0.4, 0.4)}),
    "samplers": lambda: agree(sampler="exchange", thin=50, draws=2000),
    "float32": float32,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    failed = []
    for name in sys.argv[1:] or STUDIES:
        start = time.perf_counter()
        failed += [] if STUDIES[name]() else [name]
        print(
            f"{name}: {'FAILED' if name in failed else 'passed'} in {time.perf_counter() - start:.0f} s\n", flush=True
        )
    sys.exit(bool(failed))
