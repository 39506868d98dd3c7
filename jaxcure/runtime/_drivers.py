"""Two ways to run the default sampler. They do the same arithmetic.

- *Stepped*, for one data set on a CPU: a Python loop round two programs, the density and the sampler's `tell`. The
  density's points are spread over the cores, and `tell` is compiled once for all models of a size.
- *Fused*, for several under `vmap`, and for any on an accelerator: the whole loop is one program, which returns to the
  host in a few long stretches.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .. import samplers
from ..diagnostics import SUPERCHAINS, pareto_k
from ._compiled import Partial, Polish
from ._engine import Engine, unstacked
from ._points import cost_in_rows, densities_at, densities_of
from ._run import ZERO_DENSITY, Draws, Run

_ROWS_IN_A_STRETCH = 2**24  # for each data set: about a second on a CPU, and most often the whole fit
_DRAWS_IN_A_BUFFER = 4096  # or a multiple, so that nearby numbers of draws share a program


class Start(NamedTuple):
    """A target, the points from which to climb, a guess of each coordinate's width, and a key as two integers."""

    target: samplers.Target
    points: np.ndarray
    scale: np.ndarray
    words: np.ndarray
    # For one data set alone: the leaves of a finished run, for more draws from its proposal and at its stride.
    last_state: Sequence[np.ndarray] = ()
    # For the stepped driver: what takes the place of the target's log-densities, and an exploration to go on from.
    densities: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    explored: samplers.State | None = None
    used_rows: int | None = None  # if the target's rows are mostly there to fill up a shape


class End(NamedTuple):
    """The sampler's last state, and its draws. The leaves are NumPy's."""

    state: samplers.State
    kept: samplers.Kept


def _write(kept: samplers.Kept, first: Array, new: samplers.Kept) -> None:
    for every, latest in zip(jax.tree.leaves(kept), jax.tree.leaves(new), strict=True):
        every[int(first) : int(first) + len(latest)] = latest


def _show(engine: Engine, drawing: samplers.Drawing, request: samplers.Request, tuning: samplers.Tuning) -> None:
    if drawing.steps:
        engine.watch("sampling", int(samplers.draws_so_far(drawing, request)), int(request.draws))
    else:
        engine.watch("warm-up", int(drawing.adaptations), tuning.most_adaptations)


def _going_on(engine: Engine, start: Start, request: samplers.Request) -> samplers.State:
    drawing = samplers.Drawing.of_leaves(start.last_state)
    log_p = densities_at(engine, start.target, np.asarray(drawing.held.x), np.asarray(drawing.held.seed))
    given = engine.cast((drawing, log_p, request))
    return jax.device_get(engine.compiled(samplers.going_on, Polish.NONE, *given)(*given))


def _stepped(engine: Engine, start: Start, chains: int, request: samplers.Request, tuning: samplers.Tuning) -> End:
    given, request = engine.cast(((start.words, start.points, start.scale), request))
    if start.last_state:
        state = _going_on(engine, start, request)
    elif start.explored:
        state = start.explored.ready_to_draw()
    else:
        init = engine.compiled(Partial.of(samplers.init, chains=chains, tuning=tuning), Polish.NONE, *given)
        state = jax.device_get(init(*given))
    log_p = np.zeros(len(state.needed), state.points.dtype)

    def program(phase: Callable[..., object], polish: Polish) -> Callable[..., samplers.Told]:
        return engine.compiled(Partial.of(samplers.tell, tuning=tuning, phase=phase), polish, state, log_p, request)

    drawing = program(samplers.draw, Polish.SOME)  # these compile side by side, the slowest first
    densities = start.densities or densities_of(engine, start.target, start.points, start.used_rows)
    exploring = program(samplers.explore, Polish.NONE) if tuning.explores else None
    state, kept = engine.resumed("auto", End(state, samplers.room_for(int(request.draws), state.offers)))
    while (needed := np.asarray(state.needed)).any():
        log_p[needed] = densities(np.asarray(state.points)[needed], np.asarray(state.seeds)[needed])
        step = exploring if exploring and np.asarray(state.exploration.lanes.is_busy).any() else drawing
        state, first, new = step(state, log_p, request)
        if int(state.drawing.steps):
            _write(kept, first, new)
            engine.watch("sampling", int(first), int(request.draws))
        else:
            engine.watch("warm-up", int(state.drawing.adaptations), tuning.most_adaptations)
        engine.remember("auto", End(state, kept))
    return End(jax.tree.map(np.asarray, state), kept)


def _begin(
    words: Array, points: Array, scale: Array, is_wanted: Array, *, chains: int, room: int, tuning: samplers.Tuning
) -> End:
    state = samplers.init(words, points, scale, chains, tuning).only_if(is_wanted)
    return End(state, samplers.room_for(room, state.offers))


