"""The default sampler's second phase: Metropolis-Hastings chains with an independence proposal.

A round offers every chain a few hundred proposals, whose densities are evaluated at once. If it shows that a better
proposal would pay, the mixture is fitted to that round's points by importance sampling, and the chains start again.
So all the draws that are kept come from one frozen proposal.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ..distributions import TMixture
from ..kernels import independence_steps
from ..numerics import Numbers, PyTree, key_from, open_uniforms, when
from ._exploration import Places
from ._tuning import Request, Tuning

_QUARTERS = 4  # in a step. With a stride of 5 quarters, every fourth draw takes two steps.
_BURN_IN = 8  # steps, and as many again for each step of the stride
_SHORT_CHAINS_BURN_IN = 32
_MOST_UNREACHED = 0.01  # of the posterior's mass
_OUTSTANDING, _FAILING_SHARE = 20, 0.01  # of an importance ratio: times the mean, and as a share of the sum
_SPARE = 3  # components besides those of the places. Only they give way to new ones, so no place is forgotten.
_FEWEST_DRAWS = 4000  # that effort and doubt are reckoned against, however few are asked for


class Points(NamedTuple):
    """Points along the leading axes. A seed stands for any noise that the density has besides x, and 0 for none."""

    x: Array
    seed: Array
    log_p: Array
    log_ratio: Array  # of the density to the proposal


class Ratios(NamedTuple):
    """What is known of the importance ratios under the present proposal. The sums are in units of the largest."""

    size: Array  # how many there are
    log_largest: Array
    total: Array
    squares: Array

    @classmethod
    def none(cls, dtype: DTypeLike) -> "Ratios":
        zero = jnp.zeros((), dtype)
        return cls(size=jnp.int32(0), log_largest=zero - jnp.inf, total=zero, squares=zero)

    def including(self, log_ratios: Array, count: Array) -> "Ratios":
        """These ratios with `count` more. Any further entries are -inf."""
        top = jnp.maximum(log_ratios.max(), self.log_largest)
        ratios, unit = jnp.exp(log_ratios - top), jnp.exp(self.log_largest - top)
        return Ratios(
            self.size + count, top, unit * self.total + ratios.sum(), unit**2 * self.squares + ratios @ ratios
        )

    @property
    def efficiency(self) -> Array:
        """The effective share of an importance sample."""
        return self.total**2 / self.squares / self.size

    @property
    def longest_stay(self) -> Array:
        """The largest ratio over the mean: about how many steps a chain is held at that point."""
        return self.size / self.total


class Drawing(NamedTuple):
    """The state of the drawing phase."""

    key: Array  # as two integers
    proposal: TMixture
    held: Points  # by each chain
    held_for: Array  # the steps since each chain last moved
    ratios: Ratios
    steps: Array  # of each chain under the present proposal
    quarters: Array  # of a step for each draw, before thinning
    adaptations: Array
    restarts: Array  # adaptations that threw draws away
    spent: Array  # evaluations before the present proposal
    is_hopeless: Array  # whether no proposal was found that serves. The chains then run only to give something.
    nan_proposals: Array

    @classmethod
    def of_leaves(cls, leaves: Sequence[Numbers]) -> "Drawing":
        parts: dict[str, PyTree] = {"proposal": TMixture, "held": Points, "ratios": Ratios}
        form = cls._make(parts[name]._make(parts[name]._fields) if name in parts else name for name in cls._fields)
        return jax.tree.unflatten(jax.tree.structure(form), leaves)

    @property
    def stride(self) -> Array:
        return self.quarters / _QUARTERS

    @property
    def misses_a_tail(self) -> Array:
        """Whether one proposal had so much of all the weight that more mass may lie where none fell."""
        stay = self.ratios.longest_stay
        return (stay > _OUTSTANDING) & (stay > _FAILING_SHARE * self.ratios.size)


class Offers(NamedTuple):
    """A round's proposals, of shape (step, chain), with the uniform numbers that decide them."""

    x: Array
    seed: Array
    uniform: Array
    needed: Array

    @classmethod
    def none(cls, state: Drawing) -> "Offers":
        """An empty round. A full one holds enough points to fit a component."""
        chains, d = state.held.x.shape
        points = 1024 if d <= 12 else 2048 if d <= 30 else 4096
        zeros = jnp.zeros((math.ceil(points / chains), chains), state.held.x.dtype)
        return cls(jnp.zeros((*zeros.shape, d), zeros.dtype), zeros.astype(jnp.uint32), zeros, zeros.astype(bool))


