"""The default sampler's first phase: climbs to the modes, and walks along the ridges that lead from them.

A walk moves one coordinate outward in legs, and after each leg the others climb to their best. A proposal that learnt
only from its own draws would take many rounds to follow a thin curved ridge, and look converged all the while.

Each lane holds one climb. A leg is a climb of the log-density less (tie @ x - aim)^2 / 2, and a free climb has no tie.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import cholesky, choose, lower_inverse, when
from ._newton import LINE, Climber, aimed, moved, parabola, stencil
from ._tuning import Request, Tuning

_TIE = 6  # a leg is tied to its aim with a standard deviation of a sixth of its length, so it cannot slide back
_UNTIED = 0.8  # of the tie's precision. The rest keeps a place's normal from reaching further than its leg.


class Places(NamedTuple):
    """The normals that match the density where climbs have ended. An empty place has a log-density of -inf."""

    x: Array
    log_p: Array
    log_mass: Array  # of the normal, up to a constant
    root: Array  # the Cholesky factor of its covariance
    inverse_root: Array


class Lane(NamedTuple):
    """A climber and its task."""

    climber: Climber
    is_busy: Array
    on_line: Array  # whether its next points are those of a line search, and not the stencil
    tie: Array
    aim: Array
    legs: Array  # that its walk has begun; 0 for a free climb
    mode: Array  # the place where its walk began

    def penalty(self, points: Array) -> Array:
        """What the tie takes off the log-density at each point."""
        return ((points * self.tie).sum(-1) - self.aim) ** 2 / 2


class Exploration(NamedTuple):
    """The state of the phase. It is over when no lane is busy."""

    lanes: Lane
    places: Places
    mode_count: Array  # the first places are the modes, by falling mass
    walks_begun: Array
    spent: Array  # evaluations of the density

    @property
    def asked(self) -> Array:
        """Which of the round's points, of shape (lane, point), are needed."""
        lanes, stencil_size = self.lanes, len(stencil(self.places.x.shape[1]))
        counts = jnp.where(lanes.on_line, len(LINE), stencil_size) * lanes.is_busy
        return jnp.arange(max(stencil_size, len(LINE))) < counts[:, None]


