"""One run of nutpie on a PyMC model compiled by Numba, its fastest set-up for small models. `benchmark.py` starts this.

    python scripts/native_peer.py METRIC CASE SEED FOLDER

METRIC is "low-rank" or "diagonal". The densities are those of `peers.py`.
"""

import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

CORES = len(os.sched_getaffinity(0))


def terms(eta: Any, delta: Any, count: int) -> Any:
    """The logs of the COM-Poisson's first terms, for each row."""
    j = np.arange(float(count))
    return pt.exp(-delta)[..., None] * (j * eta[:, None] - gammaln(j + 1))


def cure(data: Any, eta: Any, delta: Any, alpha: Any, sigma: Any, xi: Any) -> None:
    """Add the COM-Poisson log-GEV log-likelihood."""
    base, event, j = 1 + xi * (np.log(data["time"]) - alpha) / sigma, data["event"] > 0, np.arange(100.0)
    log_t = -pt.log(pt.where(base > 0, base, 1)) / xi
    log_s = pt.where(base > 0, pt.log1mexp(-pt.exp(log_t)), pt.where(xi > 0, 0, -700))
    log_f = pt.where(base > 0, (1 + xi) * log_t - pt.exp(log_t) - pt.log(sigma), -np.inf)
    weights, plain = (
        np.where(event[:, None], np.where(j > 0, np.log(np.maximum(j, 1)), -1e30), 0),
        terms(eta, delta, 100),
    )
    tilted = pt.logsumexp(plain + weights + (j - event[:, None]) * log_s[:, None], 1)
    pm.Potential("rows", pt.sum(tilted - pt.logsumexp(plain, 1) + pt.where(event, log_f, 0)))


def parameters(case: str, data: Any) -> list[Any]:
    """Add the case to the open model, and give its parameters in jaxcure's order."""
    x = data["x"]
    if case in ("study", "batch"):
        beta, gamma = pm.Normal("beta", 0, 10, shape=2), pm.Normal("gamma", 0, data["gamma_sd"], shape=2)
        cure(data, x @ beta, x @ gamma, 0, 1.0, xi := pm.Uniform("xi", -1, 1, initval=0.1))
        return [beta, gamma, xi]
    if case == "melanoma":
        p = pm.MvNormal("q", data["prior_mean"], data["prior_covariance"], initval=[-1, 0, 0, 0, 1.5, 0.3])
        cure(data, x @ p[:3], p[3], p[4], pt.exp(p[5]), xi := pm.Uniform("xi", -1, 1, initval=-0.1))
        return [p[:5], pt.exp(p[5]), xi]
    y = data["y"]
    if case.startswith("compoisson"):
        p = pm.Normal("q", 0, 5, shape=5)
        eta, delta = x @ p[:3], data["z"] @ p[3:]
        normalizer = pt.logsumexp(terms(eta, delta, 100 if case == "compoisson-100" else 400), 1)
        pm.Potential("rows", pt.sum(pt.exp(-delta) * (y * eta - gammaln(y + 1)) - normalizer))
        return [p]
    if case.startswith("logistic"):
        basis, p = np.eye(11), pm.Flat("q", shape=11)
        if case == "logistic-scaled":
            basis[1:, 1:], basis[0, 1:] = np.diag(1 / x[:, 1:].std(0)), -x[:, 1:].mean(0) / x[:, 1:].std(0)
        eta = (x @ basis) @ p
        pm.Potential("rows", pt.sum(y * eta - pt.softplus(eta)) - pt.sum((basis @ p) ** 2) / 2000)
        return [basis @ p]
    beta, sd = pm.Normal("beta", 0, 10**0.5, shape=2), pm.Gamma("precision", 2, [1, 0.1], shape=2) ** -0.5
    groups = pm.Normal("groups", beta[0], sd[0], shape=4)
    mean = groups[data["group"]] + beta[1] * x[:, 1]
    eta = mean + sd[1] * pm.Normal("z", shape=len(y)) if case == "nested" else pm.Normal("eta", mean, sd[1])
    pm.Poisson("y", pt.exp(eta), observed=y)
    return [beta, sd, groups - beta[0], eta - mean]


def main(metric: str, case: str, seed: str, folder: str) -> None:
    """Leave the draws in the folder, and print the times."""
    data = dict(np.load(Path(folder) / "data.npz"))
    with pm.Model(check_bounds=False) as model:
        pm.Deterministic("p", pt.concatenate([part.ravel() for part in parameters(case, data)]))
    jitter = None if case.startswith("nested") else set()  # elsewhere a random start can be far out, or impossible
    compiled = nutpie.compile_pymc_model(model, backend="numba", var_names=["p"], jitter_rvs=jitter)
    options = {"chains": CORES, "cores": CORES, "progress_bar": False, "seed": int(seed)}
    options |= {"draws": int(data["draws"]), "tune": int(data["warmup"])}
    options["low_rank_modified_mass_matrix"] = metric == "low-rank"
    start = time.perf_counter()
    nutpie.sample(compiled, return_raw_trace=True, **options)
    seconds, end = time.perf_counter() - start, time.time()
    trace = nutpie.sample(compiled, **options)  # the same run, now with the time to build ArviZ's container
    steps = np.array([float(group["n_steps"].sum()) for group in (trace.warmup_sample_stats, trace.sample_stats)])
    np.save(Path(folder) / "draws.npy", trace.posterior["p"].to_numpy())
    warm_up, sampling = seconds * steps / steps.sum()
    diverged = int(trace.sample_stats["diverging"].sum())
    print(json.dumps({"warmup": warm_up, "sampling": sampling, "diverged": diverged, "end": end}))


if __name__ == "__main__":
    main(*sys.argv[1:])
