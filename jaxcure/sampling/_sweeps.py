"""The tuned sampler's transitions. A sweep is one random-walk step and then 15 independence steps.

All 16 points are known before the sweep starts, so their densities come from one batched call. Each step is an
ordinary Metropolis-Hastings step, and so leaves the posterior invariant.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._engine import Call
from ._mixture import Evaluator, Mixture
from ._peaks import Target

SWEEP, CAPACITY = 16, 64


class Chain(NamedTuple):
    """A point, with the log-densities of the target and of the proposal there."""

    x: Any
    log_p: Any
    log_q: Any


class Swept(NamedTuple):
    """For each transition: the proposal's log-densities, whether it was taken, and the state after it."""

    proposed_p: Any
    proposed_q: Any
    accepted: Any
    log_p: Any
    kept: Any


@jax.custom_batching.custom_vmap
def _longest(count: Array) -> Array:
    """Under vmap, the largest count. A loop with one bound for all lanes need not mask its buffers."""
    return count


_longest.def_vmap(lambda _, __, count: (_longest(count.max(0)), False))


def sweeps(shared: tuple[Target, Evaluator], lane: tuple[Chain, Array, Array, Array]) -> tuple[Chain, Swept]:
    """Up to `CAPACITY` sweeps. `moves` holds each one's step and then its points; a threshold of inf never accepts."""
    (target, proposal), (chain, moves, thresholds, count) = shared, lane

    def densities(points: Array) -> Array:
        if target.batch == 1:
            return lax.map(target.log_density, points)
        return lax.map(jax.vmap(target.log_density), points.reshape(-1, target.batch, points.shape[1])).ravel()

    def sweep(i: Array, carry: tuple[Chain, Swept]) -> tuple[Chain, Swept]:
        chain, record = carry
        points = moves[i].at[0].add(chain.x)
        new = Chain(points, densities(points), proposal.log_density(points))
        weights = jnp.where(new.log_p < jnp.inf, new.log_p - new.log_q, -jnp.inf)
        walks = (new.log_p[0] < jnp.inf) & (thresholds[i, 0] < new.log_p[0] - chain.log_p)
        held = jnp.where(walks, weights[0], chain.log_p - chain.log_q)

        def step(held: Array, offer: tuple[Array, Array]) -> tuple[Array, Array]:
            taken = offer[1] < offer[0] - held
            return jnp.where(taken, offer[0], held), taken

        accepted = jnp.append(walks, lax.scan(step, held, (weights[1:], thresholds[i, 1:]))[1])
        steps = np.arange(1, SWEEP + 1, dtype=np.int32)
        places = (np.tril(np.tile(steps, (SWEEP, 1))) * accepted).max(1)
        states = jax.tree.map(lambda old, fresh: jnp.concatenate([old[None], fresh])[places], chain, new)
        entry = Swept(new.log_p, new.log_q, accepted, states.log_p, states.x)
        return jax.tree.map(lambda a: a[-1], states), jax.tree.map(lambda a, b: a.at[i].set(b), record, entry)

    blank = jnp.zeros_like(thresholds)
    chain, record = lax.fori_loop(0, _longest(count), sweep, (chain, Swept(blank, blank, blank > 0, blank, 0 * moves)))
    record = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), record)
    return chain, record._replace(kept=jax.vmap(target.constrain)(record.kept))


def sweep_call(target: Target, proposal: Mixture, chains: Chain, moves: np.ndarray, thresholds: np.ndarray) -> Call:
    """The call for `moves` of shape (chain, sweep, SWEEP, d) and their log-uniform `thresholds`."""
    lanes, count = moves.shape[:2]
    full_moves, full_thresholds = (
        np.zeros((lanes, CAPACITY, *moves.shape[2:])),
        np.full((lanes, CAPACITY, SWEEP), np.inf),
    )
    full_moves[:, :count], full_thresholds[:, :count] = moves, thresholds
    return Call(sweeps, (target, proposal.evaluator()), (chains, full_moves, full_thresholds, np.full(lanes, count)))


def random_moves(proposal: Mixture, rng: np.random.Generator, lanes: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`moves` and `thresholds` for `count` sweeps. A local step has a random component's shape, at a random scale."""
    d = proposal.means.shape[1]
    moves = np.empty((lanes * count, SWEEP, d))
    moves[:, 1:] = proposal.sample(rng, lanes * count * (SWEEP - 1)).reshape(-1, SWEEP - 1, d)
    scales = np.exp(rng.uniform(-1.2, 0.2, (lanes * count, 1))) * 2.4 / np.sqrt(d)
    moves[:, 0] = scales * proposal.sample(rng, lanes * count, centred=True)
    return moves.reshape(lanes, count, SWEEP, d), -rng.standard_exponential((lanes, count, SWEEP))