def begin(starts: Array, scale: Array, tuning: Tuning) -> Exploration:
    """A free climb from each row of `starts`. `scale` guesses the width of each coordinate."""
    d, none = starts.shape[1], jnp.int32(0)
    zero = jnp.zeros((), starts.dtype)
    lane_count = place_count = len(starts)
    if tuning.most_legs:
        # All walks from a mode go at once while their stencils are small. A place has d^2 / 2 numbers to fit later.
        lane_count = max(len(starts), 4, min(2 * d, 2048 // len(stencil(d))))
        place_count = min(4 * d, 20) if d <= 12 else 8 if d <= 30 else 4

    def lane(i: Array) -> Lane:
        climber = Climber.at(starts[i % len(starts)], jnp.diag(scale), 0 * scale)
        return Lane(climber, i < len(starts), on_line=jnp.bool(True), tie=0 * scale, aim=zero, legs=none, mode=none)

    empty = Places(starts[0], zero - jnp.inf, zero - jnp.inf, root=jnp.diag(scale), inverse_root=jnp.diag(1 / scale))
    places = jax.tree.map(lambda a: jnp.broadcast_to(a, (place_count, *a.shape)), empty)
    return Exploration(jax.vmap(lane)(jnp.arange(lane_count)), places, mode_count=none, walks_begun=none, spent=none)


def ask(state: Exploration, tuning: Tuning) -> Array:

    def of_lane(lane: Lane) -> Array:
        climber, offsets = lane.climber, stencil(len(lane.tie)).astype(lane.tie.dtype)
        rows = np.arange(max(len(offsets), len(LINE)))
        around = climber.x + tuning.spacing * offsets[rows % len(offsets)] @ climber.root.T
        return jnp.where(lane.on_line, jnp.pad(climber.line(), ((0, len(rows) - len(LINE)), (0, 0))), around)

    return jax.vmap(of_lane)(state.lanes)


def _advanced(lane: Lane, points: Array, log_p: Array, modes: Places, tuning: Tuning) -> tuple[Lane, Array]:
    """The lane after its round, and whether its climb has ended."""
    d, climber, is_leg = len(lane.tie), lane.climber, lane.legs > 0
    heights = log_p - lane.penalty(points)
    after_stencil = aimed(climber, *parabola(heights - climber.height, d, tuning.spacing))
    after_line = moved(climber, heights[: len(LINE)])

    tolerance = jnp.where(is_leg, tuning.leg_tolerance, tuning.mode_tolerance)
    is_there = climber.is_concave & (after_line.height - climber.height < tolerance)
    is_late = climber.steps >= jnp.where(is_leg, tuning.leg_steps, tuning.mode_steps)
    # Where the density has fallen as the mode's normal says, there is nothing to climb, and a leg needs no stencil.
    fall = ((modes.inverse_root[lane.mode] @ (points[0] - modes.x[lane.mode])) ** 2).sum() / 2
    is_normal = (
        is_leg
        & (climber.steps == 0)
        & (jnp.abs(modes.log_p[lane.mode] - log_p[0] - fall) < tuning.as_expected * d * fall)
    )

    new = lane._replace(climber=choose(lane.on_line, after_line, after_stencil), on_line=~lane.on_line)
    return choose(lane.is_busy, new, lane), lane.is_busy & lane.on_line & (is_there | is_late | is_normal)


def _without_followers(lanes: Lane, tuning: Tuning) -> Lane:
    """The lanes, less each free climb that has come to where a higher one is settling, and would only repeat it."""
    climbers = lanes.climber
    sd = jnp.sqrt((climbers.root**2).sum(-1))
    is_near = (jnp.abs(climbers.x[:, None] - climbers.x) < tuning.following * jnp.minimum(sd[:, None], sd)).all(-1)
    lead = climbers.height - climbers.height[:, None]  # of the column's climb over the row's
    is_led = (is_near & (lead > 0) & (lead < sd.shape[1] / 2) & climbers.is_settled).any(1)
    follows = is_led & lanes.is_busy & (lanes.legs == 0)
    lowered = climbers._replace(height=jnp.where(follows, -jnp.inf, climbers.height))  # so it records no place
    return lanes._replace(climber=lowered, is_busy=lanes.is_busy & ~follows)


def _place_of(lane: Lane) -> Places:
    """The normal where the lane stands, with most of the tie taken out again by the Sherman-Morrison formula."""
    covariance = lane.climber.root @ lane.climber.root.T
    along = covariance @ lane.tie
    covariance += _UNTIED / (1 - _UNTIED * jnp.minimum(along @ lane.tie, 1)) * jnp.outer(along, along)
    root = cholesky(covariance)
    log_p = lane.climber.height + lane.penalty(lane.climber.x)
    log_mass = log_p + jnp.log(jnp.diag(root)).sum()
    return Places(lane.climber.x, log_p, jnp.where(log_mass < jnp.inf, log_mass, -jnp.inf), root, lower_inverse(root))


def _with_place(places: Places, place: Places, tuning: Tuning) -> tuple[Places, Array]:
    """Add the place if it has some mass, and is higher than the known normals say. Also says whether to walk on."""
    distances = (((places.inverse_root * (place.x - places.x)[:, None]).sum(-1)) ** 2).sum(-1)
    is_new = (place.log_p > places.log_p - distances / 2 + tuning.surprise).all()
    is_trodden = ((places.log_p > -jnp.inf) & (distances < tuning.trodden)).any() & ~is_new
    log_share = place.log_mass - places.log_mass.max()
    lightest = places.log_mass.argmin()
    is_kept = is_new & (log_share > tuning.negligible) & (place.log_mass > places.log_mass[lightest])
    is_replaced = is_kept & (jnp.arange(len(distances)) == lightest)
    places = jax.vmap(choose, (0, None, 0))(is_replaced, place, places)
    return places, ~is_trodden & (log_share > tuning.worth_walking)


def _leg(start: Places, direction: Array, length: Array, legs: Array, mode: Array) -> Lane:
    """A climb that is tied `length` further along the direction. It begins as the start's normal expects."""
    tie, row = direction * _TIE / length, direction @ start.root
    along, variance = start.root @ row, row @ row  # of the coordinate: its covariances, and its variance
    shrinkage = 1 - 1 / jnp.sqrt(1 + variance * (_TIE / length) ** 2)
    tied_root = start.root - shrinkage * jnp.outer(along, row) / variance
    climber = Climber.at(start.x, tied_root, length * along / variance)
    return Lane(climber, jnp.bool(True), jnp.bool(True), tie, tie @ start.x + _TIE, legs, mode)


def _recorded(places: Places, found: Places, ended: Array, tuning: Tuning) -> tuple[Places, Array]:
    """The places with those `found` by the lanes that ended, the heaviest first; and which lanes should walk on."""

    def record(carry: tuple[Places, Array, Array]) -> tuple[Places, Array, Array]:
        places, waiting, onward = carry
        i = jnp.where(waiting, found.log_mass, -jnp.inf).argmax()
        places, walks_on = _with_place(places, jax.tree.map(lambda a: a[i], found), tuning)
        is_own = jnp.arange(len(waiting)) == i
        return places, waiting & ~is_own, onward | (is_own & walks_on)

    start = (places, ended & (found.log_mass > -jnp.inf), jnp.zeros_like(ended))
    places, _, onward = lax.while_loop(lambda carry: carry[1].any(), record, start)
    return places, onward


def _next_tasks(state: Exploration, ended: Array, with_walks: Array | bool, tuning: Tuning) -> Exploration:
    """Record where these lanes ended. Each goes on with its walk, or takes the next one.

    The walks are numbered by mode, then by coordinate, then by side, so each mode has 2 d.
    """
    lanes, d = state.lanes, state.places.x.shape[1]
    found = jax.vmap(_place_of)(lanes)
    places, onward = _recorded(state.places, found, ended, tuning)
    mode_count = jnp.where(state.walks_begun == 0, (places.log_p > -jnp.inf).sum(dtype=jnp.int32), state.mode_count)
    if not tuning.most_legs:
        return state._replace(places=places, mode_count=mode_count)
    can_afford = (state.spent < tuning.walk_budget) & with_walks
    onward &= (lanes.legs > 0) & (lanes.legs < tuning.most_legs) & can_afford
    is_free = ~lanes.is_busy & ~onward
    walk = state.walks_begun + jnp.cumsum(is_free, dtype=jnp.int32) - 1
    begins = is_free & (walk < 2 * d * mode_count) & can_afford

    def task(lane: Lane, place: Places, walk: Array, onward: Array, begins: Array) -> Lane:
        mode, axis, side = walk // (2 * d), walk // 2 % d, 1 - 2 * (walk % 2)
        home = jax.tree.map(lambda a: a[mode], places)
        direction = (side * (jnp.arange(d) == axis)).astype(place.x.dtype)
        first = (home, direction, tuning.first_leg * jnp.linalg.norm(direction @ home.root), jnp.int32(1), mode)
        length = tuning.leg_growth * _TIE / jnp.abs(lane.tie).max()
        further = (place, jnp.sign(lane.tie), length, lane.legs + 1, lane.mode)
        return choose(onward | begins, _leg(*choose(onward, further, first)), lane)

    lanes = jax.vmap(task)(lanes, found, walk, onward, begins)
    return Exploration(lanes, places, mode_count, state.walks_begun + begins.sum(dtype=jnp.int32), state.spent)


def tell(state: Exploration, points: Array, log_p: Array, request: Request, tuning: Tuning) -> Exploration:
    """The state after the round that `ask` gave."""
    lanes, ended = jax.vmap(_advanced, (0, 0, 0, None, None))(state.lanes, points, log_p, state.places, tuning)
    lanes = _without_followers(lanes._replace(is_busy=lanes.is_busy & ~ended), tuning)
    # The free climbs wait for each other, so that the modes are recorded together.
    ended = jnp.where(state.walks_begun == 0, ~lanes.is_busy.any(), ended)
    state = state._replace(lanes=lanes, spent=state.spent + state.asked.sum(dtype=jnp.int32))
    return when(ended.any(), lambda state: _next_tasks(state, ended, request.with_walks, tuning), state)
