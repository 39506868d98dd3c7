"""Step 3: chains under the frozen proposal."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ...numerics import HostValues
from ...runtime import Pipeline
from .. import Run, Settings, Target
from ._adaptation import Adaptation
from ._sweeps import SWEEP, Chain, Swept, random_moves, sweep_call, sweeps_at_once

_MOST_RATIOS = 400_000  # more would tell no more of their tail


class Proposed(NamedTuple):
    """A run's independence proposals, accepted or not."""

    x: np.ndarray
    log_p: np.ndarray
    log_ratios: np.ndarray  # of the posterior over the proposal


class _Held(NamedTuple):
    """Where the chains are at some steps, with (chain, step) on the first axes."""

    values: HostValues
    log_p: np.ndarray


def _held_at(swept: Swept, steps: np.ndarray, before: _Held | None) -> _Held:
    """After each of these steps: the last point accepted, or if there is none, the one held `before` them all."""
    last_accepted = np.maximum.accumulate(np.where(swept.accepted, np.arange(swept.accepted.shape[1]), -1), 1)[:, steps]
    chains = np.arange(len(last_accepted))[:, None]

    def pick(new: np.ndarray, old: np.ndarray | float = np.nan) -> np.ndarray:
        unmoved = np.expand_dims(last_accepted < 0, tuple(range(2, new.ndim)))
        return np.where(unmoved, old, new[chains, last_accepted])

    proposed = _Held(swept.values, swept.log_p)
    return jax.tree.map(pick, proposed) if before is None else jax.tree.map(pick, proposed, before)


def _independence_steps(values: np.ndarray, sweeps: int) -> np.ndarray:
    """From (chain, step), without each sweep's random walk and the sweeps that only filled the buffer."""
    return values.reshape(len(values), -1, SWEEP)[:, :sweeps, 1:].ravel()


def run_frozen(
    target: Target, pool: Adaptation, rng: np.random.Generator, settings: Settings, stride: int
) -> Pipeline[tuple[Run, Proposed]]:
    """Draws, and what was proposed on the way."""
    chains, every, proposal = settings.chains, stride * settings.thin, pool.proposal
    flattened = pool.weights() ** 0.5  # so that the starts are wider than the posterior
    starts = pool.x[rng.choice(len(flattened), chains, p=flattened / flattened.sum())]
    d, evaluator = starts.shape[1], proposal.evaluator()
    chain, burn_in = Chain.nowhere(chains, d + target.noise_size), SWEEP * (1 + stride)
    total, most = burn_in + settings.draws * every, SWEEP * sweeps_at_once(target, d + target.noise_size)
    kept, accepted, proposed = [], [], []
    undefined, recorded, held = 0, 0, None
    for first in range(0, total, most):
        size = min(most, total - first)
        sweep_count = math.ceil(size / SWEEP)
        moves, thresholds = random_moves(target, proposal, rng, chains, sweep_count)
        if held is None:
            moves[:, 0, 0, :d] = starts
        call = sweep_call(target, evaluator, chain, moves, thresholds)
        chain, swept = yield call._replace(progress=("sampling", max(first - burn_in, 0) // every, settings.draws))

        steps = np.arange(first, first + size) - burn_in
        kept.append(_held_at(swept, np.flatnonzero((steps >= 0) & (steps % every == every - 1)), held))
        held = _held_at(swept, np.array([size - 1]), held)
        accepted.append(swept.accepted[:, :size][:, steps >= 0])

        log_p, log_q = _independence_steps(swept.log_p, sweep_count), _independence_steps(swept.log_q, sweep_count)
        undefined += int(np.isnan(log_p).sum())
        log_p = np.where(log_p < np.inf, log_p, -np.inf)
        if recorded < _MOST_RATIOS:
            proposed.append(Proposed(moves[:, :, 1:, :d].reshape(-1, d), log_p, log_p - log_q))
            recorded += len(log_p)
    draws = jax.tree.map(lambda *parts: np.concatenate(parts, 1), *kept)
    stats = {"lp": draws.log_p, "acceptance_rate": np.concatenate(accepted, 1).reshape(chains, -1, every).mean(2)}
    report = {
        "sampler": "independence",
        "warmup": pool.spent // chains + burn_in,
        "stride": stride,
        "nan_proposals": undefined,
    }
    return Run(draws.values, stats, report), Proposed(*map(np.concatenate, zip(*proposed, strict=True)))
