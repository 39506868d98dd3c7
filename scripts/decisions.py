"""Seconds to compare three strategies over 100 rows and 4,000 draws: first with nothing compiled, and then warm.

python scripts/decisions.py
"""

import os
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
from predictions import REPEATS, ages, seconds

import jaxcure as jc
from jaxcure.api import CostEffectiveness, States

COLON = jc.datasets.load("colon_states").eval("relapse = (event == 1) & (years < last_years)")


def fit(response: str, count: str, latency: str, rows: object = slice(None)) -> jc.Fit:
    """Every curve depends on age and the arm, so no row's work serves another."""
    terms = (
        {"formula": f"{response} ~ rx + age"}
        if count != "none"
        else {"formula": f"{response} ~ 1", "location": "~ rx + age"}
    )
    model = jc.CureModel(**terms, count=count, latency=latency, time_unit="years")
    return model.fit(COLON.loc[rows], progress=False)


def models() -> dict[str, States]:
    table = jc.LifeTable({"age": np.arange(101), "rate": 5e-5 * np.exp(0.09 * np.arange(101))})

    def partitioned(*laws: str) -> States:
        responses = ("Surv(years, event | died)", "Surv(last_years, died)")
        return jc.partitioned(*(fit(response, *laws).with_life_table(table) for response in responses))

    firsts = {
        ("free", "progressed"): fit("Surv(years, relapse)", "bernoulli", "lognormal"),
        ("free", "dead"): fit("Surv(years, died & !relapse)", "none", "weibull"),
    }
    clocks = {"forward": "Surv(years, last_years, died)", "reset": "Surv(last_years - years, died)"}
    return {
        "partitioned, bernoulli lognormal": partitioned("bernoulli", "lognormal"),
        "partitioned, compoisson loggev": partitioned("compoisson", "loggev"),
    } | {
        f"illness-death, {clock}": jc.multistate(
            firsts | {("progressed", "dead"): fit(response, "none", "weibull", COLON.relapse)}, clock
        )
        for clock, response in clocks.items()
    }


def compared(states: States, is_harder: bool) -> CostEffectiveness:
    """Uncertain costs and utilities, a cost of dying, and drugs that stop. The harder case has two discounts, and a
    utility that falls with every year."""
    care, later, dying = (dist.Gamma(25, 25 / mean) for mean in (2000, 15_000, 8000))
    drugs = {"Obs": 0, "Lev": lambda years: 3000 * (years < 1), "Lev+5FU": lambda years: 24_000 * (years < 2)}
    strategies = {
        arm: jc.Strategy(states.at(rx=arm), {"free": [care, drug], "progressed": later}, entry_costs={"dead": dying})
        for arm, drug in drugs.items()
    }
    well = [dist.Beta(80, 20), lambda years: -0.003 * years] if is_harder else dist.Beta(80, 20)
    discount = {"costs": 0.04, "qalys": 0.015} if is_harder else 0.035
    utilities = {"free": well, "progressed": dist.Beta(30, 20)}
    return jc.cost_effectiveness(strategies, utilities, 40, discount, ages(100), progress=False)


def main() -> None:
    for name, states in models().items():
        first, *warm = (seconds(partial(compared, states, False)) for _ in range(1 + REPEATS))
        _, *harder = (seconds(partial(compared, states, True)) for _ in range(1 + REPEATS))
        with tempfile.TemporaryDirectory() as folder:
            _, workbook = (seconds(partial(compared(states, False).to_excel, Path(folder, "a.xlsx"))) for _ in range(2))
        print(
            f"{name}: first {first:.1f}, warm {np.median(warm):.1f}, harder {np.median(harder):.1f}, "
            f"workbook {workbook:.1f}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    os.environ["JAXCURE_CACHE"] = "off"
    main()
