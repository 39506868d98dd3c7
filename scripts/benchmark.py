"""Time to a smallest ESS of 4,000, bulk and tail, for jaxcure and three NUTS peers. Run it on an idle machine.

    python scripts/benchmark.py [CASE ...] [--seeds 3] [--peers numpyro ...] [--plot FILE]

Every run is a fresh process with no compilation cache, but for "again": our second process, which finds the
first one's programs on disk. docs/performance.md gives the method.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import cases
import numpy as np
import pandas as pd

import jaxcure as jc

ESS, BATCH, BATCH_ESS = 4000, 200, 1000
# Each case's title, and a peer's warm-up and draws a chain. Its sampling time is scaled to the ESS wanted.
CASES = {
    "study": ("cure, the reference study", 500, 1200),
    "melanoma": ("cure, melanoma, default model", 500, 2000),
    "study-own": ("the reference study, NUTS on our log-density", 300, 1200),
    "compoisson": ("COM-Poisson regression", 500, 1000),
    "compoisson-100": ("the same, NUTS with only 100 terms", 500, 1500),
    "logistic": ("logistic regression, 11 collinear coefficients", 1000, 1000),
    "logistic-scaled": ("the same, standardised for NUTS", 500, 2000),
    "nested": ("nested Poisson mixed model", 400, 1200),
    "batch": (f"{BATCH} cure fits, ESS {BATCH_ESS:,} each", 300, 600),
}
# Each peer's script and its first argument.
JAX_PEERS = [name + precision for name in ("numpyro", "blackjax", "nutpie") for precision in ("", "-float32")]
MOST_GAP = 4.5  # joint Monte Carlo errors between a peer's means and ours
PEERS = {name: ("peers.py", name) for name in JAX_PEERS} | {
    "nutpie-numba": ("native_peer.py", "low-rank"),
    "nutpie-numba-diagonal": ("native_peer.py", "diagonal"),
}
NUMBA_CASES = {
    "nutpie-numba": ("study", "melanoma", "logistic", "logistic-scaled"),
    "nutpie-numba-diagonal": ("nested",),
}


def smallest_ess(fit: Any) -> float:
    return float(fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None))


def ours(case: str, seed: int, data: pd.DataFrame) -> dict[str, Any]:
    """A cold fit, then warm ones with the draws that the last says are needed, until one reaches the ESS."""
    model, draws, seconds = cases.model_of(case), 1000, []
    model.fit(data, draws=draws, seed=seed, progress=False)
    end = time.time()
    while True:
        start = time.perf_counter()
        fit = model.fit(data, draws=draws, seed=seed, progress=False)
        seconds.append(time.perf_counter() - start)
        if (ess := smallest_ess(fit)) >= ESS:
            table = fit.summary()[["mean", "mcse"]].to_dict("list")
            return {"warm": seconds[-1], "end": end + seconds[-1] - seconds[0], "converged": fit.converged, **table}
        draws = int(draws * min(1.08 * ESS / ess, 2.5))


def ours_in_a_batch(seed: int, sets: list[pd.DataFrame]) -> dict[str, Any]:
    """The time is scaled up if the median fit falls short of the ESS."""
    model = cases.study_model(1.0)
    jc.fit_many(model, sets[:32], draws=50, progress=False)  # enough to go side by side, as all will
    start = time.perf_counter()
    batch = jc.fit_many(model, sets, draws=500, seed=seed, progress=False)
    seconds, end = time.perf_counter() - start, time.time()
    extra = seconds * max(BATCH_ESS / np.median([smallest_ess(fit) for fit in batch]) - 1, 0)
    table = batch[seed].summary()[["mean", "mcse"]].to_dict("list")
    return {"warm": seconds + extra, "end": end + extra, "converged": bool(batch.converged.mean() >= 0.98), **table}


def arrays(case: str, seed: int) -> dict[str, Any]:
    """The same data and priors, for a peer."""
    data = cases.study_data(seed + 1) if case == "batch" else cases.data_of(case)

    def design(*columns: Any) -> np.ndarray:
        return np.column_stack([np.ones(len(data)), *columns])

    if case == "melanoma":
        from scipy.linalg import block_diag

        priors = cases.model_of(case).fit(data, draws=500, progress=False).priors
        scalars, root = [priors["gamma"], priors["alpha"], priors["sigma"].base_dist], priors["beta"].scale_tril
        moments = {
            "prior_mean": np.hstack([priors["beta"].loc, *(law.loc for law in scalars)]),
            "prior_covariance": block_diag(root @ root.T, *(law.scale**2 for law in scalars)),
        }
        return {
            "x": design(data["ulcer"], np.log(data["thickness"])),
            "time": data["years"],
            "event": data["event"],
            **moments,
        }
    if case.startswith("compoisson"):
        return {"x": design(data["bidprem"], data["whtknght"]), "z": design(data["size"]), "y": data["numbids"]}
    if case.startswith("logistic"):
        return {"x": design(data.drop(columns="y")), "y": data["y"]}
    return {**data, "x": design(data["x"]), "gamma_sd": 1 if case == "batch" else 10}


def child(*words: Any, programs: str = "") -> dict[str, Any]:
    """A fresh process's result, with "cold": the seconds from its start to the end of its sampling.

    Its caches are empty, unless `programs` names a folder for ours.
    """
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    with tempfile.TemporaryDirectory() as cache:
        environment |= {
            "PYTENSOR_FLAGS": f"base_compiledir={cache}",
            "NUMBA_CACHE_DIR": cache,
            "JAXCURE_CACHE": programs or cache,
        }
        command, start = [sys.executable, "-W", "ignore", *map(str, words)], time.time()
        done = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=environment)
    result = json.loads(done.stdout.splitlines()[-1])
    return result | {"cold": result["end"] - start}


def theirs(peer: str, case: str, variant: str, seed: int, own: dict[str, Any]) -> dict[str, Any]:
    """A peer's times, and how many joint Monte Carlo errors its means lie from ours at most."""
    import arviz
    import xarray

    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "data.npz", **arrays(case, seed), warmup=CASES[case][1], draws=CASES[case][2])
        run = child(Path(__file__).with_name(PEERS[peer][0]), PEERS[peer][1], variant, seed, folder)
        draws = xarray.Dataset({"p": (("chain", "draw", "element"), np.load(Path(folder) / "draws.npy"))})
    ess = min(float(arviz.ess(draws)["p"].min()), float(arviz.ess(draws, method="tail", prob=(0.05, 0.95))["p"].min()))
    fits, wanted = (BATCH, BATCH_ESS) if case == "batch" else (1, ESS)
    warm = fits * (run["warmup"] + run["sampling"] * wanted / ess)
    gaps = np.abs(draws["p"].mean(["chain", "draw"]) - own["mean"]) / np.hypot(
        arviz.mcse(draws)["p"].values, own["mcse"]
    )
    cold = run["cold"] - run["warmup"] - run["sampling"] + warm
    return {"warm": warm, "cold": cold, "ess": ess, "diverged": run["diverged"], "gap": float(gaps.max())}


