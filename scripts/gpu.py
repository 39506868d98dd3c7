"""Check and time jaxcure on whatever device JAX has, in under 8 minutes. It needs no ArviZ and no outside data.

    python scripts/gpu.py            # check the posteriors against those stored from a CPU, and then time
    python scripts/gpu.py --small    # two checks and tiny timings, as the tests run it
    python scripts/gpu.py --store    # on a CPU, write gpu_reference.json anew from long runs

The exit status is 1 if a check fails, and 2 if the time runs out.
"""

import argparse
import json
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cases
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import peers
from numpyro.infer import MCMC, NUTS

import jaxcure as jc
from jaxcure.api import record_of
from jaxcure.diagnostics import diagnose_each, flatten, smallest_ess

REFERENCE = Path(__file__).with_name("gpu_reference.json")
LEVELS = np.array([0.1, 0.5, 0.9])  # of the stored quantiles
MOST_ERRORS = 4.5  # Monte Carlo errors between a posterior and the stored one
MOST_SECONDS = 470
ESS = 1000  # for each fit, to which NUTS's time is scaled
MELANOMA = "Surv(years, event) ~ ulcer + log(thickness)"


class Sizes(NamedTuple):
    rows: int
    data_sets: int  # in a batch, and in a study
    nuts_data_sets: int  # side by side
    nuts_steps: int  # of warm-up, and then as many draws


SMALL, ON_CPU, ON_ACCELERATOR = Sizes(60, 2, 2, 10), Sizes(300, 20, 2, 500), Sizes(300, 40, 40, 250)


def bids_by_weeks(weeks: np.ndarray, numbids: np.ndarray) -> None:
    rate, power = numpyro.sample("rate", dist.Gamma(2, 1)), numpyro.sample("power", dist.Normal())
    numpyro.sample("numbids", dist.Poisson(rate * weeks**power), obs=numbids)


# Each check's model, and the name of its bundled data.
CHECKS: dict[str, tuple[Any, str]] = {
    "Poisson regression": (jc.GLM("numbids ~ bidprem + whtknght", "poisson"), "bids"),
    "a NumPyro model": (jc.Model.from_numpyro(bids_by_weeks), "bids"),
    "the default cure model": (jc.CureModel(MELANOMA), "melanoma"),
    "a Weibull mixture cure model": (jc.CureModel(MELANOMA, "bernoulli", "weibull"), "melanoma"),
    "a spline promotion-time model": (jc.CureModel(MELANOMA, "poisson", "spline"), "melanoma"),
    "COM-Poisson regression": (cases.model_of("compoisson"), "bids"),
    "a mixed model": (jc.GLM("ulcer ~ log(thickness) + (1 | year)", "binomial"), "melanoma"),
}
_START = time.perf_counter()


def say(line: str) -> None:
    print(f"[{time.perf_counter() - _START:3.0f} s] {line}", flush=True)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def fit_of(check: str, **options: int) -> Any:
    model, data = CHECKS[check]
    return model.fit(jc.datasets.load(data), progress=False, **options)


def draws_of(fit: Any) -> pd.DataFrame:
    """A row for each draw, and a column for each line of the summary."""
    record = record_of(fit)
    labels = record.problem.elements(record.draws)
    return pd.DataFrame(flatten(record.draws).reshape(-1, len(labels)), columns=labels)[fit.summary().index]


def ess_of(fit: Any) -> pd.Series:
    return fit.summary()[["ess_bulk", "ess_tail"]].min(axis=1)


def store() -> None:
    if jax.default_backend() != "cpu":
        sys.exit("The reference must come from a CPU. Set JAX_PLATFORMS=cpu.")
    reference = {}
    for check in CHECKS:
        if not (fit := fit_of(check, draws=25_000, seed=1)).converged:
            sys.exit(f"{check} did not converge, so nothing is stored")
        draws, ess = draws_of(fit), ess_of(fit)
        reference[check] = {
            name: {"quantiles": [float(f"{q:.6g}") for q in np.quantile(draws[name], LEVELS)], "ess": round(ess[name])}
            for name in draws
        }
        say(f"{check}: smallest ESS {ess.min():,.0f}")
    lines = [f"{json.dumps(check)}: {json.dumps(parameters)}" for check, parameters in reference.items()]
    REFERENCE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def largest_gap(fit: Any, reference: dict[str, Any]) -> float:
    """How far the share of draws under a stored quantile lies from its level, in Monte Carlo errors of both runs."""
    draws, ess, gaps = draws_of(fit), ess_of(fit), []
    for name, stored in reference.items():
        shares = np.array([np.mean(draws[name] <= quantile) for quantile in stored["quantiles"]])
        gaps.append(np.abs(shares - LEVELS) / np.sqrt(LEVELS * (1 - LEVELS) * (1 / ess[name] + 1 / stored["ess"])))
    return float(np.max(gaps))


