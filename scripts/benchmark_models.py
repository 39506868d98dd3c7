"""Warm seconds to an ESS of 2,000 for NumPyro models and for group effects, beside NumPyro's NUTS.

python scripts/benchmark_models.py FOLDER [CASE ...]

FOLDER holds posteriordb's data as posteriordb-NAME.json, under the key "data"; sleep.csv, which is lme4's sleepstudy;
and centres.csv, with the columns time, event, treated and centre. NUTS gets the best of its settings for each case.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro import sample
from numpyro.distributions import constraints
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model

import jaxcure as jc
from jaxcure.diagnostics import diagnose_each, smallest_ess

ESS, SEEDS, CHAINS = 2000, (1, 2, 3), 2  # NUTS has a chain on each core, so that it pays for few warm-ups
SETTINGS = [(False, 200), (True, 200), (True, 500)]  # whether its metric is dense, and its steps of warm-up
Data = dict[str, np.ndarray]


def schools(d: Data) -> None:
    mean, spread = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(d["y"])):
        effect = numpyro.deterministic("theta", mean + spread * sample("z", dist.Normal()))
        sample("y", dist.Normal(effect, d["sigma"]), obs=d["y"])


def regression(d: Data) -> None:
    slopes = sample("beta", dist.Normal(np.zeros(d["X"].shape[1]), 10))
    sample("y", dist.Normal(d["X"] @ slopes, sample("sigma", dist.HalfNormal(10))), obs=d["y"])


def autoregression(d: Data) -> None:
    lags = np.lib.stride_tricks.sliding_window_view(d["y"][:-1], 5)[:, ::-1]
    mean = sample("alpha", dist.Normal(0, 10)) + lags @ sample("beta", dist.Normal(np.zeros(5), 10))
    sample("y", dist.Normal(mean, sample("sigma", dist.HalfCauchy(2.5))), obs=d["y"][5:])


def mixture(d: Data) -> None:
    means = sample("mu", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
    numpyro.factor("mu prior", -jnp.sum(means**2) / 8)
    parts, share = (
        dist.Normal(means, sample("sigma", dist.HalfNormal(np.full(2, 2.0)))),
        sample("theta", dist.Beta(5, 5)),
    )
    sample("y", dist.MixtureSameFamily(dist.Categorical(jnp.stack([share, 1 - share])), parts), obs=d["y"])


def garch(d: Data) -> None:
    mean = sample("mu", dist.ImproperUniform(constraints.real, (), ()))
    floor, shock = (
        sample("alpha0", dist.ImproperUniform(constraints.positive, (), ())),
        sample("alpha1", dist.Beta(1, 2)),
    )
    memory = sample("beta1", dist.Uniform(0, 1 - shock))

    def step(variance: jax.Array, square: jax.Array) -> tuple[jax.Array, jax.Array]:
        return floor + shock * square + memory * variance, variance

    _, variances = jax.lax.scan(step, jnp.asarray(d["sigma1"] ** 2), (d["y"] - mean) ** 2)
    sample("y", dist.Normal(mean, jnp.sqrt(variances)), obs=d["y"])


CENTRES = {"beta": dist.Normal(0, 2), "alpha": dist.Normal(0, 2), "sigma": dist.LogNormal(0, 0.75)}
CENTRES["sd_centre"] = dist.HalfNormal(1)
SLEEP = {
    "beta": dist.Normal(np.array([250.0, 0]), 100),
    "sigma": dist.HalfNormal(100),
    "sd_Subject": dist.HalfNormal(100),
}


def centres(d: Data) -> None:
    p = {name: sample(name, law.expand([2]) if name == "beta" else law) for name, law in CENTRES.items()}
    groups = pd.factorize(d["centre"])[0]
    effects = numpyro.deterministic("u", p["sd_centre"] * sample("z", dist.Normal(np.zeros(groups.max() + 1))))
    eta, w = p["beta"][0] + p["beta"][1] * d["treated"] + effects[groups], (np.log(d["time"]) - p["alpha"]) / p["sigma"]
    log_hazard = eta + w - jnp.exp(w) - jnp.log(p["sigma"])
    numpyro.factor("y", d["event"] * log_hazard + jnp.exp(eta) * jnp.expm1(-jnp.exp(w)))


def sleep(d: Data) -> None:
    p = {name: sample(name, law.expand([2]) if name == "sd_Subject" else law) for name, law in SLEEP.items()}
    groups, root = pd.factorize(d["Subject"])[0], p["sd_Subject"][:, None] * sample("root", dist.LKJCholesky(2, 2.0))
    own = p["beta"] + numpyro.deterministic("u", sample("z", dist.Normal(np.zeros((groups.max() + 1, 2)))) @ root.T)
    sample("y", dist.Normal(own[groups, 0] + own[groups, 1] * d["Days"], p["sigma"]), obs=d["Reaction"])


OWN = {
    "eight-schools": schools,
    "sblrc": regression,
    "ark": autoregression,
    "low-dim-gauss-mix": mixture,
    "garch": garch,
}
BUILT_IN = {
    centres: lambda: jc.CureModel("Surv(time, event) ~ treated + (1 | centre)", "poisson", "weibull", priors=CENTRES),
    sleep: lambda: jc.GLM("Reaction ~ Days + (Days | Subject)", priors=SLEEP),
}


def nuts_seconds(model: Callable[[Data], None], data: Data, dense: bool, warmup: int, draws: int = 1500) -> float:
    """One compiled program for each chain's whole run, with its sampling time scaled to the ESS."""
    start, potential, constrain, _ = initialize_model(jax.random.key(0), model, model_args=(data,))
    begin, step = hmc(potential, algo="NUTS")

    def run(state: Any, length: int) -> tuple[Any, Any]:
        return jax.lax.scan(lambda s, _: (new := step(s), constrain(new.z)), state, length=length)

    warm = jax.pmap(lambda key: run(begin(start.z, warmup, dense_mass=dense, rng_key=key), warmup)[0])
    keep, seconds = jax.pmap(lambda state: run(state, draws)[1]), []
    for seed in (0, *SEEDS):
        first = time.perf_counter()
        state = jax.block_until_ready(warm(jax.random.split(jax.random.key(seed), CHAINS)))
        second = time.perf_counter()
        kept = jax.tree.map(np.asarray, keep(state))
        sampling = time.perf_counter() - second
        ess = smallest_ess(np.vstack(list(diagnose_each({k: v for k, v in kept.items() if k != "root"}).values())))
        seconds.append(second - first + sampling * ESS / ess)
    return float(np.median(seconds[1:]))


