"""Fit the default cure model to simulated data sets that look like real ones, and count those that converge.

    python scripts/robustness.py [--count 300] [--seed 0] [--against SAMPLER]

With `--against`, each is fitted again by that sampler, and the two posteriors' means are compared.
"""

import argparse
import sys
import time
import warnings

import numpy as np
import pandas as pd

import jaxcure as jc

MODEL = jc.CureModel("Surv(time, event) ~ age + group")
SIZES = [30, 60, 150, 400, 1000, 3000]
CURED = [0.0, 0.1, 0.3, 0.6, 0.85]
FOLLOWED = [0.4, 0.7, 0.9, 0.999]  # the share of the uncured whose event comes within follow-up
TIME_UNITS = [None, None, 100, 12]  # how many of them follow-up holds, where times are rounded
LATENCIES = {
    "weibull": lambda rng, n: rng.weibull(rng.uniform(0.6, 3), n),
    "lognormal": lambda rng, n: rng.lognormal(0, rng.uniform(0.4, 1.8), n),
    "loglogistic": lambda rng, n: np.exp(rng.logistic(0, rng.uniform(0.3, 0.9), n)),
    "gamma": lambda rng, n: rng.gamma(rng.uniform(0.5, 5), 1, n),
    "gompertz": lambda rng, n: np.log1p(rng.uniform(1, 30) * rng.exponential(1, n)),
    "two humps": lambda rng, n: rng.lognormal(np.where(rng.random(n) < 0.5, 0, 1.8), 0.35),
}


def event_times(rng: np.random.Generator, eta: np.ndarray, cured: float, latency: str) -> np.ndarray:
    """From a mixture or a promotion-time model; with nobody cured, from accelerated failure times."""
    latencies = LATENCIES[latency](rng, len(eta) * 20).reshape(-1, 20)
    if cured == 0:
        return latencies[:, 0] * np.exp(-eta)
    if rng.random() < 0.5:
        causes = rng.random(len(eta)) < 1 / (1 + np.exp(-eta) * cured / (1 - cured))
    else:
        causes = rng.poisson(-np.log(cured) * np.exp(eta))
    return np.where(np.arange(20) < causes[:, None], latencies, np.inf).min(1)


def data_set(seed: int, index: int) -> tuple[str, pd.DataFrame]:
    """A description, and data with at least three events."""
    rng, rows = np.random.default_rng([seed, index]), SIZES[index % len(SIZES)]
    while True:
        cured, followed, units = (rng.choice(np.array(choices, object)) for choices in (CURED, FOLLOWED, TIME_UNITS))
        latency, age = rng.choice(list(LATENCIES)), rng.normal(60, 12, rows).round()
        group = rng.choice(["control", "treated"], rows).astype(object)
        group[: max(2, rows // 60)] = "unusual"
        eta = rng.normal(0, 0.4) * (age - 60) / 12 + rng.normal(0, 0.6) * (group == "treated")
        times = event_times(rng, eta, cured, latency)
        if np.isfinite(times).sum() < 3:
            continue
        end = np.quantile(times[np.isfinite(times)], followed) * (1.5 if followed > 0.99 else 1)
        censoring = end * rng.uniform(rng.choice([0.05, 0.6, 1.0]), 1, rows)
        seen, event = np.minimum(times, censoring), times <= censoring
        seen = np.ceil(seen / end * units) if units else seen * 10 ** rng.uniform(-1, 3)
        if event.sum() >= 3:
            text = f"{rows} rows, {event.sum()} events, {latency}, {cured:.0%} cured, {followed:.0%} followed"
            text += f", {units} units" if units else ""
            return text, pd.DataFrame({"time": seen, "event": event, "age": age, "group": group})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--against")
    arguments, records = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for index in range(len(SIZES)):  # so that the times leave compilation out
        MODEL.fit(data_set(arguments.seed, index)[1], draws=10, progress=False)
    for index in range(arguments.count):
        text, data = data_set(arguments.seed, index)
        start = time.perf_counter()
        fit = MODEL.fit(data, seed=index, progress=False)
        seconds = time.perf_counter() - start
        records.append({"rows": len(data), "seconds": seconds, "converged": fit.converged})
        line = f"{index:3} {seconds:5.1f} s  {fit.info['sampler']}, stride {fit.info['stride']}: {text}"
        if arguments.against:
            ours, other = (
                fit.summary(),
                MODEL.fit(data, seed=index + 10**6, sampler=arguments.against, progress=False).summary(),
            )
            gap = ((ours["mean"] - other["mean"]).abs() / np.hypot(ours["mcse"], other["mcse"])).max()
            line += f"; means differ by up to {gap:.1f} standard errors"
        print(line, *fit.problems[:1], flush=True)
    table = pd.DataFrame(records)
    print(
        table.groupby("rows").agg(
            converged=("converged", "mean"), median=("seconds", "median"), worst=("seconds", "max")
        )
    )
    print(f"{table['converged'].sum()} of {len(table)} converged; the worst time is {table['seconds'].max():.0f} s")
    return int(table["converged"].mean() < 0.99)


if __name__ == "__main__":
    sys.exit(main())
