"""One chain of the population sampler: an island of walkers that shares nothing with the other chains.

It lives in rounds. In each, every walker takes Metropolis-Hastings steps, and the points visited are stored.

1. Tempering, as in waste-free SMC (Dau and Chopin 2022). The target goes from a wide reference density to the
   posterior. After a round, its points are reweighted to the next temperature, the moves are fitted to them, and the
   walkers are drawn from them.
2. Settling. At the posterior, the moves are refitted until the walkers mix. That also measures the stride. Tempering
   can lose a narrow mode, so if several modes are known, the first round proposes from their normals.
3. Keeping. The moves are frozen, so the walkers are plain Markov chains, and their points are the draws.

Two moves take turns: an independence proposal from a fitted mixture, and a step along the difference of two stored
points (ter Braak and Vrugt 2008).
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ..distributions import TMixture
from ..kernels import decide, hastings
from ..numerics import Numbers, cholesky, choose, key_from, lower_inverse, open_uniforms
from ._evaluation import Densities

WALKERS, SLOTS = 32, 64  # a round stores SLOTS points of each walker
TEMPERING, SETTLING, KEEPING, FINISHED = range(4)
MOST_TEMPERINGS = 80  # a normal posterior of 20 parameters and 100,000 rows needs about 35
_KEPT_ESS = 0.6  # the share of a round's effective size that the next temperature leaves
_DONORS = 256
_STEP_SIZES = (0.05, 0.75)  # times a difference of two donors, and log-uniform in between
_NOISE_STEPS = (0.03, 1.0)  # and the range of the share of the noise that a local step renews
_LONGEST_SETTLING_THIN = 8
_SETTLED_TIMES = 8  # a settling round must hold this many autocorrelation times
_BURN_IN_STRIDES = 4
_EM_STEPS, _EFFECTIVE_POINTS = 6, 1000  # the second is about what a round's correlated points are worth
_REFERENCE_WIDTHS = (2.0, 8.0, 0.5, 2.0, 2.0, 0.1)  # several, as nothing is known of the posterior's scale
CENTRES = len(_REFERENCE_WIDTHS)


class _HeavyMixture(TMixture):
    """Walkers show less of the tails than an importance sample does, so their proposal's are heavy whatever d is."""

    freedom = 6


class Walkers(NamedTuple):
    """Points along the leading axes, with their noise and their log-densities."""

    x: Array
    noise: Array
    log_p: Array


class StrideLimits(NamedTuple):
    """The limits of the stride, and the steps of settling: negative to let the island choose."""

    shortest_stride: Array | int = 1
    longest_stride: Array | int = 64
    settling_steps: Array | int = -1


class KnownModes(NamedTuple):
    """Modes along a first axis of length `CENTRES`, heaviest first, with the covariances of the normals there."""

    x: Numbers
    covariances: Numbers


class Tally(NamedTuple):
    """Sums over the present round."""

    accepted: Array
    undefined: Array  # proposals whose density was NaN
    log_ratios: Array  # the log of the sum of the independence proposals' importance ratios
    log_squares: Array  # the same for their squares
    ratios: Array  # their number

    @classmethod
    def empty(cls, dtype: DTypeLike) -> "Tally":
        zero, log_zero = jnp.zeros((), dtype), jnp.full((), -jnp.inf, dtype)
        return cls(zero, jnp.int32(0), log_zero, log_zero, zero)


class Island(NamedTuple):
    """All that a chain needs in order to go on."""

    key: Array  # as plain integers
    reference: TMixture
    proposal: TMixture
    donors: Array
    walkers: Walkers
    stored: Walkers  # (slot, walker)
    tally: Tally
    temperature: Array  # the posterior's power in the target
    phase: Array
    rounds: Array
    step: Array  # within the round; negative during a burn-in
    thin: Array  # steps for each stored point
    steps_at_posterior: Array
    correlation_time: Array  # in steps, as the last round before the draws measured it


def slots_for(draws: int) -> int:
    return math.ceil(draws / WALKERS)