def passes(check: str) -> bool:
    fit, seconds = timed(lambda: fit_of(check))
    gap = largest_gap(fit, json.loads(REFERENCE.read_text())[check])
    verdict = "FAILED to converge" if not fit.converged else "agrees" if gap < MOST_ERRORS else "FAILED"
    say(f"{check}: {verdict}, at most {gap:.1f} Monte Carlo errors from the CPU's ({seconds:.1f} s)")
    return verdict == "agrees"


def first_and_warm(what: str, work: Callable[[], Any]) -> tuple[Any, float]:
    """The second run's result and its seconds."""
    _, first = timed(work)
    result, warm = timed(work)
    say(f"{what}: {warm:.2f} s, and {first:.1f} s the first time")
    return result, warm


def nuts_seconds(data_sets: list[pd.DataFrame], steps: int) -> float:
    """Warm seconds for each fit, of NumPyro's NUTS with 4 vectorised chains, and all the data sets under one vmap.

    The draws' part of the time, taken as half of it, is scaled to the ESS.
    """

    def run(key: jax.Array, data: dict[str, jax.Array]) -> jax.Array:
        design = jnp.column_stack([jnp.ones_like(data["x"]), data["x"]])
        log_density, _, start = peers.density("batch", data | {"x": design, "gamma_sd": 1})
        kernel = NUTS(potential_fn=lambda p: -log_density(p), dense_mass=True, max_tree_depth=7)
        mcmc = MCMC(
            kernel, num_warmup=steps, num_samples=steps, num_chains=4, chain_method="vectorized", progress_bar=False
        )
        mcmc.run(key, init_params=jnp.tile(start, (4, 1)))
        return mcmc.get_samples(group_by_chain=True)

    stacked = {name: np.stack([data[name].to_numpy(float) for data in data_sets]) for name in ("time", "event", "x")}
    keys = jax.random.split(jax.random.key(0), len(data_sets))
    program, compiling = timed(lambda: jax.jit(jax.vmap(run)).lower(keys, stacked).compile())
    draws, seconds = timed(lambda: np.asarray(program(keys, stacked)))
    ess = np.median([smallest_ess(diagnose_each({"p": own})["p"]) for own in draws])
    say(f"NUTS on {len(data_sets)}: {seconds:.1f} s for an ESS of {ess:.0f} each, and {compiling:.1f} s to compile")
    return seconds / 2 * (1 + max(ESS / ess, 1)) / len(data_sets)


def time_all(sizes: Sizes) -> None:
    """On the reference study. Our time is that of each whole call, scaled up if it falls short of the ESS."""
    model = cases.study_model(gamma_sd=1)
    sets, count = [cases.study_data(seed + 1, sizes.rows) for seed in range(sizes.data_sets)], sizes.data_sets
    fit, alone = first_and_warm(f"one fit of {sizes.rows} rows", lambda: model.fit(sets[0], progress=False))
    first_and_warm("its restricted mean, averaged over the rows", lambda: fit.restricted_mean(times=1, average=True))
    batch, together = first_and_warm(f"a batch of {count}", lambda: jc.fit_many(model, sets, progress=False))
    options = {"truth": cases.TRUTH, "censoring": cases.censoring, "replicates": count, "progress": False}
    study, studied = timed(lambda: jc.coverage(model, sets[0][["x"]], **options))
    say(f"a coverage study of {count}: {studied:.2f} s, after the batch has compiled")
    say(f"converged: {batch.converged.sum()} of the batch, and {study.converged.sum()} of the study")

    def compare(what: str, seconds: float, ess: float, theirs: float) -> None:
        ours = seconds * max(ESS / ess, 1)
        say(f"{what}, to an ESS of {ESS:,}: {ours:.3f} s a fit; NUTS {theirs:.3f} s, {theirs / ours:.1f} times ours")

    compare("one fit", alone, ess_of(fit).min(), nuts_seconds(sets[:1], sizes.nuts_steps))
    theirs = nuts_seconds(sets[: sizes.nuts_data_sets], sizes.nuts_steps)
    compare("a batch", together / count, np.median([ess_of(own).min() for own in batch]), theirs)
    compare("a study", studied / count, study.replicates["ess"].groupby("replicate").min().median(), theirs)


def give_up() -> None:
    """A compiled program cannot be interrupted, so this ends the process."""
    say("out of time, so the rest was not run")
    os._exit(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--store", action="store_true")
    arguments = parser.parse_args()
    for category in (jc.DataWarning, jc.ConvergenceWarning):  # the lines say what converged
        warnings.simplefilter("ignore", category)
    say(f"JAX {jax.__version__} on {jax.local_device_count()} × {jax.local_devices()[0].device_kind}")
    if arguments.store:
        return store()
    (alarm := threading.Timer(MOST_SECONDS, give_up)).daemon = True
    alarm.start()
    passed = [passes(check) for check in list(CHECKS)[: 2 if arguments.small else None]]
    time_all(SMALL if arguments.small else ON_CPU if jax.default_backend() == "cpu" else ON_ACCELERATOR)
    say(f"{sum(passed)} of {len(passed)} posteriors agree")
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