def our_seconds(model: Any, data: Any) -> tuple[float, str]:
    """A whole fit, from the data to the diagnostics, scaled up if it falls short of the ESS."""
    seconds = []
    for seed in (0, *SEEDS):
        start = time.perf_counter()
        fit = model.fit(data, seed=seed, progress=False)
        taken, ess = time.perf_counter() - start, fit.summary()[["ess_bulk", "ess_tail"]].min().min()
        seconds.append(taken * max(1, ESS / ess) if fit.converged else np.inf)
    return float(np.median(seconds[1:])), fit.info["sampler"]


def main(folder: Path, chosen: list[str]) -> None:
    ratios = {}
    for name, function in (OWN | {function.__name__: function for function in BUILT_IN}).items():
        if chosen and name not in chosen:
            continue
        if name in OWN:
            raw = json.loads((folder / f"posteriordb-{name}.json").read_text())["data"]
            data = {key: np.array(value, float) for key, value in raw.items()}
            ours, sampler = our_seconds(jc.Model.from_numpyro(function), {"d": data})
        else:
            data = {key: column.to_numpy() for key, column in pd.read_csv(folder / f"{name}.csv").items()}
            ours, sampler = our_seconds(BUILT_IN[function](), data)
        theirs = min(nuts_seconds(function, data, dense, warmup) for dense, warmup in SETTINGS)
        ratios[name] = theirs / ours
        print(f"{name:18} {ours:6.2f} s ({sampler}), NUTS {theirs:6.2f} s: {ratios[name]:.1f} times", flush=True)
    if own := [ratio for name, ratio in ratios.items() if name in OWN]:
        print(f"geometric mean over the NumPyro models: {np.exp(np.mean(np.log(own))):.1f} times")


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", CHAINS)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]), sys.argv[2:])