def new_island(key: Array, centres: Array, scale: Array, noise_size: int, draws: int) -> Island:
    """An island whose reference density lies around the rows of `centres`. Its first round draws from that."""
    d, dtype = centres.shape[1], centres.dtype
    count = CENTRES if d <= 12 else 3  # each component has about d^2 / 2 numbers to fit
    scales = (jnp.asarray(_REFERENCE_WIDTHS[:count], dtype)[:, None, None] * jnp.diag(scale)) ** 2
    reference = _HeavyMixture.defended(jnp.ones(count, dtype), centres[np.arange(count) % len(centres)], scales)

    def nowhere(*shape: int) -> Walkers:
        x = jnp.broadcast_to(centres[0], (*shape, d))
        return Walkers(x, jnp.zeros((*shape, noise_size), dtype), jnp.full(shape, -jnp.inf, dtype))

    return Island(
        key=jax.random.bits(key, (2,), jnp.uint32),
        reference=reference,
        proposal=reference,
        donors=nowhere(_DONORS).x,
        walkers=nowhere(WALKERS),
        stored=nowhere(max(SLOTS, slots_for(draws)), WALKERS),
        tally=Tally.empty(dtype),
        temperature=jnp.zeros((), dtype),
        phase=jnp.int32(TEMPERING),
        rounds=jnp.int32(0),
        step=jnp.int32(0),
        thin=jnp.int32(1),
        steps_at_posterior=jnp.int32(0),
        correlation_time=jnp.zeros((), dtype),
    )


def _split(island: Island) -> tuple[Island, Array, Array]:
    keys = jax.random.split(key_from(island.key), 3)
    return island._replace(key=jax.random.key_data(keys[0])), keys[1], keys[2]


def _log_uniform(uniform: Array, ends: tuple[float, float]) -> Array:
    return ends[0] * jnp.exp(uniform * math.log(ends[1] / ends[0]))


def _move(densities: Densities, island: Island) -> Island:
    """One Metropolis-Hastings step of every walker, on the target p^temperature reference^(1 - temperature).

    Even steps propose from the fitted mixture. Odd ones propose x + c (a - b), for two donors a and b and a random c,
    which is symmetric.
    """
    island, normal_key, uniform_key = _split(island)
    now, dtype = island.walkers, island.donors.dtype
    bits = jax.random.bits(uniform_key, (1 + island.proposal.uniforms_needed, WALKERS), jnp.uint32)
    uniforms = open_uniforms(bits, dtype)
    independent = (island.step % 2 == 0) | (island.temperature == 0)

    first, second = island.donors[(uniforms[:2] * _DONORS).astype(jnp.int32)]
    stepped = now.x + _log_uniform(uniforms[2], _STEP_SIZES)[:, None] * (first - second)
    x = jnp.where(independent, island.proposal.draws(uniforms[:-1]), stepped)
    renewed = jnp.where(independent, 1, _log_uniform(uniforms[3], _NOISE_STEPS))[:, None]
    fresh = jax.random.normal(normal_key, now.noise.shape, dtype)
    noise = jnp.sqrt(1 - renewed**2) * now.noise + renewed * fresh  # this keeps a standard normal
    raw = densities(x, noise).astype(dtype)
    new = Walkers(x, noise, jnp.where(raw < jnp.inf, raw, -jnp.inf))

    both = jnp.concatenate([new.x, now.x])
    log_q, log_q_now = jnp.split(island.proposal.log_density(both), 2)
    log_reference, log_reference_now = jnp.split(island.reference.log_density(both), 2)
    proposed = island.temperature * new.log_p + (1 - island.temperature) * log_reference
    current = island.temperature * now.log_p + (1 - island.temperature) * log_reference_now
    accepted, _ = decide(uniforms[-1], hastings(proposed, current, jnp.where(independent, log_q_now - log_q, 0)))
    accepted |= island.temperature == 0  # the first round draws from the reference itself

    walkers = jax.tree.map(lambda a, b: jnp.where(accepted, a.T, b.T).T, new, now)
    slot = jnp.maximum(island.step, 0) // island.thin
    stored = jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, slot, 0), island.stored, walkers)
    log_ratios = jnp.where(independent, new.log_p - log_q, -jnp.inf)
    tally = Tally(
        island.tally.accepted + accepted.mean(dtype=dtype),
        island.tally.undefined + jnp.isnan(raw).sum(dtype=jnp.int32),
        jnp.logaddexp(island.tally.log_ratios, jax.nn.logsumexp(log_ratios)),
        jnp.logaddexp(island.tally.log_squares, jax.nn.logsumexp(2 * log_ratios)),
        island.tally.ratios + jnp.where(independent, WALKERS, 0),
    )
    return island._replace(walkers=walkers, stored=stored, tally=tally, step=island.step + 1)


