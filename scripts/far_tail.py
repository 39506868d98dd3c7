"""Fit a cohort whose posterior has a small far region, with many seeds, and see that each finds it or says so.

    python scripts/far_tail.py [--seeds 8] [--cohort 12]

The cohort is simulated after the serum free light chain study (Dispenzieri and others 2012): 8,000 subjects, xi at -1,
and the latency's end near the last time. Most of the posterior has the location there, and a few per cent have it much
later. That share is also found by importance sampling from t's around the modes of SciPy's optimiser.
"""

import argparse
import sys
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import jaxcure as jc

MODEL = jc.CureModel("Surv(time, event) ~ age + male")
TRUTH = {"beta": [-5.9, 0.078, 0.28], "gamma": [-0.47], "alpha": [7.59], "sigma": 0.96, "xi": -0.998}
LATE = 8.5  # a location past this lies in the far region
Z = 4.5  # standard errors


def cohort(seed: int, rows: int = 8000) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    covariates = {"age": 50 + np.round(rng.gamma(1.8, 8, rows)), "male": rng.random(rows) < 0.45}
    data = MODEL.simulate(TRUTH, covariates, seed, censoring=np.maximum(5150 - rng.gamma(1.6, 450, rows), 1))
    return data.assign(time=np.ceil(data["time"]))


def late_share(data: pd.DataFrame, count: int = 30_000) -> tuple[float, float]:
    """The far region's mass, with its standard error."""
    density, rng = MODEL.log_density(data), np.random.default_rng(0)
    depth = jax.jit(jax.value_and_grad(lambda x: -density(x)))
    laws = []
    for alpha in (-3.0, 3.0):  # the ends of the coordinate that gives F at the last event
        start = np.concatenate([np.ravel(a) for a in (density.initial_position | {"alpha": [alpha]}).values()])
        mode = optimize.minimize(lambda x: tuple(map(np.asarray, depth(x))), start, jac=True).x
        hessian = optimize.approx_fprime(mode, lambda x: np.asarray(depth(x)[1]), 1e-5)
        covariance = np.linalg.inv(hessian + hessian.T) * 2
        laws += [stats.multivariate_t(mode, widening * covariance, df=4) for widening in (1.2, 4)]
    x = np.vstack([law.rvs(count // len(laws), rng) for law in laws])
    log_p, values = jax.lax.map(lambda point: (density(point), density.constrain(point)), x)
    weights = special.softmax(np.nan_to_num(log_p, nan=-np.inf) - special.logsumexp([law.logpdf(x) for law in laws], 0))
    is_late = np.asarray(values["alpha"][:, 0] > LATE)
    share = weights @ is_late
    return share, np.linalg.norm(weights * (is_late - share))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--cohort", type=int, default=12)
    arguments, silent = parser.parse_args(), 0
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    share, error = late_share(data := cohort(arguments.cohort))
    print(f"by importance sampling, {share:.2%} +- {error:.2%} of the posterior has a location past {LATE}")
    for seed in range(arguments.seeds):
        fit = MODEL.fit(data, seed=seed, progress=False)
        alpha, ess = fit.idata.posterior["alpha"].to_numpy(), fit.summary()["ess_tail"].min()
        found = (alpha > LATE).mean()
        is_right = abs(found - share) < Z * np.sqrt(share * (1 - share) / ess + error**2)
        silent += fit.converged and not is_right
        print(f"seed {seed}: {found:.2%}, sd {alpha.std():.2f}, converged {fit.converged}", flush=True)
    print(f"{silent} of {arguments.seeds} seeds were wrong and said nothing")
    return int(silent > 0)


if __name__ == "__main__":
    sys.exit(main())