class Kept(NamedTuple):
    """Draws of shape (slot, chain)."""

    points: Points
    acceptance_rate: Array
    offered_ratio: Array  # the log ratio of one proposal for each draw, taken or not


def begin(words: Array, places: Places, chains: int, tuning: Tuning) -> Drawing:
    """A proposal with a component for each place. Their masses are rough, so small ones get more than their due."""
    if tuning.most_adaptations:
        spare = jax.tree.map(
            lambda a: jnp.repeat(a[:1], _SPARE, 0), places._replace(log_mass=places.log_mass - jnp.inf)
        )
        places = jax.tree.map(lambda *parts: jnp.concatenate(parts), places, spare)
    weights = jax.nn.softmax(places.log_mass) + jax.nn.softmax(tuning.mass_flattening * places.log_mass)
    nowhere = jnp.full(chains, -jnp.inf, weights.dtype)  # so a chain takes its first proposal
    x, seed = jnp.zeros((chains, places.x.shape[1]), weights.dtype), jnp.zeros(chains, jnp.uint32)
    return Drawing(
        key=words,
        proposal=TMixture.defended(weights, places.x, places.root @ places.root.mT),
        held=Points(x, seed, log_p=nowhere, log_ratio=nowhere),
        held_for=jnp.zeros(chains, jnp.int32),
        ratios=Ratios.none(weights.dtype),
        steps=jnp.int32(0),
        quarters=jnp.int32(_QUARTERS),
        adaptations=jnp.int32(0),
        restarts=jnp.int32(0),
        spent=jnp.int32(0),
        is_hopeless=jnp.bool(False),
        nan_proposals=jnp.int32(0),
    )