def _weights(gaps: Array, rise: Array) -> Array:
    """The points' weights for a rise in temperature, given log p - log reference at each."""
    return jax.nn.softmax(jnp.where(gaps > -jnp.inf, rise * gaps, -jnp.inf))


def _next_rise(gaps: Array, room: Array) -> Array:
    """The largest rise in temperature, up to `room`, whose weights keep `_KEPT_ESS` of the points. By bisection."""
    wanted = _KEPT_ESS * jnp.sum(gaps > -jnp.inf)

    def keeps_enough(rise: Array) -> Array:
        return 1 / jnp.sum(_weights(gaps, rise) ** 2) >= wanted

    def halve(i: Array, log_share: Array) -> Array:
        higher = log_share + 64 / 2 ** (i + 1).astype(gaps.dtype)
        return jnp.where(keeps_enough(room * jnp.exp(higher)), higher, log_share)

    log_share = lax.fori_loop(0, 14, halve, jnp.full((), -64, gaps.dtype))
    return jnp.where(keeps_enough(room), room, room * jnp.exp(log_share))


def _correlation_time(stored: Walkers) -> Array:
    """The slowest coordinate's autocorrelation time in slots, from how much the walkers' own means differ."""
    values = jnp.concatenate([stored.x, stored.log_p[..., None]], -1)[:SLOTS]
    return jnp.nan_to_num(SLOTS * values.mean(0).var(0, ddof=1) / values.var((0, 1)), nan=1).max()


def _fitted_mixture(key: Array, x: Array, weights: Array, count: int) -> TMixture:
    """EM starts from the clusters round seeds that are each drawn far from those before it (k-means++)."""
    gaps = x - weights @ x
    covariance = (gaps.T * weights) @ gaps
    z = gaps @ lower_inverse(cholesky(covariance)).T

    def add_seed(nearest: Array, key: Array) -> tuple[Array, Array]:
        distances = ((z - jax.random.choice(key, z, p=weights * nearest)) ** 2).sum(1)
        return jnp.minimum(nearest, distances), distances

    d = x.shape[1]
    _, distances = lax.scan(add_seed, jnp.full_like(weights, 100 * d), jax.random.split(key, count))
    shares = weights * (distances.argmin(0) == jnp.arange(count)[:, None]) + 1e-12
    means = shares @ x / shares.sum(1, keepdims=True)
    within = x - means[distances.argmin(0)]
    scales = jnp.broadcast_to((within.T * weights) @ within + 1e-6 * covariance, (count, d, d))
    mixture = _HeavyMixture.defended(shares.sum(1), means, scales)
    return mixture.refitted(x, weights, (d + 2) / _EFFECTIVE_POINTS, _EM_STEPS)


def _refitted(island: Island) -> Island:
    """The island at the next temperature, with moves that are fitted to the last round's points."""
    island, mixture_key, resampling_key = _split(island)
    points = jax.tree.map(lambda a: a[:SLOTS].reshape(SLOTS * WALKERS, *a.shape[2:]), island.stored)
    gaps, room = points.log_p - island.reference.log_density(points.x), 1 - island.temperature
    rise = _next_rise(gaps, room)
    weights = _weights(gaps, rise)
    proposal = _fitted_mixture(mixture_key, points.x, weights, len(island.proposal.weights) - 1)
    usable = jnp.isfinite(proposal.inverse_roots).all()
    chosen = jax.random.choice(resampling_key, len(weights), (_DONORS,), p=weights)
    resampled = jax.tree.map(lambda a: a[chosen[:WALKERS]], points)
    return island._replace(
        proposal=choose(usable, proposal, island.proposal),
        donors=points.x[chosen],
        walkers=choose(room > 0, resampled, island.walkers),
        temperature=jnp.where(rise == room, 1, island.temperature + rise),
    )


