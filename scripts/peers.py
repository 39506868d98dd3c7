"""One run of a peer's NUTS on a case, as a competent user would write it. `benchmark.py` starts this.

    python scripts/peers.py PEER CASE SEED FOLDER

A PEER that ends in -float32 runs in that precision.
Each has a chain on each core and a dense metric (for nutpie, its low-rank one). FOLDER holds the case's arrays.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp

jax.config.update("jax_enable_x64", True)
CORES = len(os.sched_getaffinity(0))
J = np.arange(100.0)
Density = tuple[Callable[[Any], Any], Callable[[Any], Any], np.ndarray]  # log-density, the parameters, a start


def terms(eta: Any, delta: Any, j: np.ndarray = J) -> Any:
    """The logs of the COM-Poisson's first terms, for each row."""
    return jnp.exp(-delta)[..., None] * (j * eta[:, None] - gammaln(j + 1))


def cure(data: Any, eta: Any, delta: Any, alpha: Any, sigma: Any, xi: Any) -> Any:
    """The COM-Poisson log-GEV log-likelihood."""
    base, event = 1 + xi * (jnp.log(data["time"]) - alpha) / sigma, data["event"] > 0
    inside = base > 0
    log_t = -jnp.log(jnp.where(inside, base, 1)) / xi
    log_s = jnp.where(inside, jnp.log(-jnp.expm1(-jnp.exp(log_t))), jnp.where(xi > 0, 0, -700))
    log_f = jnp.where(inside, (1 + xi) * log_t - jnp.exp(log_t) - jnp.log(sigma), -jnp.inf)
    weights = jnp.where(event[:, None], np.where(J > 0, np.log(np.maximum(J, 1)), -np.inf), 0)
    plain = terms(eta, delta)
    tilted = logsumexp(plain + weights + (J - event[:, None]) * log_s[:, None], 1)
    return jnp.sum(tilted - logsumexp(plain, 1) + jnp.where(event, log_f, 0))


def density(case: str, data: Any) -> Density:
    """The case's posterior on the real line."""
    x = data["x"]
    if case in ("study", "batch"):
        scales = np.array([10, 10, data["gamma_sd"], data["gamma_sd"]])

        def study(p: Any) -> Any:
            xi = jnp.tanh(p[4])
            return (
                cure(data, x @ p[:2], x @ p[2:4], 0, 1, xi) - jnp.sum((p[:4] / scales) ** 2) / 2 + jnp.log1p(-(xi**2))
            )

        return study, lambda p: p.at[4].set(jnp.tanh(p[4])), np.array([0.5, 0, 0.5, 0, 0.1])
    if case == "melanoma":
        precision = np.linalg.inv(data["prior_covariance"])

        def melanoma(p: Any) -> Any:
            xi, gap = jnp.tanh(p[6]), p[:6] - data["prior_mean"]
            return (
                cure(data, x @ p[:3], p[3], p[4], jnp.exp(p[5]), xi) - gap @ precision @ gap / 2 + jnp.log1p(-(xi**2))
            )

        return (
            melanoma,
            lambda p: p.at[5].set(jnp.exp(p[5])).at[6].set(jnp.tanh(p[6])),
            np.array([-1, 0, 0, 0, 1.5, 0.3, -0.1]),
        )
    y = data["y"]
    if case.startswith("compoisson"):
        j = J if case == "compoisson-100" else np.arange(400.0)  # 100 terms cut the largest firms' series short

        def counts(p: Any) -> Any:
            eta, delta = x @ p[:3], data["z"] @ p[3:]
            return (
                jnp.sum(jnp.exp(-delta) * (y * eta - gammaln(y + 1)) - logsumexp(terms(eta, delta, j), 1)) - p @ p / 50
            )

        return counts, lambda p: p, np.zeros(5)
    if case.startswith("logistic"):
        basis = np.eye(11)
        if case == "logistic-scaled":
            basis[1:, 1:], basis[0, 1:] = np.diag(1 / x[:, 1:].std(0)), -x[:, 1:].mean(0) / x[:, 1:].std(0)
        design = x @ basis

        def logistic(p: Any) -> Any:
            return jnp.sum(y * (design @ p) - jax.nn.softplus(design @ p)) - jnp.sum((basis @ p) ** 2) / 2000

        return logistic, lambda p: basis @ p, np.zeros(11)

    def effects(p: Any) -> tuple[Any, Any]:
        """The groups are centred. The rows are not, or in "nested-centred" are centred on the whole predictor."""
        rows = p[8:] * jnp.exp(p[3]) if case == "nested" else p[8:] - p[1] * x[:, 1] - p[4:8][data["group"]]
        return p[4:8] - p[0], rows

    def nested(p: Any) -> Any:
        groups, rows = effects(p)
        eta, precisions = x @ p[:2] + groups[data["group"]] + rows, jnp.exp(-2 * p[2:4])
        prior = jnp.sum(2 * jnp.log(precisions) - np.array([1, 0.1]) * precisions) - p[:2] @ p[:2] / 20
        prior -= (groups @ groups * precisions[0] + rows @ rows * precisions[1]) / 2 + 4 * p[2]
        return jnp.sum(y * eta - jnp.exp(eta)) + prior - len(y) * p[3] * (case != "nested")

    return nested, lambda p: jnp.concatenate([p[:2], jnp.exp(p[2:4]), *effects(p)]), np.zeros(8 + len(y))


