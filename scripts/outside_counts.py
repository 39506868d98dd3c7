"""What outside counts do to a short trial's cure fraction, and how often the note on a conflict is given.

python scripts/outside_counts.py
"""

import warnings

import numpy as np
import pandas as pd

import jaxcure as jc

REPLICATES, PATIENTS, FOLLOW_UP = 200, 300, 2.0
MARKS = np.array([1.0, 2.0, 5.0, 10.0])  # the ends of the registry's intervals
CURED, SCALE, SHAPE = 0.3, 1.5, 1.2
REGISTRIES = [(400, 1), (400, 1.5), (400, 2 / 3), (400, 2), (1_000_000, 1.5)]  # their people, and their hazard ratio
MODEL = jc.CureModel("Surv(time, event) ~ 1", "bernoulli", "weibull")


def registry(people: int, hazard_ratio: float, rng: np.random.Generator) -> dict[str, np.ndarray]:
    survival = (CURED + (1 - CURED) * np.exp(-((MARKS / SCALE) ** SHAPE))) ** hazard_ratio
    left = [people]
    for chance in survival[1:] / survival[:-1]:
        left.append(rng.binomial(left[-1], chance))
    return {"start": MARKS[:-1], "stop": MARKS[1:], "n": np.array(left[:-1]), "r": np.array(left[1:])}


def replicate(seed: int) -> dict[str, dict[str, float]]:
    rng = np.random.default_rng(seed)
    times = np.where(rng.random(PATIENTS) < CURED, np.inf, SCALE * rng.weibull(SHAPE, PATIENTS))
    trial, found = {"time": np.minimum(times, FOLLOW_UP), "event": (times < FOLLOW_UP) * 1}, {}
    sources = {f"{people:,} at {ratio:.2f}": registry(people, ratio, rng) for people, ratio in REGISTRIES}
    for name, external in ({"none": None} | sources).items():
        fit = MODEL.fit(trial, external=external, seed=seed, progress=False)
        low, high = fit.cure_fraction(average=True)[["hpd_low", "hpd_high"]].iloc[0]
        is_noted = any("conflict" in note for note in fit.notes)
        found[name] = {
            "coverage": low < CURED < high,
            "width": high - low,
            "ratio": fit.summary()["mean"].get("external_ratio", np.nan),
            "noted": is_noted,
            "converged": fit.converged,
        }
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    each = pd.concat(pd.DataFrame(replicate(seed), dtype=float).T for seed in range(REPLICATES))
    print(each.groupby(level=0, sort=False).mean().round(3))
