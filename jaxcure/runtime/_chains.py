"""Chains of any kernel, run a chunk at a time: their warm-up, their stride, and their draws.

A run is a series of legs. After the warm-up, pilot runs choose the stride, each four times as long as the last until
one is long enough to tell. While the draws then fail their diagnostics, the run is made twice as long, and the stride
with it.

Many short chains branch halfway through the warm-up: each superchain goes on from one of its members. Nested R-hat then
sees whether the other half was enough to forget a start, however alike or unlike the first starts were.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._arguments import listed
from ..diagnostics import SUPERCHAINS, diagnose_each, has_mixed, smallest_ess, superchain_of
from ..samplers import Advance, Begin, Chunk, Program, Started
from ._engine import Call, Engine
from ._run import Draws, Run, Settings, state_like

_MOST_SLOTS, _FEWEST_SLOTS, _CHUNK_NUMBERS = 250, 8, 2**21  # a chunk's draws, which its buffers hold
_CHUNK_STEPS = 2000  # a checkpoint gets the chains' state about this often
_PILOT_DRAWS = 250
_PILOT_RESOLVES = 12  # a pilot of that length can measure autocorrelation times up to this many of its draws
_DRAWS_IN_A_TIME = 3  # draws in one autocorrelation time: the default 4,000 then hold about 1,300 effective ones
_WARM_UP, _PILOT, _SAMPLING, _FINISHED = range(4)
_PHASE_NAMES = ("warm-up", "pilot", "sampling")


class Pace(NamedTuple):
    """What a kind of kernel needs: its warm-up unless the user gives one, and the most steps in a draw."""

    warmup: int = 1000
    longest_stride: int = 1
    likely_stride: int = 1  # for the time left, until a pilot has measured it
    branches: bool = True  # whether many short chains do
    judges_integers: bool = False  # whether the stride heeds them too. They may be latent counts that nobody asked for.


class Launch(NamedTuple):
    """What a program's kernel is built from, each chain's start, and each chain's key as two integers."""

    shared: object
    starts: object
    keys: np.ndarray
    last_state: Sequence[np.ndarray] = ()  # of a run that these chains go on from


class _Leg(NamedTuple):
    phase: int
    length: int  # in draws, or in warm-up in steps
    stride: int  # in warm-up, that of the pilot which follows
    steps: int = 0  # that the chains have taken in all
    before_sampling: int = 0  # how many of those
    done: int = 0  # of the length


class _Chains(NamedTuple):
    """All that one data set's chains need in order to go on. Statistics are summed over a draw's steps."""

    leg: _Leg
    state: object
    draws: Draws  # of this leg so far, of shape (draw, chain, ...)
    sums: Draws


def _mixing(draws: Draws, pace: Pace, nested: bool = False) -> np.ndarray:
    """The diagnostics that decide the stride. An integer may rightly never move."""
    judged = {name: a.swapaxes(0, 1) for name, a in draws.items() if a.dtype.kind == "f" or pace.judges_integers}
    tables = diagnose_each(judged, nested)
    return np.vstack([t if draws[name].dtype.kind == "f" else t[~np.isnan(t[:, 0])] for name, t in tables.items()])


def _is_nested(settings: Settings, pace: Pace) -> bool:
    """With no warm-up the chains cannot branch."""
    return settings.are_short and pace.branches and settings.warmup != 0


def _steps_to_branching(leg: _Leg, nested: bool) -> int:
    """Positive only in the first half of short chains' first warm-up."""
    is_first = leg.phase == _WARM_UP and leg.steps == leg.done
    return math.ceil(leg.length / 2) - leg.done if is_first and nested else 0


def _branched(state: object, chains: int) -> object:
    """Each chain in the state of one of its superchain. That is picked at random, as starts may follow a pattern."""
    groups = superchain_of(chains)
    picked = np.searchsorted(groups, np.arange(SUPERCHAINS)) + np.random.default_rng(0).integers(np.bincount(groups))
    return jax.tree.map(lambda a: a[picked[groups]], state)


