"""The tuned sampler: fit a proposal to the posterior, freeze it, and run Metropolis-Hastings with it."""

from typing import Any

import jax
import numpy as np

from ._adaptation import LONGEST_STRIDE, Adaptation, seed_mixture
from ._climb import Climber, by_gradient
from ._diagnostics import MAX_R_HAT, MIN_ESS, diagnose_each, pareto_k
from ._engine import Pipeline
from ._newton import by_differences
from ._peaks import Peak
from ._runner import Run, Settings
from ._sweeps import SWEEP, Chain, Swept, capacity, evaluate, random_moves, sweep_call
from ._target import Target

_ROUND, _MOST_ROUNDS, _ATTEMPTS = 960, 16, 3
_MOST_RATIOS, _REUSED = 400_000, 32_000
_MOST_DIFFERENCED = 150_000  # of d^2 times the rows


def cheapest_climber(target: Target, d: int, precision: str) -> Climber:
    """Differences cost d^2 / 2 values a step and need double precision; a gradient costs seconds to compile."""
    small = d**2 * max(target.row_count, 200) <= _MOST_DIFFERENCED
    return by_differences if small and precision == "float64" else by_gradient


def _adapt(
    target: Target, pool: Adaptation, rng: np.random.Generator, settings: Settings, simple: bool
) -> Pipeline[int]:
    """Rounds of importance sampling, while they are likely to save more than they cost. Returns the stride."""
    wanted = max(settings.chains * settings.draws * settings.thin, 4000)
    for done in range(1, _MOST_ROUNDS + 1):
        x = pool.proposal.sample(rng, _ROUND * min(1 + pool.spent // (3 * _ROUND), 4))
        pool.add(x, (yield from evaluate(target, x, rng, ("warm-up", done - 1, _MOST_ROUNDS))))
        stride = pool.stride()
        if stride <= 2 and simple and settings.warmup is None:
            break
        pool.improve(rng)
        if settings.warmup is not None:
            if pool.spent >= settings.warmup * settings.chains:
                break
        elif done >= (2 if simple else 3) and (stride <= 2 or pool.spent >= 0.4 * wanted * stride):
            break
    return max(pool.stride(), (stride + 1) // 2)


def _states(swept: Swept, places: np.ndarray, before: Any) -> Any:
    """The stored values and the log-density after the transitions at `places`, given those `before` the first."""
    taken = np.maximum.accumulate(np.where(swept.accepted, np.arange(swept.accepted.shape[1]), -1), 1)[:, places]

    def pick(new: np.ndarray, old: Any = np.nan) -> np.ndarray:
        return np.where(np.expand_dims(taken < 0, tuple(range(2, new.ndim))), old, new[np.c_[: len(new)], taken])

    return jax.tree.map(pick, (swept.values, swept.log_p), *[before] * (before is not None))


def _sample(
    target: Target, pool: Adaptation, rng: np.random.Generator, settings: Settings, stride: int
) -> Pipeline[tuple[Run, np.ndarray, np.ndarray, np.ndarray]]:
    """Frozen chains. Also returns some proposed points with their log-densities, and the importance ratios."""
    chains, every, proposal = settings.chains, stride * settings.thin, pool.proposal
    spread = pool.weights() ** 0.5  # flattened, so that the starts are wider than the posterior
    starts = pool.x[rng.choice(len(spread), chains, p=spread / spread.sum())]
    d, evaluator = starts.shape[1], proposal.evaluator()
    chain, burn = Chain.nowhere(chains, d + target.noise_size), SWEEP * (1 + stride)
    total = burn + settings.draws * every
    most = min(max(2**22 // (target.row_count * SWEEP), 4), capacity(d + target.noise_size))
    kept, rates, seen, left = [], [], [], np.empty((chains, 0), bool)
    undefined, recorded, state = 0, 0, None
    for first in range(0, total, most * SWEEP):
        size = min(most * SWEEP, total - first)
        moves, thresholds = random_moves(target, proposal, rng, chains, -(-size // SWEEP))
        if state is None:
            moves[:, 0, 0, :d] = starts
        call = sweep_call(target, evaluator, chain, moves, thresholds)
        chain, swept = yield call._replace(progress=("sampling", max(first - burn, 0) // every, settings.draws))
        steps = np.arange(first, first + size) - burn
        places = np.flatnonzero((steps >= 0) & (steps % every == every - 1))
        kept.append(_states(swept, places, state))
        state = _states(swept, np.array([size - 1]), state)
        left = np.concatenate([left, swept.accepted[:, :size][:, steps >= 0]], 1)
        whole, left = np.split(left, [left.shape[1] // every * every], 1)
        rates.append(whole.reshape(chains, len(places), every).mean(2))
        log_p, log_q = (a.reshape(chains, -1, SWEEP)[:, : moves.shape[1], 1:].ravel() for a in swept[:2])
        undefined += int(np.isnan(log_p).sum())
        log_p = np.where(log_p < np.inf, log_p, -np.inf)
        if recorded < _MOST_RATIOS:
            seen.append((moves[:, :, 1:, :d].reshape(-1, d), log_p, log_p - log_q))
            recorded += len(log_p)
    draws, log_p = jax.tree.map(lambda *parts: np.concatenate(parts, 1), *kept)
    stats = {"lp": log_p, "acceptance_rate": np.concatenate(rates, 1)}
    report = {
        "sampler": "independence",
        "warmup": pool.spent // chains + burn,
        "stride": stride,
        "nan_proposals": undefined,
    }
    x, log_p, ratios = map(np.concatenate, zip(*seen, strict=True))
    return Run(draws, stats, report), x, log_p, ratios


def tuned(
    target: Target,
    peaks: list[Peak],
    rng: np.random.Generator,
    settings: Settings,
    simple: bool,
    climber: Climber,
    strict: bool = False,
) -> Pipeline[Run | None]:
    """Draws, or None if no good proposal is found. `simple` says that the target has one smooth mode.

    A run that shows the proposal to be poor becomes part of the warm-up, and a new one starts. If the last is poor
    too, it is returned with its problems, unless `strict` says that the caller has another sampler to turn to.
    """
    pool = Adaptation((yield from seed_mixture(target, peaks, simple, climber)), simple)
    stride = yield from _adapt(target, pool, rng, settings, simple)
    if stride > LONGEST_STRIDE and (strict or len(peaks) == 1):
        return None
    size = settings.chains * settings.draws
    for attempt in range(_ATTEMPTS):
        run, x, log_p, ratios = yield from _sample(target, pool, rng, settings, min(stride, LONGEST_STRIDE))
        table, shape = diagnose_each(run.draws), pareto_k(ratios)
        weights = np.exp(ratios - ratios.max())
        # A few ratios a little above a flat rest also give a large k, but hold no mass that could be missed.
        heaviest = 1 / weights.sum() * (shape > 0.7 and len(weights) > 20 * weights.sum())
        run.report.update(
            attempts=attempt + 1,
            pareto_k=shape,
            efficiency=float(weights.mean() ** 2 / (weights**2).mean()),
            problems=[],
        )
        if heaviest > 0.01:
            run.report["problems"].append(
                f"The proposal misses a tail or a second region of the posterior (Pareto k = {shape:.2f}). "
                "Tighten the priors, above all that of gamma if the model has it, or simplify the model."
            )
        judged = size >= 4 * MIN_ESS and settings.draws >= 400
        every = np.vstack(list(table.values()))
        slow = judged and not (every[:, 1:3].min() > 0.27 * size and every[:, 3].max() <= MAX_R_HAT)
        if not (heaviest > 0.005 or slow) or attempt == _ATTEMPTS - 1:
            break
        pool.add(x[-_REUSED:], log_p[-_REUSED:])
        pool.improve(rng)
        stride = max(pool.stride(), int(stride * (1.25 + attempt / 2)) + 1)
    return None if strict and (heaviest > 0.005 or slow) else run._replace(tables=table)
