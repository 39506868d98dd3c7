"""Check that whatever device JAX has gives the posteriors and predictions that are stored from a CPU.

    python scripts/gpu.py                         # every check. It needs no ArviZ and no outside data.
    python scripts/gpu.py spline exchange         # those whose names hold one of these words
    python scripts/gpu.py --precision float32
    python scripts/gpu.py --store                 # on a CPU, write gpu_reference.json anew from long runs

The exit status is 1 if a check fails. `gpu_speed.py` has the timings.
"""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import cases
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import jaxcure as jc
from jaxcure.api import record_of
from jaxcure.diagnostics import Mixing, diagnose, flatten

REFERENCE = Path(__file__).with_name("gpu_reference.json")
LEVELS = np.array([0.1, 0.5, 0.9])  # of the stored quantiles
MOST_ERRORS = 4.5  # Monte Carlo errors between a posterior and the stored one
MELANOMA = "Surv(years, event) ~ ulcer + log(thickness)"


def bids_by_weeks(weeks: np.ndarray, numbids: np.ndarray) -> None:
    rate, power = numpyro.sample("rate", dist.Gamma(2, 1)), numpyro.sample("power", dist.Normal())
    numpyro.sample("numbids", dist.Poisson(rate * weeks**power), obs=numbids)


def study_rows() -> pd.DataFrame:
    """Data like the reference study's, drawn by NumPy alone so that every device has the same."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    causes = rng.poisson(np.exp(1 + 0.2 * x))
    cdf = 1 - rng.random(300) ** (1 / np.maximum(causes, 1))  # at the earliest of so many latencies
    times = np.where(causes > 0, np.exp(((-np.log(cdf)) ** -0.3 - 1) / 0.3), np.inf)
    ends = cases.censoring(rng, 300)
    return pd.DataFrame({"x": x, "time": np.minimum(times, ends), "event": times < ends})


# Each posterior's model and data.
BIDS, PATIENTS = jc.datasets.load("bids"), jc.datasets.load("melanoma")
MODELS: dict[str, tuple[Any, pd.DataFrame]] = {
    "Poisson regression": (jc.GLM("numbids ~ bidprem + whtknght", "poisson"), BIDS),
    "a NumPyro model": (jc.Model.from_numpyro(bids_by_weeks), BIDS),
    "the default cure model": (jc.CureModel(MELANOMA), PATIENTS),
    "the reference study": (cases.study_model(gamma_sd=0.3), study_rows()),
    "a Weibull mixture cure model": (jc.CureModel(MELANOMA, "bernoulli", "weibull"), PATIENTS),
    "a spline promotion-time model": (jc.CureModel(MELANOMA, "poisson", "spline"), PATIENTS),
    "a negative binomial gamma cure model": (jc.CureModel(MELANOMA, "negbin", "gamma"), PATIENTS),
    "a frailty cure model": (jc.CureModel(f"{MELANOMA} + (1 | year)", "poisson", "weibull"), PATIENTS),
    "COM-Poisson regression": (cases.model_of("compoisson"), BIDS),
    "a mixed model": (jc.GLM("ulcer ~ log(thickness) + (1 | year)", "binomial"), PATIENTS),
}
# Besides each by the default sampler, these ways to the same posteriors.
OTHER_WAYS = [
    ("Poisson regression", "iwls"),
    ("Poisson regression", "random_walk"),
    ("a Weibull mixture cure model", "nuts"),
    ("a mixed model", "iwls"),
    ("the default cure model", "population"),
    ("the reference study", "exchange"),
    ("the default cure model", "a batch"),
    ("a mixed model", "a batch"),
    ("a NumPyro model", "a batch"),
]
CHECKS = {f"{name}, by {way}": (name, way) for name, way in [*((name, "auto") for name in MODELS), *OTHER_WAYS]}


def fit_of(name: str, way: str = "auto", **options: Any) -> Any:
    model, data = MODELS[name]
    if way == "a batch":  # the last of three, which begin with two others
        return jc.fit_many(model, [data[::2], data[1::2], data], batch_size=3, progress=False, **options)[2]
    return model.fit(data, sampler=way, progress=False, **options)


def draws_of(name: str, fit: Any) -> pd.DataFrame:
    """A row for each draw, and a column for each line of the summary and for a few predictions of the first row."""
    record, (model, data) = record_of(fit), MODELS[name]
    labels = record.problem.elements(record.draws)
    draws = pd.DataFrame(flatten(record.draws).reshape(-1, len(labels)), columns=labels)[fit.summary().index]
    if isinstance(model, jc.CureModel):
        draws["cure fraction"] = np.ravel(fit.cure_fraction(data[:1], draws=True))
        for what in ("survival", "hazard", "restricted_mean"):
            draws[what] = np.ravel(getattr(fit, what)(data[:1], 1, draws=True))
    elif isinstance(model, jc.GLM):
        draws["mean"] = np.ravel(fit.predict(data[:1], draws=True))
    return draws


def ess_of(draws: pd.DataFrame) -> pd.Series:
    """The smaller of the bulk and the tail ESS, of four chains."""
    return pd.Series(Mixing.of(diagnose(draws.to_numpy().reshape(4, -1, draws.shape[1]))).ess, draws.columns)


def store() -> None:
    if jax.default_backend() != "cpu":
        sys.exit("The reference must come from a CPU. Set JAX_PLATFORMS=cpu.")
    lines = []
    for name in MODELS:
        if not (fit := fit_of(name, draws=25_000, seed=1)).converged:
            sys.exit(f"{name} did not converge, so nothing is stored")
        ess = ess_of(draws := draws_of(name, fit))
        stored = {
            label: {"quantiles": [float(f"{q:.6g}") for q in np.quantile(own, LEVELS)], "ess": round(ess[label])}
            for label, own in draws.items()
        }
        lines.append(f"{json.dumps(name)}: {json.dumps(stored)}")
        print(f"{name}: smallest ESS {ess.min():,.0f}", flush=True)
    REFERENCE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def largest_gap(draws: pd.DataFrame, reference: dict[str, Any]) -> float:
    """How far the share of draws under a stored quantile lies from its level, in Monte Carlo errors of both runs."""
    ess, gaps = ess_of(draws), []
    for label, stored in reference.items():
        shares = np.array([np.mean(draws[label] <= quantile) for quantile in stored["quantiles"]])
        gaps.append(np.abs(shares - LEVELS) / np.sqrt(LEVELS * (1 - LEVELS) * (1 / ess[label] + 1 / stored["ess"])))
    return float(np.max(gaps))


def passes(check: str, precision: str) -> bool:
    (name, way), start = CHECKS[check], time.perf_counter()
    fit = fit_of(name, way, precision=precision)
    gap = largest_gap(draws_of(name, fit), json.loads(REFERENCE.read_text())[name])
    verdict = "FAILED to converge" if not fit.converged else "agrees" if gap < MOST_ERRORS else "FAILED"
    seconds = time.perf_counter() - start
    print(f"{check}: {verdict}, at most {gap:.1f} Monte Carlo errors from the CPU's ({seconds:.0f} s)", flush=True)
    return verdict == "agrees"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--precision", default="float64", choices=["float64", "float32"])
    parser.add_argument("--store", action="store_true")
    arguments = parser.parse_args()
    for category in (jc.DataWarning, jc.ConvergenceWarning):  # the lines say what converged
        warnings.simplefilter("ignore", category)
    print(f"JAX {jax.__version__} on {jax.local_device_count()} × {jax.local_devices()[0].device_kind}")
    if arguments.store:
        return store()
    if not (checks := [check for check in CHECKS if any(word in check for word in arguments.words or [""])]):
        parser.error(f"no check has such a name. They are: {'; '.join(CHECKS)}")
    passed = [passes(check, arguments.precision) for check in checks]
    print(f"{sum(passed)} of {len(passed)} posteriors agree in {arguments.precision}")
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
