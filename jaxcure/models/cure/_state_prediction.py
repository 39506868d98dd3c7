"""The chance of each state and the time in it, for the distinct rows, a block at a time."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeAlias, Unpack

import numpy as np

from ..._arguments import no_others
from ..._numbers import readable
from ..._warnings import DataWarning, warn
from ...data import Data, Table
from ...results import Mixture, Part, Prediction, Worth, rises_of
from ...runtime import Engine, random_stream
from .. import Contrast, Grid, Points, Question, WeightedRows, weighted_mean
from ._multistate import Multistate
from ._observed import last_time
from ._prediction import CommonOptions, distinct_rows, sources_of, time_grid, waning_times, with_basis
from ._sides import Side, Viewpoint
from ._units import agreed_unit, discount_rate
from ._waning import Waning

_PILOT_DRAWS, _ROWS_IN_A_PILOT = 16, 32  # on which a grid is refined
_BLOCK_NUMBERS = 2**12  # rows times draws. Each has some hundred times.
_BLOCKS_AT_ONCE = 2
_RARELY, _MOSTLY = 0.01, 0.9


class Crossing(NamedTuple):
    """How often progression-free survival rises above overall survival by some time, on average over the rows."""

    share: float
    horizon: float

    def __str__(self) -> str:
        return f"The curves cross in {self.share:.0%} of the draws, up to time {readable(self.horizon, 4)}."

    def warn_if_common(self) -> None:
        if self.share >= _RARELY:
            remedy = " Try other latencies." if self.share > _MOSTLY else ""
            warn(
                f"{self} Where progression-free survival lies above overall survival, it is cut down to it.{remedy}",
                DataWarning,
            )


class _Hazard(NamedTuple):
    """A transition for some rows: a side for each part of its mixture."""

    mixture: Mixture
    sides: list[Side]

    def thinned(self, count: int) -> "_Hazard":
        mixture = self.mixture.at(self.mixture.spread(count))
        return _Hazard(
            mixture, [side._replace(record=own) for side, own in zip(self.sides, mixture.parts, strict=True)]
        )

    def rises(self, rows: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Of shape (cell, row, draw)."""
        log_times = np.broadcast_to(np.log(grid[1:, None, None]), (len(grid) - 1, len(rows), 1))
        logs = np.concatenate([side.each(rows).log_survival(log_times) for side in self.sides], -1)
        return rises_of(np.concatenate([np.zeros_like(logs[:1]), logs]).take(self.mixture.order, -1))


Hazards: TypeAlias = Mapping[Part, _Hazard]


def _rises(hazards: Hazards, rows: np.ndarray, grid: np.ndarray) -> dict[Part, np.ndarray]:
    return {transition: hazard.rises(rows, grid) for transition, hazard in hazards.items()}


def _worths(
    model: Multistate, state: object, utilities: Mapping | None, rate: float | None
) -> tuple[list[Worth], list[Grid]]:
    """What is asked for: one state, the utilities, or else every state, with the column that names them."""
    if utilities is None and state is None:
        every = model.diagram.states
        return [Worth({own: 1.0}, rate) for own in every], [Grid("state", np.array(every, object))]
    if utilities is None:
        return [Worth({model.diagram.named("state", state): 1.0}, rate)], []
    if state is not None:
        raise ValueError("give either state or utilities, not both")
    numbers_given = utilities.values() if isinstance(utilities, Mapping) else []
    if not numbers_given or not all(isinstance(u, numbers.Real) and math.isfinite(u) for u in numbers_given):
        raise ValueError(f"utilities must give a number for some states, as {{{model.diagram.start!r}: 0.9}} does")
    return [Worth({model.diagram.named("utilities", name): float(u) for name, u in utilities.items()}, rate)], []


def occupancy(
    model: Multistate,
    newdata: Data | WeightedRows | None,
    times: Points | None,
    state: object,
    **options: Unpack[CommonOptions],
) -> tuple[Prediction, Crossing]:
    worths, states = _worths(model, state, None, None)
    return _predict(model, newdata, time_grid(model.longest, times), worths, states, **options)


def time_in(
    model: Multistate,
    newdata: Data | None,
    times: Points | None,
    state: object,
    utilities: Mapping | None,
    discount: float,
    time_unit: str | None,
    **options: Unpack[CommonOptions],
) -> tuple[Prediction, Crossing]:
    horizons = time_grid(model.longest, last_time(model.longest.problem) if times is None else times)
    worths, states = _worths(model, state, utilities, discount_rate(discount, agreed_unit(model.time_unit, time_unit)))
    return _predict(model, newdata, horizons, worths, states, **options)