def contenders(case: str, peers: list[str]) -> list[tuple[str, str]]:
    """Each peer with each form of the case. Unless named, a Numba peer runs only where it can come first."""
    peers = peers or [peer for peer in PEERS if case in NUMBA_CASES.get(peer, CASES)]
    variants = [case, "nested-centred"] if case == "nested" else [case]
    return [(peer, v) for peer in peers for v in variants if not (peer in NUMBA_CASES and case == "study-own")]


def compare(case: str, seeds: int, peers: list[str]) -> dict[str, Any]:
    """Medians over the seeds. The contenders take turns, so a slow spell of the machine falls on all alike."""
    own, runs = [], []
    data = [cases.study_data(i + 1) for i in range(BATCH)] if case == "batch" else cases.data_of(case)
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder:
            pd.to_pickle(data, path := Path(folder) / "data.pickle")
            first, second = (child(__file__, "--one", case, seed, path, programs=folder) for _ in range(2))
            own.append(first | {"again": second["cold"]})
        runs.append({"sampler": "jaxcure", **{k: own[-1][k] for k in ("warm", "cold")}})
        for peer, variant in contenders(case, peers):
            try:
                found = theirs(peer, case, variant, seed, own[-1])
            except subprocess.CalledProcessError:
                if "float32" not in peer:
                    raise
                found = {"gap": np.nan}  # so it counts as wrong
            runs.append({"sampler": peer + variant.removeprefix(case), **found})
    table = pd.DataFrame(runs).sort_values("sampler", kind="stable")
    print(f"\n{CASES[case][0]}\n{table.round(2).to_string(index=False, na_rep='')}", file=sys.stderr, flush=True)
    is_wrong = ~(table["gap"] < MOST_GAP) & table["sampler"].str.contains("float32")
    table = table[~table["sampler"].isin(table["sampler"][is_wrong])]  # float32 counts only where it stays right
    medians = table.groupby("sampler")[["warm", "cold"]].median()
    rivals, gap = medians.drop("jaxcure"), table["gap"].median()
    row: dict[str, Any] = {"case": CASES[case][0], "right": all(run["converged"] for run in own) and gap < MOST_GAP}
    for kind in ("warm", "cold"):
        row |= {
            f"{kind} ours": medians[kind]["jaxcure"],
            f"{kind} peer": rivals[kind].min(),
            f"{kind} by": rivals[kind].idxmin(),
        }
        row[f"{kind} ratio"] = row[f"{kind} peer"] / row[f"{kind} ours"]
    again = float(np.median([run["again"] for run in own]))
    return row | {"again ours": again, "again ratio": row["cold peer"] / again}


