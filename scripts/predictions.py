"""Seconds for predictions from 4,000 draws: the first of each kind with nothing compiled, and then warm.

python scripts/predictions.py
"""

import os
import time
import warnings
from collections.abc import Callable
from functools import partial

import cases
import numpy as np

import jaxcure as jc

REPEATS = 3


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def ages(count: int) -> dict[str, np.ndarray]:
    return {"age": np.linspace(30, 80, count)}


def predictions() -> dict[str, Callable[[], object]]:
    study = cases.study_model(gamma_sd=1).fit(cases.study_data(), progress=False)
    colon = jc.datasets.load("colon_states").eval("relapse = (event == 1) & (years < last_years)")

    def fit(formula: str, count: str, latency: str, rows: object = slice(None)) -> jc.Fit:
        return jc.CureModel(formula, count, latency, time_unit="years").fit(colon.loc[rows], progress=False)

    relapse = fit("Surv(years, relapse) ~ age", "bernoulli", "lognormal")
    transitions = {
        ("well", "ill"): relapse,
        ("well", "dead"): fit("Surv(years, died & !relapse) ~ 1", "none", "weibull"),
        ("ill", "dead"): fit("Surv(last_years - years, died) ~ 1", "none", "weibull", colon.relapse),
    }
    table = jc.LifeTable({"age": np.arange(101), "rate": 5e-5 * np.exp(0.09 * np.arange(101))})
    rival = relapse.with_hazard_ratio(0.8, waning=(3, 5)).with_life_table(table)
    rows, mean = {"x": np.linspace(-2, 2, 1000)}, {"average": True, "progress": False}
    worth = {"utilities": {"well": 0.9, "ill": 0.6}, "discount": 0.035}
    return {
        "cure fractions of 10,000 rows": partial(study.cure_fraction, {"x": np.linspace(-2, 2, 10_000)}),
        "mean survival over 1,000 rows, at 20 times": partial(study.survival, rows, np.linspace(0.1, 2, 20), **mean),
        "a restricted mean over 1,000 rows": partial(study.restricted_mean, rows, 2, **mean),
        "life-years over 100 rows, with a waning ratio and a life table": partial(
            rival.restricted_mean, ages(100), 40, **mean
        ),
        "quality-adjusted life-years of an illness-death model over 100 rows": partial(
            jc.multistate(transitions, clock="reset").time_in, ages(100), 20, **worth, **mean
        ),
    }


def main() -> None:
    for name, call in predictions().items():
        first, *warm = (seconds(call) for _ in range(1 + REPEATS))
        print(f"{name}: first {first:.1f}, warm {np.median(warm):.2f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    os.environ["JAXCURE_CACHE"] = "off"
    main()