def own_density(data: Any) -> Density:
    """The reference study through jaxcure's own likelihood and coordinates."""
    from cases import study_model

    rows = {"time": data["time"], "event": data["event"], "x": data["x"][:, 1]}
    own = study_model().log_density(rows, precision="float64" if jax.config.jax_enable_x64 else "float32")
    start = np.concatenate([np.ravel(part) for part in own.initial_position.values()])
    return own, lambda p: jnp.hstack([own.constrain(p)[name] for name in ("beta", "gamma", "xi")]), start


def in_threads(warm_up: Any, draw: Any, starts: np.ndarray, seed: int) -> tuple[np.ndarray, float, float, int]:
    """Compile both phases, then time each on all cores."""
    keys = jax.random.split(jax.random.key(seed), (2, CORES))
    first = jax.jit(warm_up).lower(keys[0, 0], starts[0]).compile()
    second = jax.jit(draw).lower(keys[1, 0], first.out_info).compile()
    with ThreadPoolExecutor(CORES) as pool:
        clock = [time.perf_counter()]
        states = list(pool.map(lambda i: jax.block_until_ready(first(keys[0, i], starts[i])), range(CORES)))
        clock.append(time.perf_counter())
        draws, diverged = zip(
            *pool.map(lambda i: jax.block_until_ready(second(keys[1, i], states[i])), range(CORES)), strict=True
        )
    return np.stack(draws), clock[1] - clock[0], time.perf_counter() - clock[1], int(np.sum(diverged))


def run_numpyro(log_density: Any, starts: np.ndarray, seed: int, warmup: int, draws: int) -> tuple:
    from numpyro.infer.hmc import hmc

    begin, step = hmc(lambda p: -log_density(p), algo="NUTS")

    def walk(state: Any, count: int) -> Any:
        return jax.lax.scan(lambda s, _: (s := step(s), (s.z, s.diverging)), state, length=count)

    def warm_up(key: Any, start: Any) -> Any:
        return walk(begin(start, warmup, dense_mass=len(start) < 50, rng_key=key), warmup)[0]

    return in_threads(warm_up, lambda _, state: walk(state, draws)[1], starts, seed)


def run_blackjax(log_density: Any, starts: np.ndarray, seed: int, warmup: int, draws: int) -> tuple:
    import blackjax

    def warm_up(key: Any, start: Any) -> Any:
        adaptation = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=len(start) >= 50)
        return adaptation.run(key, start, warmup)[0]

    def draw(key: Any, tuned: Any) -> Any:
        def step(state: Any, key: Any) -> Any:
            state, info = blackjax.nuts(log_density, **tuned[1]).step(key, state)
            return state, (state.position, info.is_divergent)

        return jax.lax.scan(step, tuned[0], jax.random.split(key, draws))[1]

    return in_threads(warm_up, draw, starts, seed)


def run_nutpie(log_density: Any, starts: np.ndarray, seed: int, warmup: int, draws: int) -> tuple:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    jax.config.update("jax_cpu_enable_async_dispatch", False)
    compiled, rng = (
        jax.jit(lambda p: jnp.append(*jax.value_and_grad(log_density)(p))).lower(starts[0]).compile(),
        np.random.default_rng(seed),
    )

    def evaluate(p: np.ndarray) -> tuple[float, np.ndarray]:
        both = np.array(compiled(p), float)
        return float(both[0]), both[1:]

    size = starts.shape[1]
    model = from_pyfunc(
        size, lambda: evaluate, lambda *_: lambda p: {"p": p.copy()}, [np.dtype(float)], [(size,)], ["p"],
        make_initial_point_fn=lambda _: starts[rng.integers(CORES)].copy(),
    )  # fmt: skip
    start = time.perf_counter()
    options = {"chains": CORES, "cores": CORES, "progress_bar": False, "low_rank_modified_mass_matrix": True}
    trace = nutpie.sample(model, draws=draws, tune=warmup, seed=seed, **options)
    # It gives no time for each phase, so the whole is split by their numbers of gradients.
    steps = np.array([float(group["n_steps"].sum()) for group in (trace.warmup_sample_stats, trace.sample_stats)])
    seconds = (time.perf_counter() - start) * steps / steps.sum()
    return trace.posterior["p"].to_numpy(), *seconds, int(trace.sample_stats["diverging"].sum())


def main(peer: str, case: str, seed: str, folder: str) -> None:
    """Leave the draws in the folder, and print the times."""
    jax.config.update("jax_enable_x64", not peer.endswith("-float32"))
    data = dict(np.load(Path(folder) / "data.npz"))
    log_density, constrain, start = own_density(data) if case == "study-own" else density(case, data)
    spread = 1e-4 if case == "logistic" else 0.05
    starts = start + np.random.default_rng(int(seed)).uniform(-spread, spread, (CORES, len(start)))
    runner = {"numpyro": run_numpyro, "blackjax": run_blackjax, "nutpie": run_nutpie}[peer.removesuffix("-float32")]
    draws, warm_up, sampling, diverged = runner(log_density, starts, int(seed), int(data["warmup"]), int(data["draws"]))
    end = time.time()
    np.save(Path(folder) / "draws.npy", jax.jit(jax.vmap(jax.vmap(constrain)))(draws))
    print(json.dumps({"warmup": warm_up, "sampling": sampling, "diverged": diverged, "end": end}))


if __name__ == "__main__":
    main(*sys.argv[1:])
