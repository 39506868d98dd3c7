"""Whether the cure fraction's interval covers, or a note says why it may not, when the true latency is unknown.

python scripts/tails.py [TRIALS]

Its figures are in docs/cure-fractions.md.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import jaxcure as jc

YEARS_TO_DROP_OUT = 30  # on average


class Setting(NamedTuple):
    parts: list  # of the latency of the uncured: each a share, and a SciPy distribution
    cured: float
    patients: int
    follow_up: tuple[float, float]  # its shortest and longest, in years


SETTINGS = {
    "clear plateau": Setting([(1, stats.gamma(2.5, scale=0.5))], 0.45, 250, (7, 11)),
    "clear plateau, few patients": Setting([(1, stats.gompertz(0.4, scale=1.2))], 0.3, 90, (6, 10)),
    "two waves": Setting([(0.55, stats.gamma(4, scale=0.15)), (0.45, stats.gamma(30, scale=0.11))], 0.4, 300, (6, 9)),
    "fast and slow relapses": Setting([(0.7, stats.expon(0, 0.6)), (0.3, stats.expon(0, 5))], 0.3, 450, (4, 8)),
    "power-law tail": Setting([(1, stats.lomax(1.1, scale=1.2))], 0.2, 400, (5, 9)),
    "ends too soon": Setting([(1, stats.weibull_min(1.8, scale=3.5))], 0.35, 300, (2, 4.5)),
}


def trial(setting: Setting, rng: np.random.Generator) -> pd.DataFrame:
    size, (shares, laws) = setting.patients, zip(*setting.parts, strict=True)
    latency = np.choose(rng.choice(len(laws), size, p=shares), [law.rvs(size, random_state=rng) for law in laws])
    relapse = np.where(rng.random(size) < setting.cured, np.inf, latency)
    leaving = np.fmin(rng.uniform(*setting.follow_up, size), rng.exponential(YEARS_TO_DROP_OUT, size))
    return pd.DataFrame({"years": np.fmin(relapse, leaving), "relapse": relapse < leaving})


def judged(setting: Setting, seed: int) -> pd.DataFrame:
    """A row for each model and each average, from one trial. An average has no notes."""
    data = trial(setting, np.random.default_rng(seed))
    fits = jc.fit_grid("Surv(years, relapse) ~ 1", data, draws=500, seed=seed, progress=False)
    averages = {method: jc.average(fits, method=method) for method in ("stacking", "cautious")}
    rows = {}
    for name, source in {**fits, **averages}.items():
        answer = source.cure_fraction(average=True).iloc[0]
        covers = answer["hpd_low"] <= setting.cured <= answer["hpd_high"]
        has_note = name in fits and any("cure fraction" in note for note in source.notes)
        rows[name] = {
            "coverage": 100 * covers,
            "notes": 100 * has_note,
            "silent misses": 100 * (not covers and not has_note),
            "width": 100 * (answer["hpd_high"] - answer["hpd_low"]),
            "unconverged or failed": 100 * (len(fits.errors) > 0 or (name in fits and not source.converged)),
        }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    trials = int(sys.argv[1]) if sys.argv[1:] else 120
    for title, setting in SETTINGS.items():
        table = pd.concat(judged(setting, seed) for seed in range(trials)).groupby(level=0, sort=False).mean()
        print(f"{title}, in percent of {trials} trials\n{table.round(1).to_string()}\n", flush=True)