class _Block(NamedTuple):
    worths: np.ndarray  # of shape (row, setting, time and worth, draw)
    crossing: np.ndarray  # for each row, the share of the draws and settings in which the curves cross


def _blocks(
    model: Multistate, settings: Sequence[Hazards], rows: np.ndarray, worths: Sequence[Worth], times: np.ndarray
) -> Iterator[_Block]:
    """A few of the rows at a time."""
    pilots = [{transition: hazard.thinned(_PILOT_DRAWS) for transition, hazard in own.items()} for own in settings]
    size, rate = max(_BLOCK_NUMBERS // math.prod(model.shape), 1), worths[0].discount_rate or 0.0

    def of_block(grids: Sequence[np.ndarray], block: np.ndarray) -> _Block:
        found, crosses = [], []
        for hazards, grid in zip(settings, grids, strict=True):
            rises = _rises(hazards, block, grid)
            found.append(model.course.worths(grid, rises, worths, times))
            crosses.append(model.course.crosses(rises) & times.any())
        shape = (len(block), len(settings), len(times) * len(worths), -1)
        return _Block(np.einsum("swtrd->rstwd", found).reshape(shape), np.mean(crosses, (0, 2)))

    for part in np.split(rows, range(_ROWS_IN_A_PILOT, len(rows), _ROWS_IN_A_PILOT)):
        grids = [model.course.grid(times, partial(_rises, pilot, part), rate) for pilot in pilots]
        blocks = np.split(part, range(size, len(part), size))
        yield from Engine(threads=_BLOCKS_AT_ONCE).in_order(partial(of_block, grids), blocks)


def _predict(
    model: Multistate,
    newdata: Data | WeightedRows | None,
    times: Grid,
    worths: Sequence[Worth],
    states: Sequence[Grid],
    /,
    *,
    average: bool = False,
    contrast: Contrast | None = None,
    ratio: bool = False,
    by: str | Sequence[str] | None = None,
    draws: bool = False,
    prob: float = 0.95,
    all_cause: bool | None = None,
    effects: str = "fitted",
    seed: int = 0,
    waning: Waning | None = None,
    **unknown: object,
) -> tuple[Prediction, Crossing]:
    no_others(_predict, unknown)
    question = Question(average, contrast, ratio, by, draws, prob, effects)
    all_cause = all_cause is None or all_cause
    if all_cause:
        model.check_all_cause()
    ends = waning_times([record for _, record in model.records], waning)
    sources = [sources_of(record, all_cause, waning) for _, record in model.records]

    crossing: list[float] = []

    def hazards_of(tables: Sequence[Table]) -> Hazards:
        hazards = {transition: _Hazard(mixture, []) for transition, mixture in model.mixtures.items()}
        seeds = dict(zip(hazards, random_stream(seed).integers(2**31, size=len(hazards)).tolist(), strict=True))
        remaining = iter(tables)
        for (transition, record), own in zip(model.records, sources, strict=True):
            rows = [next(remaining) for _ in own]
            model.check_rows(transition, record, rows[0], effects, waning)
            hazards[transition].sides.append(
                Side.of(record, rows, Viewpoint(all_cause, effects, seeds[transition], ends))
            )
        return hazards

    def evaluate(tables: list[list[Table]], weights: np.ndarray | None) -> np.ndarray:
        settings = list(map(hazards_of, tables))
        sides = [side for hazards in settings for hazard in hazards.values() for side in hazard.sides]
        distinct, inverse = distinct_rows(a for side in sides for a in (*side.designs, *(side.subjects or ())))
        sizes = np.bincount(inverse, weights)

        def blocks() -> Iterator[np.ndarray]:
            shares = []
            for block in _blocks(model, settings, distinct, worths, times.values):
                shares.append(block.crossing)
                yield block.worths
            crossing.append(np.average(np.concatenate(shares), weights=sizes))

        if weights is not None:
            return question.finished(list(weighted_mean(blocks(), sizes)))[None]
        return np.concatenate([question.finished(list(block.swapaxes(0, 1))) for block in blocks()])[inverse]

    rows = model.fitted_rows(effects, all_cause) if newdata is None else newdata
    with np.errstate(divide="ignore", over="ignore"):
        answer = question.answer(list(chain(*sources)), rows, [times, *states], evaluate, draw_shape=model.shape)
    answer = with_basis(answer, all_cause) if model.with_other_deaths() else answer
    return answer, Crossing(float(np.mean(crossing)), times.values.max())
