"""The coverage of partitioned survival, from patients' own rows and from rows rebuilt from two curves.

python scripts/partitioned.py [rows] [rebuilt] [averages]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import jaxcure as jc

REPLICATES, IN_AN_ARM, HORIZON = 200, 200, 10.0
CURED = {0: 0.3, 1: 0.45}  # by arm
UTILITIES = {"free": 0.8, "progressed": 0.5}
MARKS = np.arange(0, 8.0)  # the times of the numbers at risk
# Of the uncured, times to progression and to death are both Weibull, so each curve's model is right.
PROGRESSION, DEATH = stats.weibull_min(1.2, scale=1.5), stats.weibull_min(1.2, scale=2.8)
FORMULA = "Surv(time, event) ~ arm"
MODEL = jc.CureModel(FORMULA, "bernoulli", "weibull")


def trial(rng: np.random.Generator) -> list[pd.DataFrame]:
    """The rows of progression-free and of overall survival.

    Raised to the Weibull's shape, times are those of an illness-death model with constant hazards, in which death
    has one hazard before and after progression.
    """
    arm = np.repeat([0, 1], IN_AN_ARM)
    shape, rate = DEATH.args[0], PROGRESSION.kwds["scale"] ** -DEATH.args[0] - DEATH.kwds["scale"] ** -DEATH.args[0]
    death = DEATH.rvs(len(arm), random_state=rng)
    progression = np.minimum(rng.exponential(1 / rate, len(arm)) ** (1 / shape), death)
    is_cured = rng.random(len(arm)) < np.where(arm, CURED[1], CURED[0])
    end = np.minimum(rng.uniform(5, 8, len(arm)), rng.exponential(40, len(arm)))
    times = (np.where(is_cured, np.inf, own) for own in (progression, death))
    return [pd.DataFrame({"time": np.minimum(t, end), "event": (t < end) * 1, "arm": arm}) for t in times]


def rebuilt(rows: pd.DataFrame) -> pd.DataFrame:
    """From each arm's Kaplan-Meier curve, read at 200 times to three decimals, and its yearly numbers at risk."""
    arms = []
    for arm, own in rows.groupby("arm"):
        curve = stats.ecdf(stats.CensoredData.right_censored(own["time"], own["event"] == 0)).sf.evaluate
        times = np.linspace(0, own["time"].max(), 200)
        at_risk = {"time": MARKS, "n": [(own["time"] >= mark).sum() for mark in MARKS]}
        arms.append(jc.reconstruct({"time": times, "survival": curve(times).round(3)}, at_risk).assign(arm=arm))
    return pd.concat(arms, ignore_index=True)


def answers(free: np.ndarray, progressed: np.ndarray) -> dict[str, np.ndarray]:
    """From the time in each of two states, with the arms on the last axis."""
    qalys = UTILITIES["free"] * free + UTILITIES["progressed"] * progressed
    by_arm = {"free": free, "progressed": progressed, "life-years": free + progressed, "QALYs": qalys}
    gains = {f"gain in {name}": by_arm[name] @ [-1, 1] for name in ("progressed", "life-years", "QALYs")}
    return {name: values[..., 0] for name, values in by_arm.items()} | gains


def truths() -> dict[str, np.ndarray]:
    cured, grid = np.array(list(CURED.values())), np.linspace(0, HORIZON, 10_001)
    free, alive = (cured * HORIZON + (1 - cured) * np.trapezoid(law.sf(grid), grid) for law in (PROGRESSION, DEATH))
    return answers(free, alive - free)


def fitted(rows: pd.DataFrame, source: str, seed: int) -> object:
    if source == "averages":
        latencies = ["weibull", "loglogistic", "open_spline"]
        return jc.average(jc.fit_grid(FORMULA, rows, latency=latencies, seed=seed, progress=False))
    return MODEL.fit(rebuilt(rows) if source == "rebuilt" else rows, seed=seed, progress=False)


def replicate(source: str, seed: int) -> pd.DataFrame:
    states = jc.partitioned(*(fitted(rows, source, seed) for rows in trial(np.random.default_rng(seed))))
    times = states.time_in({"arm": [0, 1]}, HORIZON, draws=True).reshape(-1, 2, 3)
    found, truth = {}, truths()
    for name, draws in answers(times[..., 0], times[..., 1]).items():
        ordered, width = np.sort(draws), int(0.95 * len(draws))
        first = np.argmin(ordered[width:] - ordered[:-width])  # the HPD interval
        covers = ordered[first] <= truth[name] <= ordered[first + width]
        found[name] = {"coverage": covers, "error": draws.mean() - truth[name], "sd": draws.std()}
    return pd.DataFrame(found, dtype=float).T


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for source in sys.argv[1:] or ["rows", "rebuilt", "averages"]:
        each = pd.concat(replicate(source, seed) for seed in range(REPLICATES)).groupby(level=0, sort=False)
        table = each.mean().rename(columns={"error": "bias"}).assign(sd_of_errors=each["error"].std())
        print(source, table.round(3), sep="\n", flush=True)
