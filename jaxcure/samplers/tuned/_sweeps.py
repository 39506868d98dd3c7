"""The tuned sampler's transitions. A sweep is one random-walk step and then 15 independence steps.

All 16 points are known before the sweep starts, so their densities come from one batched call. Each step is an
ordinary Metropolis-Hastings step, and so leaves the posterior invariant. The same program evaluates any given points,
so that a whole fit compiles the density once.
"""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics import HostValues, Numbers, largest_of_lanes
from ...runtime import Call, Pipeline
from .. import Target
from ._mixture import Evaluator, Mixture, defended, empty

SWEEP, LANES = 16, 4
_ROWS_TO_SHARE = 15_000  # fewer take less time than handing them to another thread
_ROWS_IN_A_CALL = 2**22
# A local step keeps this much of the noise, and adds what keeps it standard normal (Cotter and others 2013).
_PERSISTENCE = 0.9


class Chain(NamedTuple):
    """A point with its noise, and the log-densities of the target and of the proposal there."""

    x: Numbers
    log_p: Numbers
    log_q: Numbers

    @classmethod
    def nowhere(cls, lanes: int, width: int) -> "Chain":
        """Chains at the origin with zero density, so that their first step is to where they should start."""
        return cls(np.zeros((lanes, width)), np.full(lanes, -np.inf), np.zeros(lanes))


class Swept(NamedTuple):
    """For each transition's proposal: the log-densities, whether it was taken, and what is stored of it."""

    log_p: np.ndarray
    log_q: np.ndarray
    accepted: np.ndarray
    values: HostValues


def sweeps(shared: tuple[Target, Evaluator], lane: tuple[Chain, Array, Array, Array]) -> tuple[Chain, Swept]:
    """`count` sweeps. `moves` holds each one's step and then its points; a threshold of inf never accepts."""
    (target, proposal), (chain, moves, thresholds, count) = shared, lane
    d = moves.shape[-1] - target.noise_size
    carried = np.zeros(moves.shape[1:], moves.dtype)  # how much of the chain's point each proposal starts from
    carried[0, :d], carried[0, d:] = 1, _PERSISTENCE

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def sweep(i: Array, chain: Chain) -> tuple[Chain, Swept]:
        points = moves[i] + carried * chain.x
        log_p, values = target.visit(points[:, :d], points[:, d:])
        log_q = proposal.log_density(points[:, :d])
        ratios = jnp.where(log_p < jnp.inf, log_p - log_q, -jnp.inf)
        walks = (log_p[0] < jnp.inf) & (thresholds[i, 0] < log_p[0] - chain.log_p)

        def step(held: Array, offer: tuple[Array, Array]) -> tuple[Array, Array]:
            ratio, threshold = offer
            taken = threshold < ratio - held
            return jnp.where(taken, ratio, held), taken

        held = jnp.where(walks, ratios[0], chain.log_p - chain.log_q)
        accepted = jnp.append(walks, lax.scan(step, held, (ratios[1:], thresholds[i, 1:]))[1])
        last = jnp.where(accepted, np.arange(SWEEP, dtype=np.int32), -1).max()
        chain = jax.tree.map(lambda old, new: jnp.where(last < 0, old, new[last]), chain, Chain(points, log_p, log_q))
        return chain, Swept._make([log_p, log_q, accepted, values])

    def recorded(i: Array, carry: tuple[Chain, Swept]) -> tuple[Chain, Swept]:
        chain, record = carry
        chain, entry = sweep(i, chain)
        return chain, jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, i, 0), record, entry)

    first = jnp.zeros((), count.dtype)
    blank = jax.tree.map(lambda a: jnp.zeros((len(moves), *a.shape), a.dtype), sweep.eval_shape(first, chain)[1])
    chain, record = lax.fori_loop(first, largest_of_lanes(count), recorded, (chain, blank))
    return chain, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), record)


def cost_in_rows(target: Target) -> int:
    """What one density costs. The fixed part of it is worth about 200 rows."""
    return max(target.row_count, 200)


