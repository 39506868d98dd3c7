"""The default sampler, as pure functions of a state of fixed shape. They never call the density themselves.

    state = init(words, starts, scale, chains, tuning)
    while not state.is_finished:
        state, first, kept = tell(state, log_density(state.points), request, tuning)

`advance` is that loop as one program. The runtime has a second driver, which is the same loop in Python.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._arguments import whole
from ..diagnostics import are_short, diagnose, has_mixed
from ..kernels import Density, Position
from ..numerics import choose, largest_of_lanes, usual_tracing, when
from . import _drawing, _exploration
from ._drawing import Drawing, Kept, Offers, Points
from ._evaluation import BLOCK, where_needed
from ._exploration import Exploration
from ._tuning import FROZEN, USUAL, Request, Tuning

_START_SPREADS = (0.5, 1, 2, 3)  # `auto` climbs from a pair of opposite points at each of these distances


class State(NamedTuple):
    """Both phases, and the round that waits for its densities."""

    exploration: Exploration
    drawing: Drawing
    offers: Offers
    points: Array  # of shape (point, d)
    seeds: Array
    needed: Array  # which points' densities will be read
    nearest_nan: Array  # of the points whose density was NaN, the nearest to the origin. It is infinite until one was.

    @property
    def is_exploring(self) -> Array:
        """Whether the first phase goes on; under `vmap`, in any lane."""
        return largest_of_lanes(self.exploration.lanes.is_busy.any())

    @property
    def is_finished(self) -> Array:
        return ~self.needed.any()

    def ready_to_draw(self) -> "State":
        """The state of a run that was asked for no draws, with its first offers waiting for their densities."""
        xp = self.needed.__array_namespace__()
        return self._replace(needed=xp.arange(len(self.needed)) < self.offers.needed.size)

    def only_if(self, is_wanted: Array) -> "State":
        """This first state, or else a finished one, which fills up a batch and asks for no density."""
        lanes = self.exploration.lanes._replace(is_busy=self.exploration.lanes.is_busy & is_wanted)
        return self._replace(exploration=self.exploration._replace(lanes=lanes), needed=self.needed & is_wanted)


def _asking(state: State, points: Array, needed: Array, seeds: Array | int) -> State:
    def padded(values: Array, trailing: int = 0) -> Array:
        flat = values.reshape(needed.size, *values.shape[needed.ndim :])
        return jnp.pad(flat, [(0, len(state.needed) - needed.size)] + [(0, 0)] * trailing)

    seeds = jnp.broadcast_to(jnp.asarray(seeds, jnp.uint32), needed.shape)
    return state._replace(points=padded(points, 1), seeds=padded(seeds), needed=padded(needed))


def init(words: Array, starts: Array, scale: Array, chains: int, tuning: Tuning) -> State:
    """The state before the first round. `scale` guesses each coordinate's width, and `words` are the random key."""
    exploration = _exploration.begin(starts, scale, tuning)
    drawing = _drawing.begin(words, exploration.places, chains, tuning)  # for its shapes, until there are places
    offers = Offers.none(drawing)
    points, needed = _exploration.ask(exploration, tuning), exploration.asked
    size = BLOCK * math.ceil(max(needed.size, offers.needed.size) / BLOCK)
    state = State(exploration, drawing, offers, points, needed, jnp.zeros(size, bool), jnp.full_like(scale, jnp.inf))
    return _asking(state, points, needed, 0)


Told = tuple[State, Array, Kept]  # the state after a round, the number of the round's first draw, and its draws


def explore(state: State, log_p: Array, request: Request, tuning: Tuning) -> Told:
    """A round of the first phase. Under `vmap`, lanes that have explored wait, so that all begin to draw together."""
    shape = state.exploration.asked.shape
    points, told = (a[: math.prod(shape)].reshape(*shape, *a.shape[1:]) for a in (state.points, log_p))
    exploration = _exploration.tell(state.exploration, points, told, request, tuning)
    new = _asking(state._replace(exploration=exploration), _exploration.ask(exploration, tuning), exploration.asked, 0)

    def begin(new: State) -> State:
        chains = len(state.drawing.held.x)
        return new._replace(drawing=_drawing.begin(state.drawing.key, exploration.places, chains, tuning))

    return when(~new.is_exploring, begin, new), jnp.asarray(request.draws, jnp.int32), room_for(0, state.offers)


def draw(state: State, log_p: Array, request: Request, tuning: Tuning) -> Told:
    """A round of the second phase. A lane that is finished stays as it is."""
    told = log_p[: state.offers.needed.size].reshape(state.offers.needed.shape)
    drawing, first, kept = _drawing.tell(state.drawing, state.offers, told, request, tuning)
    drawing = choose(state.is_finished, state.drawing, drawing)
    return state._replace(drawing=drawing), jnp.where(state.is_finished, request.draws, first).astype(jnp.int32), kept


def _either(state: State, log_p: Array, request: Request, tuning: Tuning) -> Told:
    if not tuning.explores:
        return draw(state, log_p, request, tuning)
    return lax.cond(
        state.is_exploring, *(partial(phase, tuning=tuning) for phase in (explore, draw)), state, log_p, request
    )


def tell(state: State, log_p: Array, request: Request, tuning: Tuning, phase: Callable[..., Told] = _either) -> Told:
    """Take in the log-densities at the state's points, and ask for the next. A driver may name the `phase`."""
    nans = jnp.vstack([state.nearest_nan, jnp.where((state.needed & jnp.isnan(log_p))[:, None], state.points, jnp.inf)])
    state = state._replace(nearest_nan=nans[jnp.nan_to_num(jnp.abs(nans).max(1), nan=jnp.inf).argmin()])
    new, first, kept = phase(state, log_p, request, tuning)
    return when(~new.is_exploring, partial(_offering, request=request), new), first, kept


