"""Warm seconds for a fit of episodes beside one of single rows, and for one patient's states.

python scripts/histories.py
"""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import jaxcure as jc

SUBJECTS, EPISODES, REPEATS = 1000, 5, 3
LAWS = [("compoisson", "loggev"), ("bernoulli", "weibull"), ("bernoulli", "spline"), ("poisson", "gengamma")]


def warm_seconds(call: Callable[[], object]) -> float:
    seconds = []
    for _ in range(1 + REPEATS):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds[1:]))


def trial() -> tuple[pd.DataFrame, pd.DataFrame]:
    """One row for each subject, and the same follow-up as episodes with a new z in each."""
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame({"who": range(SUBJECTS), "x": rng.normal(size=SUBJECTS), "z": rng.normal(size=SUBJECTS)})
    model = jc.CureModel("Surv(stop, e) ~ x", "poisson", "weibull", hazard="~ z")
    truth = {"beta": [0.2, 0.5], "alpha": 0.5, "sigma": 0.8, "theta": 0.4}
    rows = model.simulate(truth, covariates, censoring=rng.uniform(3, 9, SUBJECTS))
    parts = rows.merge(pd.DataFrame({"k": range(EPISODES)}), how="cross")
    return rows, parts.assign(
        start=parts.stop * parts.k / EPISODES,
        stop=parts.stop * (parts.k + 1) / EPISODES,
        e=parts.e * (parts.k == EPISODES - 1),
        z=parts.z + 0.3 * rng.normal(size=len(parts)),
    )


def main() -> None:
    rows, episodes = trial()
    colon = jc.datasets.load("colon_states")
    relapsed = colon[(colon.event == 1) & (colon.last_years > colon.years)]
    for laws in LAWS:
        plain = jc.CureModel("Surv(stop, e) ~ x", *laws, hazard="~ z")
        by_id = jc.CureModel("Surv(start, stop, e) ~ x", *laws, hazard="~ z", id="who")
        one, five = (
            warm_seconds(partial(m.fit, data, progress=False)) for m, data in ((plain, rows), (by_id, episodes))
        )
        line = f"{' '.join(laws):18} rows {one:.2f}, episodes {five:.2f}, ratio {five / one:.1f}"

        def fit(response: str, data: pd.DataFrame, laws: tuple[str, str] = laws) -> jc.Fit:
            return jc.CureModel(f"{response} ~ rx", *laws).fit(data, progress=False)

        first = {
            ("well", "ill"): fit("Surv(years, event)", colon),
            ("well", "dead"): fit("Surv(years, died & !event)", colon),
        }
        for clock, times in {"forward": "years, last_years", "reset": "last_years - years"}.items():
            states = jc.multistate(first | {("ill", "dead"): fit(f"Surv({times}, died)", relapsed)}, clock)
            line += (
                f"; {clock} {warm_seconds(partial(states.occupancy, {'rx': ['Obs']}, np.linspace(0.2, 20, 100))):.2f}"
            )
        print(line, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
