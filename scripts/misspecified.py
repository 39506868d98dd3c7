"""Coverage of the cure fraction when the latency has two humps, as none of the parametric families has.

python scripts/misspecified.py [REPLICATES]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxcure as jc

CURED, ROWS = 0.35, 250
MODELS = {
    "spline": ("compoisson", "spline"),
    "default": ("compoisson", "loggev"),
    "mixture weibull": ("bernoulli", "weibull"),
}


def trial(rng: np.random.Generator) -> pd.DataFrame:
    """Humps at 0.7 and 3 years, and follow-up of 6 to 10 years with some drop-out."""
    latency = np.where(
        rng.random(ROWS) < 0.6, rng.lognormal(np.log(0.7), 0.45, ROWS), rng.lognormal(np.log(3), 0.2, ROWS)
    )
    time, end = (
        np.where(rng.random(ROWS) < CURED, np.inf, latency),
        np.minimum(rng.uniform(6, 10, ROWS), rng.exponential(20, ROWS)),
    )
    return pd.DataFrame({"t": np.minimum(time, end), "e": time <= end})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rng, count = np.random.default_rng(0), int(sys.argv[1]) if sys.argv[1:] else 300
    sets, rows = [trial(rng) for _ in range(count)], []
    models = {name: jc.CureModel("Surv(t, e) ~ 1", *laws) for name, laws in MODELS.items()}
    for seed, data in enumerate(sets):
        fits = {name: model.fit(data, draws=500, seed=seed, progress=False) for name, model in models.items()}
        for name, source in (fits | {"average of the three": jc.average(fits)}).items():
            answer = source.cure_fraction(average=True).iloc[0]
            rows.append(
                {
                    "model": name,
                    "coverage": answer["hpd_low"] <= CURED <= answer["hpd_high"],
                    "bias": answer["mean"] - CURED,
                    "width": answer["hpd_high"] - answer["hpd_low"],
                    "converged": getattr(source, "converged", True),
                }
            )
    print(pd.DataFrame(rows).groupby("model", sort=False).mean().round(3))