def _after_leg(chains: _Chains, settings: Settings, pace: Pace) -> _Chains:
    leg, stride, longest, nested = chains.leg, chains.leg.stride, pace.longest_stride, _is_nested(settings, pace)
    if leg.phase == _SAMPLING:
        may_grow = 2 * stride <= longest and settings.can_be_judged and nested == settings.are_short
        if not may_grow or has_mixed(_mixing(chains.draws, pace, nested)):
            return chains._replace(leg=leg._replace(phase=_FINISHED))
        spare = leg.length % 2
        draws = {name: a[spare + 1 :: 2] for name, a in chains.draws.items()}
        sums = {name: a[spare::2] + a[spare + 1 :: 2] for name, a in chains.sums.items()}
        return _Chains(leg._replace(stride=2 * stride, done=leg.length // 2), chains.state, draws, sums)

    phase = _PILOT if longest > 1 else _SAMPLING
    if leg.phase == _PILOT:
        correlation_time = settings.chains * _PILOT_DRAWS / smallest_ess(_mixing(chains.draws, pace), bulk_only=True)
        needed = math.ceil(stride * correlation_time / _DRAWS_IN_A_TIME)
        if correlation_time <= _PILOT_RESOLVES or needed >= longest:
            phase, stride = _SAMPLING, min(needed, longest)
        else:  # the chains have not yet seen all of the posterior, so nor has their tuning
            phase, stride = _WARM_UP if settings.warmup is None else _PILOT, 4 * stride
    length = {_WARM_UP: _PILOT_DRAWS * stride, _PILOT: _PILOT_DRAWS, _SAMPLING: settings.draws}[phase]
    draws, sums = jax.tree.map(lambda a: a[:0], (chains.draws, chains.sums))
    return _Chains(_Leg(phase, length, stride, leg.steps, leg.steps), chains.state, draws, sums)


def _thin(leg: _Leg, settings: Settings) -> int:
    return {_WARM_UP: 1, _PILOT: leg.stride}.get(leg.phase, leg.stride * settings.thin)


def _expected_steps(leg: _Leg, settings: Settings, pace: Pace) -> int:
    """How many steps a chain will have taken in the end, as far as that can be told in this leg."""
    steps = leg.steps + (leg.length - leg.done) * _thin(leg, settings)
    if leg.phase == _SAMPLING:
        return steps
    stride = min(max(leg.stride, pace.likely_stride), pace.longest_stride)
    pilot = _PILOT_DRAWS * stride if pace.longest_stride > 1 else 0
    return steps + pilot + settings.draws * settings.thin * stride


def _blank_chunk(started: Started, keys: np.ndarray) -> Chunk:
    numbers = sum(value.size for value in started.kept.values())
    slots = int(np.clip(_CHUNK_NUMBERS // numbers, _FEWEST_SLOTS, _MOST_SLOTS))
    buffers = jax.tree.map(lambda a: np.zeros((len(a), slots, *a.shape[1:]), a.dtype), (started.kept, started.stats))
    return Chunk._make([started.state, keys, np.zeros(len(keys), np.int32), started.stats, *buffers])


def _as_run(chains: _Chains, settings: Settings, pace: Pace) -> Run:
    """Over a draw's steps, statistics that are floats are averaged, and counts and flags are summed."""
    draws, sums = jax.tree.map(lambda a: np.ascontiguousarray(a.swapaxes(0, 1)), (chains.draws, chains.sums))
    stats = {name: a / _thin(chains.leg, settings) if a.dtype.kind == "f" else a for name, a in sums.items()}
    report = {"warmup": chains.leg.before_sampling, "stride": chains.leg.stride}
    if _is_nested(settings, pace):
        report["superchains"] = SUPERCHAINS
    return Run(draws, stats, report, last_state=list(map(np.asarray, jax.tree.leaves((chains.leg, chains.state)))))


def run_chains(
    engine: Engine, program: Program, launches: Sequence[Launch], settings: Settings, pace: Pace, together: bool = True
) -> list[Run]:
    """Warm up and sample each data set. Those that are at the same place in their legs go as one program."""
    every, blanks = [], []
    begun = engine.call_each([Call(Begin(program), own.shared, own.starts, together=together) for own in launches])
    for started, launch in zip(begun, launches, strict=True):
        if not started.valid.all():
            invalid = listed(np.flatnonzero(~started.valid).tolist(), 5)
            raise ValueError(
                f"init has zero or undefined density in chain {invalid}. Start every chain inside the support."
            )
        settings.require_memory(sum(value[0].size for value in started.kept.values()))
        first = _Leg(_WARM_UP, pace.warmup if settings.warmup is None else settings.warmup, 1)
        nothing = jax.tree.map(lambda a: a[None][:0], (started.kept, started.stats))
        state = started.state
        if launch.last_state:
            last, state = state_like((first, state), launch.last_state)
            first, pace = last._replace(phase=_SAMPLING, length=settings.draws, done=0), pace._replace(longest_stride=1)
        chains = engine.resumed(type(program).__name__, _Chains(first, state, *nothing))
        every.append(chains._replace(leg=_Leg(*map(int, chains.leg))))
        blanks.append(_blank_chunk(started, launch.keys))

    while (leg := min(chains.leg for chains in every)).phase != _FINISHED:
        members = [i for i, chains in enumerate(every) if chains.leg == leg]
        if leg.done == leg.length:
            for i in members:
                every[i] = _after_leg(every[i], settings, pace)
            continue

        def show(chunk: Chunk, leg: _Leg = leg) -> None:
            engine.watch(
                _PHASE_NAMES[leg.phase], leg.steps + int(chunk.steps.min()), _expected_steps(leg, settings, pace)
            )

        thin, slots = _thin(leg, settings), min(next(iter(blanks[i].kept.values())).shape[1] for i in members)
        size = min(slots, max(_CHUNK_STEPS // thin, 1), leg.length - leg.done)
        if (to_branching := _steps_to_branching(leg, _is_nested(settings, pace))) > 0:
            size = min(size, to_branching)
        plan = (leg.steps, size, thin, *((leg.steps - leg.done, leg.length) if leg.phase == _WARM_UP else (0, 0)))
        calls = [
            Call(Advance(program), launches[i].shared, blanks[i]._replace(state=every[i].state), plan, together)
            for i in members
        ]
        for i, chunk in zip(members, engine.to_end(calls, show), strict=True):
            new = 0 if leg.phase == _WARM_UP else size
            draws, sums = jax.tree.map(
                lambda old, part, new=new: np.concatenate([old, part[:, :new].swapaxes(0, 1)]),
                (every[i].draws, every[i].sums),
                (chunk.kept, chunk.stats),
            )
            state = _branched(chunk.state, settings.chains) if size == to_branching else chunk.state
            every[i] = _Chains(leg._replace(steps=leg.steps + size * thin, done=leg.done + size), state, draws, sums)
        engine.remember(type(program).__name__, every[0])
    return [_as_run(chains, settings, pace) for chains in every]
