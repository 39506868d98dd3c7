"""Time the jobs that a GPU is for, on whatever device JAX has. It needs no ArviZ and no outside data.

    python scripts/gpu_speed.py [JOB]…        # on an H100 they take some 8 minutes in all
    python scripts/gpu_speed.py --shrink 100  # with a hundredth of the data sets and rows, as on a CPU

Each time is that of a whole call, from the data frame to the diagnostics. The first call compiles; the next is warm.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import cases
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxcure as jc
from jaxcure.diagnostics import diagnose, smallest_ess

ESS = 1000  # for each fit of a batch
STUDY = cases.study_model(gamma_sd=1)
PROCESSES = 8
NUTS_DATA_SETS, NUTS_STEPS = 32, 200  # side by side; and the steps of warm-up, and then as many draws


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def warm(what: str, work: Callable[[], Any], runs: int = 1) -> tuple[Any, float]:
    """The last result, and the median seconds of so many runs after the first."""
    _, first = timed(work)
    results, seconds = zip(*(timed(work) for _ in range(runs)), strict=True)
    print(f"{what}: {np.median(seconds):.2f} s, and {first:.1f} s the first time", flush=True)
    return results[-1], float(np.median(seconds))


def study_sets(count: int, shrink: int) -> list[Any]:
    return [cases.study_data(seed + 1, max(1000 // shrink, 60)) for seed in range(max(count // shrink, 2))]


def batch(shrink: int) -> None:
    """The reference study. The rate counts converged fits, and is scaled down for each that falls short of the ESS."""
    sets = study_sets(2000, shrink)
    fits, seconds = warm(f"{len(sets):,} cure fits", lambda: jc.fit_many(STUDY, sets, draws=600, progress=False))
    ess = fits.summary()[["ess_bulk", "ess_tail"]].min(axis=1).groupby("dataset").min()
    rate = np.sum(fits.converged * np.minimum(ess / ESS, 1)) / seconds
    print(f"  {fits.converged.sum()} converged, with a median ESS of {ess.median():.0f}")
    print(f"  {rate:.1f} fits a second to an ESS of {ESS:,}")


def nuts(shrink: int) -> None:
    """The peer of `batch`: NumPyro's NUTS with 4 vectorised chains, and all its data sets under one vmap.

    Only its compiled loop is timed. The draws' part of that, taken as half, is scaled to the median ESS.
    """
    from peers import density  # which turns on float64

    sets, steps = study_sets(NUTS_DATA_SETS, shrink), max(NUTS_STEPS // shrink, 10)

    def run(key: jax.Array, data: dict[str, jax.Array]) -> jax.Array:
        design = jnp.column_stack([jnp.ones_like(data["x"]), data["x"]])
        log_density, _, start = density("batch", data | {"x": design, "gamma_sd": 1})
        kernel = NUTS(potential_fn=lambda p: -log_density(p), dense_mass=True, max_tree_depth=7)
        mcmc = MCMC(
            kernel, num_warmup=steps, num_samples=steps, num_chains=4, chain_method="vectorized", progress_bar=False
        )
        mcmc.run(key, init_params=jnp.tile(start, (4, 1)))
        return mcmc.get_samples(group_by_chain=True)

    stacked = {name: np.stack([data[name].to_numpy(float) for data in sets]) for name in ("time", "event", "x")}
    keys = jax.random.split(jax.random.key(0), len(sets))
    program, compiling = timed(lambda: jax.jit(jax.vmap(run)).lower(keys, stacked).compile())
    draws, seconds = timed(lambda: np.asarray(program(keys, stacked)))
    ess = np.median([smallest_ess(diagnose(own)) for own in draws])
    print(f"NUTS on {len(sets)}: {seconds:.1f} s for a median ESS of {ess:.0f}, and {compiling:.1f} s to compile")
    print(f"  {len(sets) / (seconds / 2 * (1 + max(ESS / ess, 1))):.3f} fits a second to an ESS of {ESS:,}")


def coverage(shrink: int, client: Any = None) -> None:
    model, count = jc.GLM("y ~ x", "binomial", priors={"beta": dist.Normal(0, 1)}), max(10_000 // shrink, 2)
    study, _ = warm(
        f"a coverage study of {count:,} logistic regressions of 100 rows",
        lambda: jc.coverage(model, {"x": np.linspace(-2, 2, 100)}, replicates=count, progress=False, client=client),
    )
    print(f"  {study.converged.sum()} converged, with coverages of {study.summary()['coverage'].round(4).tolist()}")


def coverage_on_processes(shrink: int) -> None:
    """The same, with the host's part shared by processes that all use the one card. It needs Dask."""
    from dask.distributed import Client

    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or the first worker would take the card's memory
    with Client(
        n_workers=(count := max(PROCESSES // shrink, 1)), threads_per_worker=1, dashboard_address=None
    ) as client:
        print(f"on {count} processes:", end=" ")
        coverage(shrink, client)


def melanoma(_: int) -> None:
    model, data = cases.model_of("melanoma"), cases.data_of("melanoma")
    warm("the default model on melanoma", lambda: model.fit(data, progress=False), runs=5)


def million(shrink: int) -> None:
    data = cases.study_data(1, 10**6 // shrink)
    fit, _ = warm(f"the reference study of {len(data):,} rows", lambda: STUDY.fit(data, progress=False))
    errors = (fit.summary()["mean"] - np.hstack(list(cases.TRUTH.values()))) / fit.summary()["sd"]
    print(f"  converged: {fit.converged}, at most {errors.abs().max():.1f} standard deviations from the truth")


def restricted_mean(shrink: int) -> None:
    fit, new = STUDY.fit(study_sets(1, shrink)[0], progress=False), {"x": np.linspace(-2, 2, 10_000 // shrink)}
    warm(f"a restricted mean over {len(new['x']):,} rows", lambda: fit.restricted_mean(new, 2, average=True), runs=3)


JOBS = {job.__name__: job for job in (batch, coverage, melanoma, million, restricted_mean, nuts, coverage_on_processes)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("jobs", nargs="*", help=", ".join(JOBS))
    parser.add_argument("--shrink", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"there is no job {unknown.pop()!r}")
    for category in (jc.DataWarning, jc.ConvergenceWarning):  # the lines say what converged
        warnings.simplefilter("ignore", category)
    print(f"JAX {jax.__version__} on {jax.local_device_count()} × {jax.local_devices()[0].device_kind}")
    for name in arguments.jobs or JOBS:
        JOBS[name](arguments.shrink)


if __name__ == "__main__":
    main()
