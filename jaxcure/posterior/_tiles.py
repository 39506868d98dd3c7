"""A log-likelihood over many points and rows, from the host, in tiles of one shape.

Its programs know neither the number of rows nor the priors. So one compilation serves the sampler, its screen, the
notes, the criteria and survival curves, for data of any size. A likelihood may come in stages, each a program of its
own, which models then share: one latency with any count, and one count with any latency and formula.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, lax

from .._plan import CPU, current_plan
from ..numerics import HostValues, Values, for_device
from ..runtime import Call, Engine, Partial, Polish
from ._likelihood import CHUNKED_FROM, Likelihood, Rowwise, Stage, Uneven, some_rows, weighted

POINTS, ROWS = CPU.tile  # an accelerator's tiles are multiples of these
_POINTS_IN_A_CALL, _ROWS_IN_A_CALL = 1024, 4096  # at most
_WIDE, _WIDE_POINTS = 256, 64  # points of so many numbers, as with group effects, go so few to a call
_CALLS_IN_A_JOB = 4  # a thread takes these at once. They end soon enough for Ctrl-C.
_TILES_TO_SHARE = 24  # fewer take less time than handing them to another thread
_DRAWS_IN_LANE = 50
_RESULT = "log_likelihood"


def _blank(stage: Stage, dtype: jax.typing.DTypeLike) -> dict[str, jax.ShapeDtypeStruct]:
    """The shapes of a stage's results in one call."""
    plan = current_plan()
    points, rows = plan.tile
    widths = {name: rows if by_row else 1 for name, by_row in stage.gives} or {_RESULT: rows}
    return {name: jax.ShapeDtypeStruct((plan.tiles, points, width), dtype) for name, width in widths.items()}


_spare: dict[tuple[jax.ShapeDtypeStruct, Device], list[Array]] = {}


def _borrowed(like: jax.ShapeDtypeStruct, device: Device) -> Array:
    """Room for results, from `_spare` if it has any. Fresh memory for each call would cost as much as the work."""
    try:
        return _spare.setdefault((like, device), []).pop()
    except IndexError:
        with jax.enable_x64(like.dtype == np.float64):
            return jax.device_put(np.zeros(like.shape, like.dtype), device, may_alias=False)


def _over_tiles(given: Values, rows: Values, counts: Array, room: Values, stage: Stage, is_first: bool) -> Values:
    """A stage in `counts` tiles of points by tiles of rows. It is given values, or the last one's results."""
    (point_tiles, row_tiles), (_, size) = counts, current_plan().tile

    def fill(i: Array, results: Values) -> Values:
        own_rows = {
            name: lax.dynamic_slice_in_dim(a, lax.rem(i, row_tiles) * size, size, -1) for name, a in rows.items()
        }

        def at_point(own: Values) -> Values:
            found = stage.function(own, own_rows)
            found = found if stage.gives else {_RESULT: weighted(found, own_rows)}
            return {name: jnp.broadcast_to(found[name], a.shape[2:]).astype(a.dtype) for name, a in results.items()}

        place = lax.div(i, row_tiles) if is_first else i
        new = jax.vmap(at_point)({name: lax.dynamic_index_in_dim(a, place, 0, False) for name, a in given.items()})
        return {name: lax.dynamic_update_index_in_dim(a, new[name], i, 0) for name, a in results.items()}

    return lax.fori_loop(jnp.int32(0), point_tiles * row_tiles, fill, room)


def _point_tiles(example: HostValues) -> int:
    """How many tiles of points a call has room for."""
    is_wide = sum(math.prod(a.shape[1:]) for a in example.values()) >= _WIDE
    return math.ceil((_WIDE_POINTS if is_wide else _POINTS_IN_A_CALL) / current_plan().tile[0])


