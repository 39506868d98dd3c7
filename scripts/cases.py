"""The models and data that the scripts share."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxcure as jc

TRUTH = {"beta": [1.0, 0.2], "gamma": [0.5, -0.3], "xi": 0.3}
NESTED_TRUTH = {"beta": [0.1, 1.0], "precision_group": 1.0, "precision_row": 20.0}


def study_model(gamma_sd: float = 10.0) -> jc.CureModel:
    """The reference study of Yin (2019)."""
    priors = {
        "beta": dist.Normal(0, 10),
        "gamma": dist.Normal(0, gamma_sd),
        "xi": dist.Uniform(-1, 1),
        "alpha": 0,
        "sigma": 1,
    }
    return jc.CureModel("Surv(time, event) ~ x", dispersion="~ x", priors=priors)


def ages(rng: np.random.Generator, rows: int = 1000) -> dict[str, np.ndarray]:
    """Its covariate: an age from 1 to 100, standardised."""
    age = rng.integers(1, 101, rows)
    return {"x": (age - age.mean()) / age.std()}


def censoring(rng: np.random.Generator, rows: int) -> np.ndarray:
    """Its censoring times."""
    return rng.uniform(1.1, 1.4, rows)


def study_data(seed: int = 1, rows: int = 1000) -> pd.DataFrame:
    """One data set of it. The default seed's posterior has no mass on the plateau."""
    return study_model().simulate(TRUTH, ages(np.random.default_rng(seed), rows), seed, censoring=censoring)


def nested_model() -> jc.GLM:
    """Poisson counts with an effect for each group and one for each row."""
    priors = {"beta": dist.Normal(0, 10**0.5), "precision_group": dist.Gamma(2, 1), "precision_row": dist.Gamma(2, 0.1)}
    return jc.GLM("y ~ x + (1 | group) + (1 | row)", "poisson", priors=priors)


def nested_data(groups: int = 4, seed: int = 0) -> pd.DataFrame:
    """Groups of 25 rows."""
    rows = np.arange(25 * groups)
    covariates = {"x": np.random.default_rng(seed).uniform(0, 5, len(rows)), "group": rows // 25, "row": rows}
    return nested_model().simulate(NESTED_TRUTH, covariates, seed)


def tumours() -> pd.DataFrame:
    """The ten mean measurements of the Wisconsin breast-cancer data, read without importing scikit-learn."""
    from importlib.metadata import distribution

    path = distribution("scikit-learn").locate_file("sklearn/datasets/data/breast_cancer.csv")
    table = np.loadtxt(str(path), delimiter=",", skiprows=1)
    return pd.DataFrame(table[:, :10], columns=[f"x{j}" for j in range(10)]).assign(y=1 - table[:, -1])


def model_of(case: str) -> Any:
    """A benchmark case's model."""
    if case.startswith("study"):
        return study_model()
    if case == "melanoma":
        return jc.CureModel("Surv(years, event) ~ ulcer + log(thickness)")
    if case.startswith("compoisson"):
        priors = {"beta": dist.Normal(0, 5), "gamma": dist.Normal(0, 5)}
        return jc.GLM("numbids ~ bidprem + whtknght", "compoisson", dispersion="~ size", priors=priors)
    if case.startswith("logistic"):
        formula = "y ~ " + " + ".join(f"x{j}" for j in range(10))
        return jc.GLM(formula, "binomial", priors={"beta": dist.Normal(0, 1000**0.5)})
    return nested_model()


def data_of(case: str) -> pd.DataFrame:
    """A benchmark case's data."""
    kind = case.partition("-")[0]
    made = {"study": study_data, "logistic": tumours, "nested": nested_data}
    return made[kind]() if kind in made else jc.datasets.load("bids" if kind == "compoisson" else kind)