def draw_rates() -> pd.DataFrame:
    """Millions of draws a second, each with its own parameters, over a grid; the last column is JAX's Poisson."""
    import jax

    own = jax.jit(lambda key, mu, nu: jc.distributions.COMPoisson(mu, nu).sample(key))
    poisson, seconds = jax.jit(lambda key, mu, _: jax.random.poisson(key, mu)), {}
    columns = {f"nu = {nu:g}": (own, nu) for nu in (0.01, 0.2, 1.0, 5.0, 50.0)} | {"poisson": (poisson, 1.0)}
    with jax.enable_x64(True):
        for seed in range(15):  # the cells take turns, so a slow spell of the machine falls on all alike
            for mu in (1e-6, 0.5, 3.0, 30.0, 1e3, 1e6):
                for name, (draw, nu) in columns.items():
                    arguments = jax.block_until_ready(
                        [jax.random.key(seed), *(jax.numpy.full(100_000, v) for v in (mu, nu))]
                    )
                    start = time.perf_counter()
                    draw(*arguments).block_until_ready()
                    seconds.setdefault(name, {}).setdefault(f"mu = {mu:g}", []).append(time.perf_counter() - start)
    return 0.1 / pd.DataFrame(seconds).map(np.median)


def plot(table: pd.DataFrame, path: str) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
    for ax, kind in zip(axes, ("warm", "cold"), strict=True):
        ax.hlines(table["case"], table[f"{kind} ours"], table[f"{kind} peer"], color="#bbbbbb")
        ax.plot(table[f"{kind} ours"], table["case"], "o", color="#0072B2", label="jaxcure")
        ax.plot(table[f"{kind} peer"], table["case"], "s", color="#D55E00", label="fastest peer")
        ax.set(xscale="log", xlabel=f"Seconds, {kind}")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)} and draws; by default all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peers", nargs="+", default=[], choices=list(PEERS))
    parser.add_argument("--plot")
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.one:
        case, seed, data = arguments.one[0], int(arguments.one[1]), pd.read_pickle(arguments.one[2])
        print(json.dumps(ours_in_a_batch(seed, data) if case == "batch" else ours(case, seed, data)))
        return
    chosen = arguments.cases or ["draws", *CASES]
    if "draws" in chosen:
        print(f"Millions of COM-Poisson draws a second\n{draw_rates().round(1)}\n", flush=True)
    table = pd.DataFrame([compare(case, arguments.seeds, arguments.peers) for case in chosen if case != "draws"])
    if len(table):
        print(table.round(2).to_string(index=False))
    if arguments.plot:
        plot(table, arguments.plot)


if __name__ == "__main__":
    main()
