"""Chains of any kernel, run a chunk at a time: their warm-up, their stride, and their draws.

A run is a series of legs. After the warm-up, pilot runs choose the stride, each four times as long as the last until
one is long enough to tell. While the draws then fail their diagnostics, the run is made twice as long, and the stride
with it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._arguments import listed
from ..diagnostics import diagnose_each, has_mixed, smallest_ess
from ..samplers import Advance, Begin, Chunk, Program, Started
from ._engine import Call, Engine
from ._run import Draws, Run, Settings

_MOST_SLOTS, _FEWEST_SLOTS, _CHUNK_NUMBERS = 250, 8, 2**19  # a chunk's draws, which its buffers hold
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


class Launch(NamedTuple):
    """What a program's kernel is built from, each chain's start, and each chain's key as two integers."""

    shared: object
    starts: object
    keys: np.ndarray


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


def _continuous(draws: Draws) -> np.ndarray:
    """The diagnostics of the parameters, without any latent counts."""
    parameters = {name: a.swapaxes(0, 1) for name, a in draws.items() if a.dtype.kind == "f"}
    return np.vstack(list(diagnose_each(parameters).values()))


def _after_leg(chains: _Chains, settings: Settings, longest: int) -> _Chains:
    leg, stride = chains.leg, chains.leg.stride
    if leg.phase == _SAMPLING:
        if 2 * stride > longest or not settings.can_be_judged or has_mixed(_continuous(chains.draws)):
            return chains._replace(leg=leg._replace(phase=_FINISHED))
        spare = leg.length % 2
        draws = {name: a[spare + 1 :: 2] for name, a in chains.draws.items()}
        sums = {name: a[spare::2] + a[spare + 1 :: 2] for name, a in chains.sums.items()}
        return _Chains(leg._replace(stride=2 * stride, done=leg.length // 2), chains.state, draws, sums)

    phase = _PILOT if longest > 1 else _SAMPLING
    if leg.phase == _PILOT:
        correlation_time = settings.chains * _PILOT_DRAWS / smallest_ess(_continuous(chains.draws), bulk_only=True)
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
    numbers = sum(value[0].size for value in started.kept.values())
    slots = int(np.clip(_CHUNK_NUMBERS // numbers, _FEWEST_SLOTS, _MOST_SLOTS))
    buffers = jax.tree.map(lambda a: np.zeros((len(a), slots, *a.shape[1:]), a.dtype), (started.kept, started.stats))
    return Chunk._make([started.state, keys, np.zeros(len(keys), np.int32), started.stats, *buffers])


def _as_run(chains: _Chains, settings: Settings) -> Run:
    """Over a draw's steps, statistics that are floats are averaged, and counts and flags are summed."""
    draws, sums = jax.tree.map(lambda a: np.ascontiguousarray(a.swapaxes(0, 1)), (chains.draws, chains.sums))
    stats = {name: a / _thin(chains.leg, settings) if a.dtype.kind == "f" else a for name, a in sums.items()}
    return Run(draws, stats, {"warmup": chains.leg.before_sampling, "stride": chains.leg.stride})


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
        chains = engine.resumed(type(program).__name__, _Chains(first, started.state, *nothing))
        every.append(chains._replace(leg=_Leg(*map(int, chains.leg))))
        blanks.append(_blank_chunk(started, launch.keys))

    while (leg := min(chains.leg for chains in every)).phase != _FINISHED:
        members = [i for i, chains in enumerate(every) if chains.leg == leg]
        if leg.done == leg.length:
            for i in members:
                every[i] = _after_leg(every[i], settings, pace.longest_stride)
            continue

        def show(chunk: Chunk, leg: _Leg = leg) -> None:
            engine.watch(
                _PHASE_NAMES[leg.phase], leg.steps + int(chunk.steps.min()), _expected_steps(leg, settings, pace)
            )

        thin, slots = _thin(leg, settings), min(next(iter(blanks[i].kept.values())).shape[1] for i in members)
        size = min(slots, max(_CHUNK_STEPS // thin, 1), leg.length - leg.done)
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
            every[i] = _Chains(
                leg._replace(steps=leg.steps + size * thin, done=leg.done + size), chunk.state, draws, sums
            )
        engine.remember(type(program).__name__, every[0])
    return [_as_run(chains, settings) for chains in every]