def _programs(
    engine: Engine, stages: Sequence[Stage], rows: Sequence[HostValues], example: HostValues, worker: int
) -> list[Callable[..., Values]]:
    """Start compiling each stage for a worker. The last goes first, as it holds any series."""
    dtype, leading = np.float64 if engine.x64 else np.float32, (_point_tiles(example), engine.plan.tile[0])
    values = {name: jax.ShapeDtypeStruct(leading + a.shape[1:], dtype) for name, a in example.items()}
    given, counts = [values, *(_blank(stage, dtype) for stage in stages)], np.zeros(2, np.int32)

    def program(i: int) -> Callable[..., Values]:
        function = Partial.of(_over_tiles, stage=stages[i]._replace(reads=()), is_first=i == 0)
        return engine.compiled(
            function, Polish.FULL, given[i], rows[i], counts, given[i + 1], worker=worker, in_place=True
        )

    return [program(i) for i in reversed(range(len(stages)))][::-1]


class _Patch(NamedTuple):
    """The work of one call: some tiles of points, by one part of the rows."""

    first_tile: int
    point_tiles: int
    part: int
    row_tiles: int


def _by_point(results: Array, patch: _Patch) -> np.ndarray:
    """A view of shape (tile of points, point, tile of rows, row). It must be dropped before the next call."""
    used = np.asarray(results)[: patch.point_tiles * patch.row_tiles]
    return used.reshape(patch.point_tiles, patch.row_tiles, *results.shape[1:]).swapaxes(1, 2)


