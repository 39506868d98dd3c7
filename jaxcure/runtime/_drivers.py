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
from ._compiled import Optimisation, Partial
from ._engine import Engine, unstacked
from ._points import cost_in_rows, densities_at, densities_of
from ._run import ZERO_DENSITY, Draws, Run

_ROWS_IN_A_SLICE = 2**24  # for each data set: about a second on a CPU, and most often the whole fit
_DRAWS_IN_A_BUFFER = 4096  # or a multiple, so that nearby numbers of draws share a program


class Start(NamedTuple):
    """What a sampler starts from: a target, the points to climb from, a guess of each coordinate's width, and a key."""

    target: samplers.Target
    points: np.ndarray
    scale: np.ndarray
    key_data: np.ndarray
    # For one data set alone: the leaves of a finished run, for more draws from its proposal and at its stride.
    last_state: Sequence[np.ndarray] = ()
    # For the stepped driver: what takes the place of the target's log-densities, and an exploration to go on from.
    densities: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    explored: samplers.AutoState | None = None
    used_rows: int | None = None  # if the target's rows are mostly there as padding
    modes: samplers.KnownModes | None = None  # for the population, if another sampler has found several


class AutoResult(NamedTuple):
    """The sampler's last state, and its draws. The leaves are NumPy's."""

    state: samplers.AutoState
    kept: samplers.KeptDraws


def _write(kept: samplers.KeptDraws, first: Array, new: samplers.KeptDraws) -> None:
    for every, latest in zip(jax.tree.leaves(kept), jax.tree.leaves(new), strict=True):
        every[int(first) : int(first) + len(latest)] = latest


def _show(engine: Engine, drawing: samplers.Drawing, request: samplers.Request, tuning: samplers.Tuning) -> None:
    if drawing.steps:
        engine.watch("sampling", int(samplers.draws_so_far(drawing, request)), int(request.draws))
    else:
        engine.watch("warm-up", int(drawing.adaptations), tuning.most_adaptations)


def _continued(engine: Engine, start: Start, request: samplers.Request) -> samplers.AutoState:
    drawing = samplers.Drawing.of_leaves(start.last_state)
    log_p = densities_at(engine, start.target, np.asarray(drawing.current.x), np.asarray(drawing.current.seed))
    given = engine.cast((drawing, log_p, request))
    return jax.device_get(engine.compiled(samplers.continued, Optimisation.NONE, *given)(*given))


def _stepped(
    engine: Engine, start: Start, chains: int, request: samplers.Request, tuning: samplers.Tuning
) -> AutoResult:
    """The sampler's loop in Python, for one data set on a CPU."""
    given, request = engine.cast(((start.key_data, start.points, start.scale), request))
    if start.last_state:
        state = _continued(engine, start, request)
    elif start.explored:
        state = start.explored.ready_to_draw()
    else:
        init = engine.compiled(Partial.of(samplers.init, chains=chains, tuning=tuning), Optimisation.NONE, *given)
        state = jax.device_get(init(*given))
    log_p = np.zeros(len(state.needed), state.points.dtype)

    def program(phase: Callable[..., object], optimisation: Optimisation) -> Callable[..., samplers.RoundResult]:
        return engine.compiled(
            Partial.of(samplers.tell, tuning=tuning, phase=phase), optimisation, state, log_p, request
        )

    drawing = program(samplers.draw, Optimisation.MEDIUM)  # these compile side by side, the slowest first
    densities = start.densities or densities_of(engine, start.target, start.points, start.used_rows)
    exploring = program(samplers.explore, Optimisation.NONE) if tuning.explores else None
    state, kept = engine.resumed("auto", AutoResult(state, samplers.draw_buffer(int(request.draws), state.proposals)))
    while (needed := np.asarray(state.needed)).any():
        log_p[needed] = densities(np.asarray(state.points)[needed], np.asarray(state.seeds)[needed])
        step = exploring if exploring and np.asarray(state.exploration.climbs.is_busy).any() else drawing
        state, first, new = step(state, log_p, request)
        if int(state.drawing.steps):
            _write(kept, first, new)
            engine.watch("sampling", int(first), int(request.draws))
        else:
            engine.watch("warm-up", int(state.drawing.adaptations), tuning.most_adaptations)
        engine.remember("auto", AutoResult(state, kept))
    return AutoResult(jax.tree.map(np.asarray, state), kept)


def _begin(
    key_data: Array, points: Array, scale: Array, is_wanted: Array, *, chains: int, room: int, tuning: samplers.Tuning
) -> AutoResult:
    state = samplers.init(key_data, points, scale, chains, tuning).only_if(is_wanted)
    return AutoResult(state, samplers.draw_buffer(room, state.proposals))