def _offering(state: State, request: Request) -> State:
    offers = _drawing.ask(state.drawing, request)
    needed = offers.needed & (state.exploration.mode_count > 0) & (request.draws > 0)
    return _asking(state._replace(offers=offers), offers.x, needed, offers.seed)


def going_on(drawing: Drawing, log_p: Array, request: Request) -> State:
    """The state that makes more draws of a finished run. `log_p` is the density at the points that its chains hold."""
    x = drawing.held.x
    blank = init(drawing.key, x[:1], jnp.ones_like(x[0]), len(x), FROZEN).only_if(jnp.bool(False))
    explored = blank.exploration._replace(mode_count=jnp.int32(1))
    return _offering(blank._replace(exploration=explored, drawing=_drawing.going_on(drawing, log_p, request)), request)


def room_for(draws: int, offers: Offers) -> Kept:
    """A buffer for so many draws, with spare slots for the rest of the last round."""
    x, seed, number, _ = offers
    xp, like = x.__array_namespace__(), Kept(Points(x, seed, number, number), number, number)
    return jax.tree.map(lambda a: xp.zeros((draws + len(a), *a.shape[1:]), a.dtype), like)


def advance(
    log_densities: Callable[[Array, Array, Array], Array],
    state: State,
    kept: Kept,
    request: Request,
    budget: Array | int,
    tuning: Tuning,
) -> tuple[State, Kept]:
    """The state and the buffer of draws, when the run is finished or has spent about `budget` evaluations.

    `log_densities(x, seeds, needed)` stands once in the program.
    """

    def one_round(carry: tuple[State, Kept, Array]) -> tuple[State, Kept, Array]:
        state, kept, spent = carry
        spent += largest_of_lanes(state.needed.sum(dtype=jnp.int32))
        state, first, new = tell(state, log_densities(state.points, state.seeds, state.needed), request, tuning)

        def written() -> Kept:
            return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, first, 0), kept, new)

        return state, lax.cond(largest_of_lanes(first < request.draws), written, lambda: kept), spent

    def goes_on(carry: tuple[State, Kept, Array]) -> Array:
        state, _, spent = carry
        return largest_of_lanes(~state.is_finished & (spent < budget))

    return lax.while_loop(goes_on, one_round, (state, kept, jnp.int32(0)))[:2]


class AutoInfo(NamedTuple):
    """The verdict on a run of `auto`, and its grounds. The diagnostics are the worst over all elements."""

    converged: Array
    r_hat: Array
    ess: Array  # the smaller of bulk and tail
    misses_a_tail: Array  # whether one proposal had over 1% of the importance weight
    acceptance_rate: Array
    stride: Array  # steps for each draw
    nan_proposals: Array


@usual_tracing()
def auto(
    key: Array, log_density: Density, position: Position, *, chains: int = 4, draws: int = 1000
) -> tuple[Position, AutoInfo]:
    """The default sampler as one pure function, which works under `jit` and `vmap` and needs no gradient.

    `position` gives the shapes of the unconstrained sites, and the point around which the search begins. Each site of
    the result has shape (chain, draw, ...). `info.converged` follows the rule of a fit's `converged`. Where it is
    false a fit would turn to another sampler, such as `population`. It suits up to some 100 numbers.

    >>> draws, info = jc.samplers.auto(jax.random.key(0), lambda p: dist.Normal(3).log_prob(p["x"]), {"x": 0.0})
    >>> round(float(draws["x"].mean())), bool(info.converged)
    (3, True)
    """
    chains, draws = whole("chains", chains, 1), whole("draws", draws, 1)
    request = Request(draws, are_short=(nested := are_short(chains, draws)))
    centre, unravel = ravel_pytree(jax.tree.map(lambda a: jnp.asarray(a, float), position))

    log_densities = partial(where_needed, jax.vmap(lambda point, _: log_density(unravel(point))))

    @jax.jit
    def run(key: Array, centre: Array) -> tuple[Position, AutoInfo]:
        starts_key, drawing_key = jax.random.split(key)
        gaps = jnp.array(_START_SPREADS)[:, None] * jax.random.normal(starts_key, (len(_START_SPREADS), len(centre)))
        starts = centre + jnp.vstack([0 * centre, gaps, -gaps]).astype(centre.dtype)
        state = init(jax.random.bits(drawing_key, (2,), jnp.uint32), starts, jnp.ones_like(centre), chains, USUAL)
        state, kept = advance(log_densities, state, room_for(draws, state.offers), request, 2**31 - 1, USUAL)

        drawing, has_support = state.drawing, state.exploration.mode_count > 0
        x = jnp.where(has_support, kept.points.x[:draws].swapaxes(0, 1), jnp.nan)
        table, is_early = diagnose(x, nested), _drawing.starts_too_soon(drawing, kept.offered_ratio[:draws], request)
        _, ess_bulk, ess_tail, r_hat = table.T
        return jax.vmap(jax.vmap(unravel))(x), AutoInfo(
            converged=has_mixed(table) & ~drawing.misses_a_tail & ~drawing.is_hopeless & ~is_early,
            r_hat=r_hat.max(),
            ess=jnp.minimum(ess_bulk, ess_tail).min(),
            misses_a_tail=drawing.misses_a_tail,
            acceptance_rate=kept.acceptance_rate[:draws].mean(),
            stride=drawing.stride,
            nan_proposals=drawing.nan_proposals,
        )

    return run(key, centre)