def _burn_in(state: Drawing, request: Request) -> Array:
    return (_BURN_IN + request.are_short * (_SHORT_CHAINS_BURN_IN - _BURN_IN)) * (1 + state.quarters // _QUARTERS)


def starts_too_soon(state: Drawing, log_ratios: Numbers, request: Request) -> Numbers:
    """Whether short chains begin to draw before they have reached all the mass, given some proposals' log ratios.

    A point whose ratio is w times the mean holds a chain for about w steps, and takes as long to get its due share.
    """
    xp = log_ratios.__array_namespace__()
    ratios = xp.exp(log_ratios - log_ratios.max()) + xp.finfo(log_ratios.dtype).eps
    ratios /= ratios.mean()
    return request.are_short & ((ratios * xp.exp(-_burn_in(state, request) / ratios)).mean() > _MOST_UNREACHED)


def going_on(state: Drawing, log_p: Array, request: Request) -> Drawing:
    """A finished state, ready for more draws under its proposal. `log_p` is the density at the points that it holds."""
    held = state.held._replace(log_p=log_p, log_ratio=log_p - state.proposal.log_density(state.held.x))
    key = jax.random.bits(key_from(state.key), (2,), jnp.uint32)
    return state._replace(key=key, held=held, steps=jnp.asarray(_burn_in(state, request), jnp.int32))


def _steps_until(draws: Array | int, state: Drawing, request: Request) -> Array:
    """How many more steps each chain must take under the present proposal, to have this many draws."""
    after_burn_in = (draws * request.thin * state.quarters + _QUARTERS - 1) // _QUARTERS
    return _burn_in(state, request) + after_burn_in - state.steps


def draws_so_far(state: Drawing, request: Request) -> Array:
    """How many draws each chain has under the present proposal."""
    after_burn_in = state.steps - _burn_in(state, request)
    return (_QUARTERS * after_burn_in // (state.quarters * request.thin)).clip(0, request.draws)


def ask(state: Drawing, request: Request) -> Offers:
    """The next round. A proposal's first is evaluated whole, and its last only as far as the draws need."""
    steps, chains = Offers.none(state).needed.shape
    key = key_from(state.key + jnp.stack([state.adaptations, state.steps]).astype(jnp.uint32))
    bits = jax.random.bits(key, (2 + state.proposal.uniforms_needed, steps * chains), jnp.uint32)
    uniforms = open_uniforms(bits[1:], state.held.x.dtype)
    needed = (state.steps == 0) | (jnp.arange(steps * chains) // chains < _steps_until(request.draws, state, request))
    offers = Offers(
        state.proposal.draws(uniforms[1:]), jnp.where(request.with_noise, bits[0] | 1, 0), uniforms[0], needed
    )
    return jax.tree.map(lambda a: a.reshape(steps, chains, *a.shape[1:]), offers)


def _stepped(
    state: Drawing, offered: Points, offers: Offers, taken_at: Array, request: Request
) -> tuple[Drawing, Array, Kept]:
    """The chains after a round, the number of its first draw, and its draws. Later rounds overwrite spare slots."""
    steps, chains = (jnp.arange(count) for count in taken_at.shape)
    count = offers.needed[:, 0].sum(dtype=jnp.int32)
    rate = (taken_at == steps[:, None]).sum(0).astype(offers.uniform.dtype) / count

    # Slot i is for draw first + i, which is the point that a chain holds after this round's step ends[i].
    first = draws_so_far(state, request)
    ends = jnp.minimum(_steps_until(first + 1 + steps, state, request), len(steps)) - 1
    candidates = jax.tree.map(lambda held, new: jnp.concatenate([held[None], new]), state.held, offered)
    drawn = jax.tree.map(lambda a: a[1 + taken_at[ends], chains], candidates)
    held = jax.tree.map(lambda a: a[1 + taken_at[-1], chains], candidates)
    kept = Kept(drawn, jnp.broadcast_to(rate, taken_at.shape), offered.log_ratio[ends])
    return state._replace(held=held, steps=state.steps + count), first, kept


def _improved(proposal: TMixture, offered: Points, tuning: Tuning) -> TMixture:
    """The proposal, fitted to its own draws.

    A chain sticks where the proposal is too thin, and only wastes a step where it is too thick. So the fit is to a
    flattened posterior, and leans toward the points that the proposal neglects. A new component goes halfway to
    the most neglected point, with the shape of the nearest.
    """
    x, log_p, log_ratio = (a.reshape(-1, *a.shape[2:]) for a in (offered.x, offered.log_p, offered.log_ratio))
    d = x.shape[1]
    log_weights = (1 + tuning.lean) * (log_ratio - tuning.flattening / math.sqrt(d + 2) * log_p)
    log_weights = jnp.where(log_p > -jnp.inf, log_weights, -jnp.inf)
    weights = jnp.minimum(jax.nn.softmax(log_weights), tuning.heaviest)  # truncated as by Ionides (2008)
    weights /= weights.sum()

    neglected = x[log_ratio.argmax()]
    distances = ((proposal.inverse_roots @ (neglected - proposal.means)[:, :, None]) ** 2).sum((1, 2))
    nearest = jnp.where(proposal.weights > 0, distances, jnp.inf)[:-1].argmin()
    born = jax.tree.map(lambda a: a[nearest], proposal)
    born = born._replace(weights=born.weights / 4, means=(neglected + born.means) / 2)
    old = proposal.weights[:-1]
    slot = jnp.where((old == 0) | (jnp.arange(len(old)) >= len(old) - _SPARE), old, jnp.inf).argmin()
    proposal = jax.tree.map(lambda a, b: a.at[slot].set(b), proposal, born)
    return proposal.refitted(x, weights, tuning.pull * (d + 1) * (d + 2) / 2 * (weights @ weights), tuning.em_steps)


def _stride_needed(ratios: Ratios, tuning: Tuning) -> Array:
    """A step leaves a chain where it is with a chance of about 1 - efficiency."""
    efficiency = jnp.where(ratios.efficiency > 1e-4, jnp.minimum(ratios.efficiency, 0.99), 1e-4)
    return jnp.log(tuning.holding) / jnp.log1p(-efficiency)


def _judged(state: Drawing, longest_hold: Array, request: Request, tuning: Tuning) -> tuple[Drawing, Array, Array]:
    """The state with its stride; whether to adapt the proposal in warm-up; and whether to adapt it and start again."""
    is_first = state.steps == 0
    needed = request.caution * _stride_needed(state.ratios, tuning)
    draws = jnp.maximum(len(state.held.x) * request.draws, _FEWEST_DRAWS) * jnp.asarray(request.thin, needed.dtype)

    # A proposal's first round decides whether to adapt further, and if not, the stride.
    pays = state.spent < tuning.adaptation_share * draws * (needed - 1)
    is_wanted = jnp.where(request.warmup < 0, pays, state.spent < request.warmup)
    is_too_slow = needed > tuning.longest_stride
    warms = is_first & (is_wanted | is_too_slow) & (state.adaptations < tuning.most_adaptations)
    enough = jnp.maximum(jnp.ceil(_QUARTERS * needed).astype(jnp.int32), state.quarters)
    state = state._replace(
        quarters=jnp.where(is_first, jnp.where(is_too_slow, _QUARTERS, enough), state.quarters),
        is_hopeless=state.is_hopeless | (is_first & is_too_slow & ~warms),
    )

    # Any other round may find a point that holds a chain for too long, or show that the stride was too hopeful.
    would_stick = jnp.maximum(state.ratios.longest_stay, longest_hold) > tuning.doubtful_share * draws * state.stride
    was_too_hopeful = needed > tuning.too_hopeful * state.stride
    may_restart = ~warms & ~state.is_hopeless & (state.restarts < tuning.most_restarts)
    return state, warms, may_restart & (would_stick | was_too_hopeful)


def tell(state: Drawing, offers: Offers, log_p: Array, request: Request, tuning: Tuning) -> tuple[Drawing, Array, Kept]:
    """The state after the round that `ask` gave, the number of the round's first draw, and its draws."""
    is_inside = offers.needed & jnp.isfinite(log_p)
    log_q = state.proposal.log_density(offers.x.reshape(log_p.size, -1)).reshape(log_p.shape)
    offered = Points(offers.x, offers.seed, *jnp.where(is_inside, jnp.stack([log_p, log_p - log_q]), -jnp.inf))
    taken_at = independence_steps(state.held.log_ratio, offered.log_ratio, offers.uniform)
    moved_at = jnp.where(taken_at < 0, -1 - state.held_for, taken_at)
    held_for = jnp.where(offers.needed, jnp.arange(len(taken_at), dtype=jnp.int32)[:, None] - moved_at, 0)
    informed = state._replace(
        held_for=held_for[-1],
        ratios=state.ratios.including(offered.log_ratio.ravel(), offers.needed.sum(dtype=jnp.int32)),
        nan_proposals=state.nan_proposals + (offers.needed & jnp.isnan(log_p)).sum(dtype=jnp.int32),
    )
    judged, warms, restarts = _judged(informed, held_for.max(), request, tuning)

    def adapted(_: Drawing) -> Drawing:
        """The chains start again under a better proposal. After a restart they take one more step for each draw."""
        return state._replace(
            proposal=_improved(state.proposal, offered, tuning) if tuning.most_adaptations else state.proposal,
            held=state.held._replace(log_ratio=jnp.full_like(state.held.log_ratio, -jnp.inf)),
            held_for=jnp.zeros_like(state.held_for),
            ratios=Ratios.none(log_p.dtype),
            steps=jnp.int32(0),
            quarters=state.quarters + _QUARTERS * restarts,
            adaptations=state.adaptations + 1,
            restarts=state.restarts + restarts,
            spent=state.spent + informed.ratios.size,
        )

    stepped, first, kept = _stepped(judged, offered, offers, taken_at, request)
    return when((warms | restarts) & offers.needed.any(), adapted, stepped), first, kept