class Tiles:
    """The weighted log-likelihood of these rows. Values have points on their first axis, as in the `example`."""

    def __init__(self, engine: Engine, likelihood: Rowwise, rows: HostValues, example: HostValues) -> None:
        self._engine, self._likelihood, self.count = engine, likelihood, len(rows["weight"])
        self._stages, self._some_rows = likelihood.stages(list(rows)), some_rows(rows)
        self._parts = [self._part(rows, first) for first in range(0, self.count, _ROWS_IN_A_CALL)]
        self._room = _point_tiles(example)
        self._blanks = [_blank(stage, np.float64 if engine.x64 else np.float32) for stage in self._stages]
        self._programs = cache(partial(_programs, engine, self._stages, self._parts[0], example))
        self._programs(0)

    def _part(self, rows: HostValues, first: int) -> list[HostValues]:
        """For each stage, the rows of one call. Those that fill it up are copies of the last, with no weight."""
        places = np.arange(first, first + _ROWS_IN_A_CALL)
        part = {name: a.take(places, -1, mode="clip") for name, a in rows.items()}
        part["weight"][places >= self.count] = 0
        return [self._engine.cast({name: part[name] for name in stage.reads}) for stage in self._stages]

    def _patches(self, points: int) -> Iterator[_Patch]:
        plan, workers = self._engine.plan, len(self._engine.workers)
        point_tiles = math.ceil(points / plan.tile[0])
        for part in range(len(self._parts)):
            row_tiles = math.ceil(min(self.count - part * _ROWS_IN_A_CALL, _ROWS_IN_A_CALL) / plan.tile[1])
            most = min(plan.tiles // row_tiles, self._room)
            calls = math.ceil(point_tiles / most)
            if point_tiles * row_tiles >= _TILES_TO_SHARE:
                calls = min(workers * math.ceil(calls / workers), point_tiles)
            for tiles in np.array_split(np.arange(point_tiles), calls):
                yield _Patch(int(tiles[0]), len(tiles), part, row_tiles)

    def _run(self, values: HostValues, take: Callable[[np.ndarray, _Patch, np.ndarray], None]) -> None:
        """Call `take` with each patch's points, the patch, and its results as `_by_point` gives them."""
        count = len(next(iter(values.values())))
        order = np.arange(count)
        if isinstance(self._likelihood, Uneven):  # a tile's points share the length of their series
            with np.errstate(all="ignore"):
                efforts = self._likelihood.effort(values, self._some_rows)
            order = order if efforts is None else np.argsort(efforts, kind="stable")
        size = self._engine.plan.tile[0]
        places, dtype = np.arange(self._room * size).reshape(-1, size), float if self._engine.x64 else np.float32
        patches, workers = list(self._patches(count)), len(self._engine.workers)
        jobs = min(workers * math.ceil(len(patches) / _CALLS_IN_A_JOB / workers), len(patches))

        def work(job: int) -> None:
            worker, device = job % workers, self._engine.workers[job % workers]
            rooms = [{name: _borrowed(like, device) for name, like in blank.items()} for blank in self._blanks]
            for patch in patches[job::jobs]:
                first, counts = patch.first_tile, np.array([patch.point_tiles, patch.row_tiles], np.int32)
                chosen = order.take(first * size + places, mode="clip")
                given = for_device({name: a[chosen].astype(dtype, copy=False) for name, a in values.items()})
                for i, program in enumerate(self._programs(worker)):
                    given = rooms[i] = program(given, self._parts[patch.part][i], counts, rooms[i])
                points = order[first * size : (first + patch.point_tiles) * size]
                take(points, patch, _by_point(given[_RESULT], patch))
            for room, blank in zip(rooms, self._blanks, strict=True):
                for name, like in blank.items():
                    _spare[like, device].append(room[name])

        self._engine.side_by_side(work, range(jobs))

    def totals(self, values: HostValues) -> np.ndarray:
        """The sum over the rows at each point."""
        sums = np.zeros((len(next(iter(values.values()))), len(self._parts)))

        def take(points: np.ndarray, patch: _Patch, found: np.ndarray) -> None:
            sums[points, patch.part] = np.einsum("apbr->ap", found, dtype=float).ravel()[: len(points)]

        self._run(values, take)
        with np.errstate(invalid="ignore"):
            return sums.sum(1)

    def table(self, values: HostValues) -> np.ndarray:
        """Each row's term, of shape (point, row)."""
        table = np.empty((len(next(iter(values.values()))), self.count))

        def take(points: np.ndarray, patch: _Patch, found: np.ndarray) -> None:
            own = table[:, patch.part * _ROWS_IN_A_CALL : (patch.part + 1) * _ROWS_IN_A_CALL]
            own[points] = found.reshape(-1, math.prod(found.shape[2:]))[: len(points), : own.shape[1]]

        self._run(values, take)
        return table


def _whole(rows: Values, draws: Values, count: Array, likelihood: Likelihood) -> Array:
    def fill(i: Array, table: Array) -> Array:
        return table.at[i].set(weighted(likelihood({name: values[i] for name, values in draws.items()}, rows), rows))

    return lax.fori_loop(0, count, fill, jnp.zeros((len(next(iter(draws.values()))), len(rows["weight"]))))


def pointwise(likelihood: Likelihood, rows: HostValues, draws: HostValues, engine: Engine | None = None) -> np.ndarray:
    """The weighted log-likelihood of shape (draw, row), for parameters with the draws on their first axis."""
    engine, count = engine or Engine(), len(next(iter(draws.values())))
    if isinstance(likelihood, Rowwise):
        return Tiles(engine, likelihood, rows, draws).table(draws)
    width = 1 if count == 1 and rows["weight"].size >= CHUNKED_FROM else _DRAWS_IN_LANE  # or one program serves all
    places = np.minimum(np.arange(math.ceil(count / width) * width), count - 1)
    lanes = {name: a[places.reshape(-1, width)] for name, a in draws.items()}
    call = Call(Partial.of(_whole, likelihood=likelihood), rows, lanes, (min(count, width),))
    return engine.call(call).reshape(places.size, -1)[:count]


def summed(likelihood: Likelihood, rows: HostValues, example: HostValues) -> Callable[[HostValues], np.ndarray]:
    """The function from draws like the example's to their log-likelihoods of all rows."""
    if isinstance(likelihood, Rowwise):
        return Tiles(Engine(), likelihood, rows, example).totals
    return lambda draws: pointwise(likelihood, rows, draws).sum(1)