def capacity(width: int) -> int:
    """The most sweeps in one call, for points of this many numbers."""
    return min(max(2048 // width, 4), 64)


def sweeps_at_once(target: Target, width: int) -> int:
    """How many to ask of one call, so that it ends within a second or so and Ctrl-C is heard."""
    return min(max(_ROWS_IN_A_CALL // (target.row_count * SWEEP), 1), capacity(width))


def sweep_call(
    target: Target,
    proposal: Evaluator,
    chains: Chain,
    moves: np.ndarray,
    thresholds: np.ndarray | float,
    counts: np.ndarray | None = None,
) -> Call:
    """The call for `moves` of shape (chain, sweep, SWEEP, width) and their log-uniform `thresholds`."""
    lanes, count, _, width = moves.shape
    shape = (lanes, capacity(width), SWEEP)
    all_moves, all_thresholds = np.zeros((*shape, width)), np.full(shape, np.inf)
    all_moves[:, :count], all_thresholds[:, :count] = moves, thresholds
    counts = np.full(lanes, count) if counts is None else counts
    return Call(sweeps, (target, proposal), (chains, all_moves, all_thresholds, counts))


def with_noise(target: Target, x: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
    """The points, followed by random noise, or without `rng` by zeros."""
    shape = (*x.shape[:-1], target.noise_size)
    return np.concatenate([x, np.zeros(shape) if rng is None else rng.standard_normal(shape)], -1)


def random_moves(
    target: Target, proposal: Mixture, rng: np.random.Generator, lanes: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """`moves` and `thresholds` for `count` sweeps. A local step has a random component's shape, at a random scale."""
    d = proposal.means.shape[1]
    moves = np.empty((lanes * count, SWEEP, d))
    moves[:, 1:] = proposal.sample(rng, lanes * count * (SWEEP - 1)).reshape(-1, SWEEP - 1, d)
    scales = np.exp(rng.uniform(-1.2, 0.2, (lanes * count, 1))) * 2.4 / np.sqrt(d)
    moves[:, 0] = scales * proposal.sample(rng, lanes * count, centred=True)
    moves = with_noise(target, moves, rng)
    moves[:, 0, d:] *= np.sqrt(1 - _PERSISTENCE**2)
    return moves.reshape(lanes, count, SWEEP, -1), -rng.standard_exponential((lanes, count, SWEEP))


@cache
def _any_proposal(d: int) -> Evaluator:
    return defended(empty(d)._replace(weights=np.ones_like(empty(d).weights))).evaluator()


def _lanes_for(rows: int) -> int:
    if rows <= _ROWS_TO_SHARE:
        return 1
    return 2 if rows <= 16 * _ROWS_TO_SHARE else LANES


def visit(target: Target, points: np.ndarray, progress: tuple[str, int, int] | None = None) -> Pipeline[Swept]:
    """The record for each row of `points`, which hold their noise. Where a density is undefined, it is zero."""
    width, parts = points.shape[1], []
    most = LANES * sweeps_at_once(target, width) * SWEEP
    for part in np.split(points, range(most, len(points), most)):
        needed = math.ceil(len(part) / SWEEP)
        rows = needed * SWEEP * cost_in_rows(target)
        lanes = min(_lanes_for(rows) if needed <= capacity(width) else LANES, needed)
        counts = (needed + np.arange(lanes)[::-1]) // lanes
        # Sweeps are dealt to the lanes in turn.
        moves = np.resize(part, (counts[0], lanes, SWEEP, width)).swapaxes(0, 1)
        proposal, chains = _any_proposal(width - target.noise_size), Chain.nowhere(lanes, width)
        call = sweep_call(target, proposal, chains, moves, np.inf, counts)
        _, swept = yield call._replace(progress=progress, room=LANES)
        number, place = np.divmod(np.arange(len(part)), SWEEP)
        at = (number % lanes, number // lanes * SWEEP + place)
        parts.append(jax.tree.map(lambda a, at=at: a[at], swept))
    swept = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
    return swept._replace(log_p=np.where(swept.log_p < np.inf, swept.log_p.astype(float), -np.inf))


def evaluate(
    target: Target, x: np.ndarray, rng: np.random.Generator | None = None, progress: tuple[str, int, int] | None = None
) -> Pipeline[np.ndarray]:
    """The log-density at each point of x, of shape (..., d), with the noise of `with_noise`."""
    swept = yield from visit(target, with_noise(target, x.reshape(-1, x.shape[-1]), rng), progress)
    return swept.log_p.reshape(x.shape[:-1])
