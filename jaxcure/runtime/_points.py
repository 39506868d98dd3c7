"""A target's densities and parameters at points that the host holds."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import HostValues, Numbers, Values
from ..samplers import BLOCK, Target, in_blocks, noise_of, seeded_densities
from ._engine import Call, Engine

_POINTS_IN_A_LANE, _DRAWS_IN_A_LANE = 512, 2048
_PARAMETERS_AT_ONCE = 128  # points
_ROWS_TO_SHARE = 15_000  # fewer take less time than handing them to another thread
_ROWS_IN_A_LANE = 2**22  # they end within a second or so, so that Ctrl-C is heard


def cost_in_rows(target: Target) -> int:
    """What one density costs. The fixed part of it is worth about 200 rows."""
    return max(target.row_count, 200)


def _densities(target: Target, lane: tuple[Array, Array, Array]) -> Array:
    x, seeds, count = lane
    return seeded_densities(target, x, seeds, jnp.arange(len(x)) < count)


def _parameters(target: Target, lane: tuple[Array, Array, Array]) -> Values:
    def of_block(x: Array, seeds: Array) -> Values:
        return target.parameters(x, noise_of(seeds, target.noise_size))

    return in_blocks(of_block, *lane, _PARAMETERS_AT_ONCE)


def _dealt(x: Numbers, seeds: Numbers | None, each: int, room: int) -> tuple[Numbers, ...]:
    """Lanes of `each` points, with `room` for more, and how many each lane has. Spare places repeat the last point."""
    firsts = np.arange(0, len(x), each)
    rows = np.minimum(firsts[:, None] + np.arange(room), len(x) - 1)
    seeds = np.zeros(len(x), np.uint32) if seeds is None else seeds
    return x.take(rows, 0), seeds.take(rows), np.minimum(len(x) - firsts, each).astype(np.int32)


def densities_call(target: Target, x: Numbers, seeds: Numbers | None = None, each: int = BLOCK) -> Call:
    """The call that evaluates the rows of x in lanes of `each`."""
    return Call(_densities, target, _dealt(x, seeds, each, _POINTS_IN_A_LANE))


def densities_at(engine: Engine, target: Target, x: Numbers, seeds: Numbers | None = None) -> np.ndarray:
    """The log-density at each row of x, with the noise of its seed or with none."""
    workers = len(engine.workers) if len(x) * cost_in_rows(target) > _ROWS_TO_SHARE else 1
    most = min(_POINTS_IN_A_LANE, max(_ROWS_IN_A_LANE // cost_in_rows(target), BLOCK))
    lanes = workers * math.ceil(len(x) / most / workers)
    each = BLOCK * math.ceil(len(x) / lanes / BLOCK)
    return engine.call(densities_call(target, x, seeds, each))[:, :each].ravel()[: len(x)]


def parameters_call(target: Target, x: Numbers, seeds: Numbers | None = None) -> Call:
    """The call that gives what a fit stores of each row of x."""
    lanes = _dealt(x, seeds, _DRAWS_IN_A_LANE, _DRAWS_IN_A_LANE)
    return Call(_parameters, target, lanes, quick=not target.noise_size)


def parameters_at(
    engine: Engine, targets: Sequence[Target], points: Sequence[tuple[Numbers, Numbers | None]]
) -> list[HostValues]:
    """For each target, what a fit stores of its points x and their seeds. They keep their leading axes."""
    calls = [
        parameters_call(target, x.reshape(-1, x.shape[-1]), None if seeds is None else seeds.ravel())
        for target, (x, seeds) in zip(targets, points, strict=True)
    ]

    def shaped(values: np.ndarray, leading: tuple[int, ...]) -> np.ndarray:
        return np.concatenate(values)[: math.prod(leading)].reshape(*leading, *values.shape[2:])

    return [
        {name: shaped(values, x.shape[:-1]) for name, values in found.items()}
        for found, (x, _) in zip(engine.call_each(calls), points, strict=True)
    ]
