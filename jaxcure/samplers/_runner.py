"""Chains of any kernel, run a chunk at a time: their warm-up, their stride, and their draws."""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from ..diagnostics import diagnose_each, has_mixed, smallest_ess
from ..numerics import PyTree
from ..runtime import Call, Pipeline
from ._run import Draws, Run, Settings
from ._stages import Advance, Begin, Chunk, Program, Started

_MOST_SLOTS, _FEWEST_SLOTS, _CHUNK_NUMBERS = 250, 8, 2**19  # a chunk's draws, which its buffers hold
_CHUNK_STEPS = 2000  # a checkpoint gains an entry about this often
_PILOT_DRAWS = 250
_PILOT_RESOLVES = 12  # a pilot of that length can measure autocorrelation times up to this many of its draws
_DRAWS_IN_A_TIME = 3  # draws in one autocorrelation time: the default 4,000 then hold about 1,300 effective ones


class Chains:
    """Chains that have started, and go on when they are asked to."""

    def __init__(self, program: Program, shared: PyTree, started: Started, keys: np.ndarray, together: bool) -> None:
        numbers = sum(value[0].size for value in started.kept.values())
        self._slots = int(np.clip(_CHUNK_NUMBERS // numbers, _FEWEST_SLOTS, _MOST_SLOTS))
        kept, stats = jax.tree.map(
            lambda a: np.zeros((len(a), self._slots, *a.shape[1:]), a.dtype), (started.kept, started.stats)
        )
        self._blank = Chunk(started.state, keys, cast(Array, np.zeros(len(keys), np.int32)), started.stats, kept, stats)
        self._call = Call(Advance(program), shared, None, together=together, sliced=True)
        self._warming = (0, 0)
        self.steps = 0

    def _chunks(self, phase: str, count: int, thin: int, store: Callable[[int, int, Chunk], None]) -> Pipeline[None]:
        most = min(self._slots, max(_CHUNK_STEPS // thin, 1))
        for start in range(0, count, most):
            size = min(most, count - start)
            plan = (self.steps, size, thin, *self._warming)
            chunk = yield self._call._replace(lanes=self._blank, plan=plan, progress=(phase, start, count))
            self._blank = self._blank._replace(state=chunk.state)
            self.steps += size * thin
            store(start, size, chunk)

    def warm_up(self, steps: int) -> Pipeline[None]:
        """Steps in which the kernel tunes itself."""
        self._warming = (self.steps, steps)
        yield from self._chunks("warm-up", steps, 1, lambda *_: None)

    def take(self, phase: str, count: int, thin: int) -> Pipeline[Run]:
        """Draws. Over a draw's steps, statistics that are floats are averaged, and counts and flags are summed."""
        buffers = (self._blank.kept, self._blank.stats)
        stored = jax.tree.map(lambda a: np.empty((len(a), count, *a.shape[2:]), a.dtype), buffers)

        def store(start: int, size: int, chunk: Chunk) -> None:
            for every, part in zip(jax.tree.leaves(stored), jax.tree.leaves((chunk.kept, chunk.stats)), strict=True):
                every[:, start : start + size] = part[:, :size]

        yield from self._chunks(phase, count, thin, store)
        draws, sums = stored
        return Run(draws, {name: a / thin if a.dtype.kind == "f" else a for name, a in sums.items()}, {})


class Pace(NamedTuple):
    """What a kind of kernel needs: its warm-up unless the user gives one, and the most steps in a draw."""

    warmup: int = 1000
    longest_stride: int = 1


def _continuous(run: Run) -> np.ndarray:
    """The diagnostics of the parameters, without any latent counts."""
    return np.vstack(list(diagnose_each({k: v for k, v in run.draws.items() if v.dtype.kind == "f"}).values()))


def _find_stride(chains: Chains, settings: Settings, longest: int) -> Pipeline[int]:
    """From pilot runs, each four times as long as the last, until one is long enough to tell."""
    thin = 1
    while True:
        pilot = yield from chains.take("pilot", _PILOT_DRAWS, thin)
        size = settings.chains * _PILOT_DRAWS
        correlation_time = size / smallest_ess(_continuous(pilot), bulk_only=True)
        stride = math.ceil(thin * correlation_time / _DRAWS_IN_A_TIME)
        if correlation_time <= _PILOT_RESOLVES or stride >= longest:
            return min(stride, longest)
        thin *= 4
        if settings.warmup is None:  # the chains have not yet seen all of the posterior, so nor has their tuning
            yield from chains.warm_up(_PILOT_DRAWS * thin)


def _halved(run: Run) -> tuple[Draws, Draws]:
    """Every second draw, with the statistics of each pair."""
    spare = next(iter(run.draws.values())).shape[1] % 2
    stats = {name: a[:, spare::2] + a[:, spare + 1 :: 2] for name, a in run.stats.items()}
    draws = {name: a[:, spare + 1 :: 2] for name, a in run.draws.items()}
    return draws, {name: a / 2 if a.dtype.kind == "f" else a for name, a in stats.items()}


def run_chains(
    program: Program,
    shared: PyTree,
    starts: PyTree,
    rng: np.random.Generator,
    settings: Settings,
    together: bool = True,
    pace: Pace | None = None,
) -> Pipeline[Run]:
    """Warm up and sample.

    If the `pace` allows a stride above 1, pilot runs choose it. While the draws then fail their diagnostics, the run is
    made twice as long, and the stride with it.
    """
    pace, keys = pace or Pace(), rng.integers(2**32, size=(settings.chains, 2)).astype(np.uint32)
    started = yield Call(Begin(program), shared, starts, together=together)
    if not started.valid.all():
        raise ValueError(
            f"init has zero or undefined density in chain {', '.join(map(str, np.flatnonzero(~started.valid)[:5]))}. "
            "Start every chain inside the support."
        )
    settings.require_memory(sum(value[0].size for value in started.kept.values()))
    chains = Chains(program, shared, started, keys, together)
    yield from chains.warm_up(pace.warmup if settings.warmup is None else settings.warmup)
    stride = (yield from _find_stride(chains, settings, pace.longest_stride)) if pace.longest_stride > 1 else 1
    warmup = chains.steps
    run = yield from chains.take("sampling", settings.draws, stride * settings.thin)
    while 2 * stride <= pace.longest_stride and settings.can_be_judged and not has_mixed(_continuous(run)):
        stride *= 2
        more = yield from chains.take("sampling", settings.draws - settings.draws // 2, stride * settings.thin)
        draws, stats = jax.tree.map(lambda *parts: np.concatenate(parts, 1), _halved(run), (more.draws, more.stats))
        run = Run(draws, stats, {})
    return run._replace(report={"warmup": warmup, "stride": stride})
