"""The tuned sampler: fit a proposal to the posterior, freeze it, and run Metropolis-Hastings with it."""

import jax
import numpy as np

from ._adaptation import LANES, LONGEST_STRIDE, Adaptation, evaluate, seed_mixture
from ._diagnostics import MAX_R_HAT, MIN_ESS, diagnose, flatten, pareto_k
from ._engine import Pipeline
from ._peaks import Peak, Target
from ._runner import Run, Settings
from ._sweeps import CAPACITY, SWEEP, Chain, random_moves, sweep_call

_ROUND, _MOST_ROUNDS, _ATTEMPTS = 16 * LANES * (SWEEP - 1), 16, 3
_MOST_RATIOS, _REUSED = 400_000, 32_000


def _adapt(
    target: Target, pool: Adaptation, rng: np.random.Generator, settings: Settings, simple: bool
) -> Pipeline[int]:
    """Rounds of importance sampling, while they are likely to save more than they cost. Returns the stride."""
    wanted = max(settings.chains * settings.draws * settings.thin, 4000)
    for done in range(1, _MOST_ROUNDS + 1):
        x = pool.proposal.sample(rng, _ROUND * min(1 + pool.spent // (3 * _ROUND), 4))
        pool.add(x, (yield from evaluate(target, x, ("warm-up", done - 1, _MOST_ROUNDS))))
        stride = pool.stride()
        if stride <= 2 and simple and settings.warmup is None:
            break
        yield from pool.improve(rng)
        if settings.warmup is not None:
            if pool.spent >= settings.warmup * settings.chains:
                break
        elif done >= (2 if simple else 3) and (stride <= 2 or pool.spent >= 0.4 * wanted * stride):
            break
    return max(pool.stride(), (stride + 1) // 2)


def _sample(
    target: Target, pool: Adaptation, rng: np.random.Generator, settings: Settings, stride: int
) -> Pipeline[tuple[Run, np.ndarray, np.ndarray, np.ndarray]]:
    """Frozen chains. Also returns some proposed points with their log-densities, and the importance ratios."""
    chains, every, proposal = settings.chains, stride * settings.thin, pool.proposal
    spread = pool.weights() ** 0.5  # flattened, so that the starts are wider than the posterior
    rows = rng.choice(len(spread), chains, p=spread / spread.sum())
    chain = Chain(pool.x[rows], pool.log_p[rows], proposal.log_density(pool.x[rows]))
    burn = SWEEP * (1 + stride)
    total, most = burn + settings.draws * every, int(np.clip(2**22 // (target.row_count * SWEEP), 4, CAPACITY))
    kept, rates, seen, left = [], [], [], np.empty((chains, 0), bool)
    undefined, recorded = 0, 0
    for first in range(0, total, most * SWEEP):
        size = min(most * SWEEP, total - first)
        moves, thresholds = random_moves(proposal, rng, chains, -(-size // SWEEP))
        call = sweep_call(target, proposal, chain, moves, thresholds)
        chain, swept = yield call._replace(progress=("sampling", max(first - burn, 0) // every, settings.draws))
        steps = np.arange(first, first + size) - burn
        places = np.flatnonzero((steps >= 0) & (steps % every == every - 1))
        kept.append(jax.tree.map(lambda a, places=places: a[:, places], (swept.kept, swept.log_p)))
        left = np.concatenate([left, swept.accepted[:, :size][:, steps >= 0]], 1)
        whole, left = np.split(left, [left.shape[1] // every * every], 1)
        rates.append(whole.reshape(chains, len(places), every).mean(2))
        log_p, log_q = (a.reshape(chains, -1, SWEEP)[:, : moves.shape[1], 1:].ravel() for a in swept[:2])
        undefined += int(np.isnan(log_p).sum())
        log_p = np.where(log_p < np.inf, log_p, -np.inf)
        if recorded < _MOST_RATIOS:
            seen.append((moves[:, :, 1:].reshape(len(log_p), -1), log_p, log_p - log_q))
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
    target: Target, peaks: list[Peak], rng: np.random.Generator, settings: Settings, simple: bool
) -> Pipeline[Run | None]:
    """Draws, or None if no good proposal is found. `simple` says that the target has one smooth mode.

    A run that shows the proposal to be poor becomes part of the warm-up, and a new one starts.
    """
    pool = Adaptation((yield from seed_mixture(target, peaks, simple)), simple)
    stride = yield from _adapt(target, pool, rng, settings, simple)
    if stride > LONGEST_STRIDE and len(peaks) == 1:
        return None
    size = settings.chains * settings.draws
    for attempt in range(_ATTEMPTS):
        run, x, log_p, ratios = yield from _sample(target, pool, rng, settings, min(stride, LONGEST_STRIDE))
        table, shape = diagnose(flatten(run.draws)), pareto_k(ratios)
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
        slow = judged and not (table[:, 1:3].min() > 0.27 * size and table[:, 3].max() <= MAX_R_HAT)
        if not (heaviest > 0.005 or slow) or attempt == _ATTEMPTS - 1:
            break
        pool.add(x[-_REUSED:], log_p[-_REUSED:])
        yield from pool.improve(rng)
        stride = max(pool.stride(), int(stride * (1.25 + attempt / 2)) + 1)
    return run._replace(table=table)