def _one_slice(
    target: samplers.Target,
    request: samplers.Request,
    budget: Array,
    result: AutoResult,
    *,
    tuning: samplers.Tuning,
    in_turn: bool,
) -> AutoResult:
    """About `budget` evaluations of the sampler's loop.

    With `in_turn`, the data sets' densities are evaluated one after another, as the series of one already fill a CPU's
    cache.
    """
    densities = jax.custom_batching.sequential_vmap(samplers.seeded_densities) if in_turn else samplers.seeded_densities
    return AutoResult(*samplers.advance(partial(densities, target), *result, request, budget, tuning))


def _mapped(*arguments: object, function: Callable[..., AutoResult], axes: tuple[int | None, ...]) -> AutoResult:
    return jax.vmap(function, axes)(*arguments)


def _fused(
    engine: Engine, start: Start, is_wanted: np.ndarray, chains: int, request: samplers.Request, tuning: samplers.Tuning
) -> AutoResult:
    """The sampler's loop as one program, whose state stays on the device between slices.

    It is for one data set, or for a stack of them if `is_wanted` is a vector. That is false for those that only pad the
    stack.
    """
    step, has_loop = max(_DRAWS_IN_A_BUFFER // chains, 1), start.target.has_loop
    room = step * math.ceil(int(request.draws) / step)
    begin = Partial.of(_begin, chains=chains, room=room, tuning=tuning)
    one_slice = Partial.of(_one_slice, tuning=tuning, in_turn=has_loop and not engine.plan.is_accelerator)
    if is_wanted.ndim:
        begin = Partial.of(_mapped, function=begin, axes=(0, 0, 0, 0))
        one_slice = Partial.of(_mapped, function=one_slice, axes=(0, None, None, 0))
    if start.last_state:
        result = AutoResult(state := _continued(engine, start, request), samplers.draw_buffer(room, state.proposals))
    else:
        first = engine.cast((start.key_data, start.points, start.scale, is_wanted))
        result = engine.resumed("auto", engine.compiled(begin, Optimisation.NONE, *first)(*first))
    budget = np.int32(max(_ROWS_IN_A_SLICE // cost_in_rows(start.target.row_count), 1))
    given = engine.placed((start.target, request, budget))
    advance = engine.compiled(one_slice, Optimisation.FULL if has_loop else Optimisation.MEDIUM, *given, result)
    while np.asarray(result.state.needed).any():
        result = advance(*given, result)
        if not is_wanted.ndim:
            _show(engine, jax.device_get(result.state.drawing), request, tuning)
            engine.remember("auto", result)
    return engine.fetched(result)


def _side_by_side(
    engine: Engine, starts: Sequence[Start], chains: int, request: samplers.Request, tuning: samplers.Tuning
) -> list[AutoResult]:
    results: dict[int, AutoResult] = {}
    for members, stack in engine.stacks(starts):
        result = _fused(engine, stack, np.arange(engine.width) < len(members), chains, request, tuning)
        results |= zip(members, unstacked(result), strict=False)
    return [results[i] for i in range(len(starts))]


def _by_chain(kept: samplers.KeptDraws, request: samplers.Request) -> samplers.KeptDraws:
    return jax.tree.map(lambda a: a[: request.draws].swapaxes(0, 1), kept)


def drive(
    engine: Engine,
    starts: Sequence[Start],
    chains: int,
    request: samplers.Request,
    tuning: samplers.Tuning = samplers.USUAL,
) -> list[AutoResult]:
    """Run the default sampler from each start, by the driver that suits the engine. Draws are (chain, draw, ...)."""
    if engine.width > 1:
        results = _side_by_side(engine, starts, chains, request, tuning)
    elif engine.plan.is_accelerator:
        results = [_fused(engine, start, np.array(True), chains, request, tuning) for start in starts]
    else:
        results = [_stepped(engine, start, chains, request, tuning) for start in starts]
    if not all(result.state.exploration.mode_count for result in results):
        raise ValueError(ZERO_DENSITY)
    return [AutoResult(state, _by_chain(kept, request)) for state, kept in results]


def as_run(result: AutoResult, draws: Draws, request: samplers.Request) -> Run:
    """The sampler's result as a `Run`, with its entries for `fit.info` and any sign that the proposal misses mass."""
    drawing, kept = result.state.drawing, result.kept
    shape = pareto_k(np.ravel(kept.proposed_ratio))
    problem = (
        f"The proposal misses a tail or a second region of the posterior (Pareto k = {shape:.2f}). "
        "Tighten the priors, above all that of gamma if the model has it, or simplify the model."
    )
    with np.errstate(invalid="ignore"):
        is_early = request.are_short and samplers.starts_too_soon(drawing, kept.proposed_ratio, request)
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
    last = drawing._replace(
        current=jax.tree.map(lambda a: a[:, -1], kept.points)
    )  # a screen's draws were weighed since
    stats = {"lp": np.array(kept.points.log_p), "acceptance_rate": np.array(kept.acceptance_rate)}
    return Run(draws, stats, report, last_state=list(map(np.array, jax.tree.leaves(last))))