def _stretch(
    target: samplers.Target,
    request: samplers.Request,
    budget: Array,
    end: End,
    *,
    tuning: samplers.Tuning,
    in_turn: bool,
) -> End:
    """With `in_turn` the data sets' densities go one after another, as one's series already fill a CPU's cache."""
    densities = jax.custom_batching.sequential_vmap(samplers.seeded_densities) if in_turn else samplers.seeded_densities
    return End(*samplers.advance(partial(densities, target), *end, request, budget, tuning))


def _mapped(*arguments: object, function: Callable[..., End], axes: tuple[int | None, ...]) -> End:
    return jax.vmap(function, axes)(*arguments)


def _fused(
    engine: Engine, start: Start, is_wanted: np.ndarray, chains: int, request: samplers.Request, tuning: samplers.Tuning
) -> End:
    """The loop for one data set, or for a stack of them where `is_wanted` is a vector. All stays on the device."""
    step, has_loop = max(_DRAWS_IN_A_BUFFER // chains, 1), start.target.has_loop
    room = step * math.ceil(int(request.draws) / step)
    begin = Partial.of(_begin, chains=chains, room=room, tuning=tuning)
    stretch = Partial.of(_stretch, tuning=tuning, in_turn=has_loop and not engine.plan.is_accelerator)
    if is_wanted.ndim:
        begin = Partial.of(_mapped, function=begin, axes=(0, 0, 0, 0))
        stretch = Partial.of(_mapped, function=stretch, axes=(0, None, None, 0))
    if start.last_state:
        end = End(state := _going_on(engine, start, request), samplers.room_for(room, state.offers))
    else:
        first = engine.cast((start.words, start.points, start.scale, is_wanted))
        end = engine.resumed("auto", engine.compiled(begin, Polish.NONE, *first)(*first))
    budget = np.int32(max(_ROWS_IN_A_STRETCH // cost_in_rows(start.target.row_count), 1))
    given = engine.placed((start.target, request, budget))
    advance = engine.compiled(stretch, Polish.FULL if has_loop else Polish.SOME, *given, end)
    while np.asarray(end.state.needed).any():
        end = advance(*given, end)
        if not is_wanted.ndim:
            _show(engine, jax.device_get(end.state.drawing), request, tuning)
            engine.remember("auto", end)
    return engine.fetched(end)


def _side_by_side(
    engine: Engine, starts: Sequence[Start], chains: int, request: samplers.Request, tuning: samplers.Tuning
) -> list[End]:
    ends: dict[int, End] = {}
    for members, stack in engine.stacks(starts):
        end = _fused(engine, stack, np.arange(engine.width) < len(members), chains, request, tuning)
        ends |= zip(members, unstacked(end), strict=False)
    return [ends[i] for i in range(len(starts))]


def _by_chain(kept: samplers.Kept, request: samplers.Request) -> samplers.Kept:
    return jax.tree.map(lambda a: a[: request.draws].swapaxes(0, 1), kept)


def drive(
    engine: Engine,
    starts: Sequence[Start],
    chains: int,
    request: samplers.Request,
    tuning: samplers.Tuning = samplers.USUAL,
) -> list[End]:
    if engine.width > 1:
        ends = _side_by_side(engine, starts, chains, request, tuning)
    elif engine.plan.is_accelerator:
        ends = [_fused(engine, start, np.array(True), chains, request, tuning) for start in starts]
    else:
        ends = [_stepped(engine, start, chains, request, tuning) for start in starts]
    if not all(end.state.exploration.mode_count for end in ends):
        raise ValueError(ZERO_DENSITY)
    return [End(state, _by_chain(kept, request)) for state, kept in ends]


def as_run(end: End, draws: Draws, request: samplers.Request) -> Run:
    drawing, kept = end.state.drawing, end.kept
    shape = pareto_k(np.ravel(kept.offered_ratio))
    problem = (
        f"The proposal misses a tail or a second region of the posterior (Pareto k = {shape:.2f}). "
        "Tighten the priors, above all that of gamma if the model has it, or simplify the model."
    )
    with np.errstate(invalid="ignore"):
        is_early = request.are_short and samplers.starts_too_soon(drawing, kept.offered_ratio, request)
    report = {
        "warmup": int(drawing.spent) // len(kept.points.x),
        "stride": float(drawing.stride),
        "nan_proposals": int(drawing.nan_proposals),
        "attempts": 1 + int(drawing.restarts),
        "pareto_k": shape,
        "efficiency": float(drawing.ratios.efficiency),
        "problems": [problem] if drawing.misses_a_tail or drawing.is_hopeless or is_early else [],
    }
    if request.are_short:
        report["superchains"] = SUPERCHAINS
    last = drawing._replace(held=jax.tree.map(lambda a: a[:, -1], kept.points))  # a screen's draws were weighed since
    stats = {"lp": np.array(kept.points.log_p), "acceptance_rate": np.array(kept.acceptance_rate)}
    return Run(draws, stats, report, last_state=list(map(np.array, jax.tree.leaves(last))))