def _next_round(island: Island, limits: StrideLimits, modes: KnownModes | None) -> Island:
    """What follows a round of tempering or settling."""
    was_settling = island.phase == SETTLING
    time = _correlation_time(island.stored)
    mixes = time <= SLOTS / _SETTLED_TIMES
    steps = island.steps_at_posterior + jnp.where(was_settling, island.step, 0)
    seems_settled = (steps >= 2 * SLOTS) & (mixes | (island.thin >= _LONGEST_SETTLING_THIN))
    settled = was_settling & jnp.where(limits.settling_steps < 0, seems_settled, steps >= limits.settling_steps)
    stride = jnp.ceil(time * island.thin / 2).astype(jnp.int32).clip(limits.shortest_stride, limits.longest_stride)
    settling_thin = jnp.where(was_settling & ~mixes, jnp.minimum(2 * island.thin, _LONGEST_SETTLING_THIN), island.thin)

    found_support = (island.stored.log_p[:SLOTS] > -jnp.inf).any()
    island = _refitted(island)
    gives_up = ~found_support | ((island.temperature < 1) & (island.rounds >= MOST_TEMPERINGS))
    phase = jnp.select([gives_up, settled, island.temperature == 1], [FINISHED, KEEPING, SETTLING], TEMPERING)
    if modes is not None:
        count = len(island.proposal.weights) - 1
        centres, covariances = (jnp.asarray(values[:count]) for values in modes)
        known = _HeavyMixture.defended(jnp.ones(count, centres.dtype), centres, covariances)
        is_wanted = (phase == SETTLING) & ~was_settling & jnp.isfinite(known.inverse_roots).all()
        island = island._replace(proposal=choose(is_wanted, known, island.proposal))
    return island._replace(
        phase=phase.astype(jnp.int32),
        rounds=island.rounds + 1,
        step=jnp.where(settled, -_BURN_IN_STRIDES * stride, 0).astype(jnp.int32),
        thin=jnp.where(settled, stride, settling_thin).astype(jnp.int32),
        tally=Tally.empty(island.donors.dtype),
        steps_at_posterior=steps,
        correlation_time=time * island.thin,
    )


def advance_island(
    densities: Densities,
    island: Island,
    draws: Array | int,
    limits: StrideLimits,
    budget: ArrayLike,
    modes: KnownModes | None = None,
) -> Island:
    """The island `budget` steps later, or when it is finished."""

    def go_on(carry: tuple[Island, Array]) -> tuple[Island, Array]:
        island, budget = carry
        keeping = island.phase == KEEPING
        length = jnp.where(keeping, (draws + WALKERS - 1) // WALKERS, SLOTS) * island.thin
        steps = jnp.minimum(length - island.step, budget).astype(jnp.int32)
        island = lax.fori_loop(jnp.int32(0), steps, lambda _, island: _move(densities, island), island)
        ended = island.step == length
        next_round = partial(_next_round, limits=limits, modes=modes)
        island = lax.cond(ended & ~keeping, next_round, lambda island: island, island)
        return island._replace(phase=jnp.where(ended & keeping, FINISHED, island.phase)), budget - steps

    def unfinished(carry: tuple[Island, Array]) -> Array:
        island, budget = carry
        return (island.phase != FINISHED) & (budget > 0)

    return lax.while_loop(unfinished, go_on, (island, jnp.asarray(budget, jnp.int32)))[0]


def keeping_again(island: Island) -> Island:
    """A finished island, ready for more draws by its frozen moves."""
    zeros = 0 * island.step
    return island._replace(phase=zeros + KEEPING, step=zeros)


def resettled(island: Island) -> Island:
    zeros = 0 * island.step
    return island._replace(phase=zeros + SETTLING, step=zeros, thin=zeros + _LONGEST_SETTLING_THIN)
