"""The chance of each state and the time in it, from the first state or from a later one."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import islice
from typing import NamedTuple, TypeAlias, Unpack

import numpy as np

from ..._arguments import no_others
from ..._numbers import readable
from ..._warnings import DataWarning, warn
from ...data import Data, Table
from ...models import Contrast, FloatsLike, PredictionGrid, Question, WeightedRows, weighted_mean
from ...models.cure import agreed_unit, discount_rate, last_time
from ...results import Part, Prediction, State
from ...runtime import Progress, part_of, random_stream
from .. import (
    CommonOptions,
    CurveOptions,
    Population,
    PredictionRunner,
    Waning,
    distinct_subjects,
    one_time,
    parts_of,
    row_sets_of,
    sources_of,
    time_grid,
    waning_times,
    with_basis,
)
from ._course import Partition
from ._multistate import Multistate
from ._running import ROWS_ON_A_GRID, WorthsRequest, worths_of
from ._worths import Valuation

StartState: TypeAlias = tuple[State, float | timedelta]
_RARELY, _MOSTLY = 0.01, 0.9


class Crossing(NamedTuple):
    """How often progression-free survival rises above overall survival by some time, on average over the rows."""

    share: float
    horizon: float

    def __str__(self) -> str:
        return f"The curves cross in {self.share:.0%} of the draws, up to time {readable(self.horizon, 4)}."

    def caution(self) -> str:
        """What users must be told, if they cross more than rarely."""
        if self.share < _RARELY:
            return ""
        remedy = " Try other latencies." if self.share > _MOSTLY else ""
        return f"{self} Where progression-free survival lies above overall survival, it is cut down to it.{remedy}"

    def warn_if_common(self) -> None:
        if caution := self.caution():
            warn(caution, DataWarning)


def _worths(
    model: Multistate, state: object, utilities: Mapping | None
) -> tuple[list[dict[State, float]], list[PredictionGrid]]:
    """The states' values in what is asked for: one state, the utilities, or else every state, with their column."""
    if utilities is None and state is None:
        every = model.diagram.states
        return [{own: 1.0} for own in every], [PredictionGrid("state", np.array(every, object))]
    if utilities is None:
        return [{model.diagram.named("state", state): 1.0}], []
    if state is not None:
        raise ValueError("give either state or utilities, not both")
    numbers_given = utilities.values() if isinstance(utilities, Mapping) else []
    if not numbers_given or not all(isinstance(u, numbers.Real) and math.isfinite(u) for u in numbers_given):
        raise ValueError(f"utilities must give a number for some states, as {{{model.diagram.start!r}: 0.9}} does")
    return [{model.diagram.named("utilities", name): float(u) for name, u in utilities.items()}], []


def _start(model: Multistate, start: StartState | None) -> tuple[State, float]:
    if start is None:
        return model.diagram.start, 0.0
    if not isinstance(start, tuple | list) or len(start) != 2:
        raise ValueError(f"start must be a state and a time, such as ({model.diagram.start!r}, 2), not {start!r}")
    state = model.diagram.named("start", start[0])
    time = one_time(model.longest, start[1], "start's time")
    if isinstance(model.course, Partition) and (state, time) != _start(model, None):
        raise ValueError(
            "partitioned survival does not say who goes from one state to another, so it has no later start. Fit each "
            "transition, and use jaxcure.multistate."
        )
    if not model.diagram.exits(state):
        raise ValueError(f"start names {state!r}, which nobody leaves, so there is nothing to predict")
    return state, time


def _request(
    model: Multistate,
    start: tuple[State, float],
    times: PredictionGrid,
    worths: list[dict[State, float]],
    rate: float | None,
) -> WorthsRequest:
    """On a reset clock a later state has just been entered. The first state's clock has run since time 0."""
    (state, time), course = start, model.course
    if (times.values < time).any():
        raise ValueError(f"times count from time 0, so they cannot be before start's time, {readable(time, 6)}")
    if state != course.diagram.start:
        course = replace(course, diagram=course.diagram.onward_from(state))
    starts = {part: 0.0 if course.clock == "reset" and model.course.is_later(part) else time for part in course.parts}
    values = np.array([[worth.get(own, 0.0) for own in course.diagram.states] for worth in worths])
    rates = None if rate is None else np.full(len(worths), rate)
    return WorthsRequest(course, starts, times.values - time, Valuation(values, rates))


def occupancy(
    model: Multistate,
    newdata: Data | WeightedRows | None,
    times: FloatsLike | None,
    state: object,
    start: StartState | None = None,
    **options: Unpack[CommonOptions],
) -> tuple[Prediction, Crossing]:
    (worths, states), origin, grid = _worths(model, state, None), _start(model, start), time_grid(model.longest, times)
    grid = grid._replace(values=origin[1] + grid.values) if times is None else grid
    return _predict(model, newdata, _request(model, origin, grid, worths, None), [grid, *states], **options)


def time_in(
    model: Multistate,
    newdata: Data | None,
    times: FloatsLike | None,
    state: object,
    start: StartState | None,
    utilities: Mapping | None,
    discount: float,
    time_unit: str | None,
    **options: Unpack[CommonOptions],
) -> tuple[Prediction, Crossing]:
    horizons = time_grid(model.longest, last_time(model.longest.problem) if times is None else times)
    (worths, states), rate = (
        _worths(model, state, utilities),
        discount_rate(discount, agreed_unit(model.time_unit, time_unit)),
    )
    request = _request(model, _start(model, start), horizons, worths, rate)
    return _predict(model, newdata, request, [horizons, *states], **options)


class Accrual(NamedTuple):
    """The discounted time in a state, or the discounted chance of entering it."""

    state: State
    rate: float  # for one unit of time
    counts_entries: bool = False


def accrued(
    model: Multistate,
    rows: WeightedRows,
    times: np.ndarray,
    accruals: Sequence[Accrual],
    **options: Unpack[CommonOptions],
) -> tuple[np.ndarray, Crossing]:
    """The rows' mean of each accrual up to each time, of shape (draw, time, accrual). One pass gives them all."""
    marks = np.array([[own.state == state for state in model.diagram.states] for own in accruals], float)
    counts_entries = np.array([[own.counts_entries] for own in accruals])
    valuation = Valuation(
        marks * ~counts_entries,
        np.array([own.rate for own in accruals]),
        marks * counts_entries if counts_entries.any() else None,
    )
    request = WorthsRequest(model.course, dict.fromkeys(model.course.parts, 0.0), times, valuation)
    grids = [PredictionGrid("time", times), PredictionGrid("accrual", np.arange(len(accruals)))]
    draws, crossing = _predict(model, rows, request, grids, **options | CommonOptions(average=True, draws=True))
    return draws.reshape(-1, len(times), len(accruals)), crossing


def _populations(
    model: Multistate,
    parts: Sequence[Part],
    tables: Sequence[Table],
    curve_options: CurveOptions,
    waning: Waning | None,
) -> dict[Part, Population]:
    """From tables in the order of those parts' records, and of each one's `sources_of`."""
    seeds = random_stream(curve_options.seed).integers(2**31, size=max(model.fit_numbers.values()) + 1).tolist()
    remaining, found, for_each_record = iter(tables), {}, 2 if waning else 1
    for part in parts:
        mixture, seed = model.mixtures[part], seeds[model.fit_numbers[part]]
        own = list(islice(remaining, for_each_record * len(mixture.parts)))
        for record, table in zip(mixture.parts, own[::for_each_record], strict=True):
            model.check_rows(part, record, table, curve_options.effects, waning)
        found[part] = Population(mixture, row_sets_of(mixture.parts, iter(own), curve_options._replace(seed=seed)))
    return found


def _blocks(
    request: WorthsRequest,
    settings: Sequence[list[Population]],
    rows: np.ndarray,
    weights: np.ndarray | None,
    on_progress: Progress,
) -> Iterator[np.ndarray]:
    """The answers of `worths_of`, of shape (row, setting, answer, draw). A mean has one row for each grid."""
    runner = PredictionRunner.of(len(settings[0][0].mixture.order), len(rows))
    groups = parts_of(len(rows), ROWS_ON_A_GRID)
    for number, indices in enumerate(groups):
        own_weights = None if weights is None else weights[indices]
        part_progress = part_of(on_progress, number, len(groups))
        each = [
            worths_of(runner, request, own, rows[indices], own_weights, part_of(part_progress, row_set, len(settings)))
            for row_set, own in enumerate(settings)
        ]
        yield from (np.stack(found, 1) for found in zip(*each, strict=True))


def _finished(
    question: Question,
    request: WorthsRequest,
    settings: Sequence[list[Population]],
    weights: np.ndarray | None,
    on_progress: Progress,
) -> tuple[np.ndarray, float]:
    """The question's answers for each row, or for their mean; and the share of draws in which the curves cross."""
    distinct, inverse = distinct_subjects(row_set for own in settings for part in own for row_set in part.row_sets)
    sizes = np.bincount(inverse, weights)
    if weights is not None:
        distinct, sizes = distinct[sizes > 0], sizes[sizes > 0]
        totals = np.array([sizes[indices].sum() for indices in parts_of(len(sizes), ROWS_ON_A_GRID)])
        mean = weighted_mean(_blocks(request, settings, distinct, sizes, on_progress), totals)
        return question.finished(list(mean[:, 1:]))[None], mean[:, 0].mean()
    found, crossing = [], []
    for block in _blocks(request, settings, distinct, None, on_progress):
        found.append(question.finished(list(block[:, :, 1:].swapaxes(0, 1))))
        crossing.append(block[:, :, 0].mean((1, 2)))
    return np.concatenate(found)[inverse], np.average(np.concatenate(crossing), weights=sizes)


def _predict(
    model: Multistate,
    newdata: Data | WeightedRows | None,
    request: WorthsRequest,
    grids: list[PredictionGrid],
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
    progress: bool = False,
    **unknown: object,
) -> tuple[Prediction, Crossing]:
    no_others(_predict, unknown)
    question = Question(average, contrast, ratio, by, draws, prob, effects, progress)
    all_cause = all_cause is None or all_cause
    parts = [part for part in model.mixtures if part in request.course.parts]
    records = [record for part in parts for record in model.mixtures[part].parts]
    if all_cause:
        model.check_all_cause(parts)
    curve_options, crossing = CurveOptions(all_cause, effects, seed, waning_times(records, waning)), []

    def evaluate(tables: list[list[Table]], weights: np.ndarray | None, on_progress: Progress) -> np.ndarray:
        by_part = (_populations(model, parts, own, curve_options, waning) for own in tables)
        settings = [[own[part] for part in request.course.parts] for own in by_part]
        found, share = _finished(question, request, settings, weights, on_progress)
        crossing.append(share)
        return found

    sources = [source for record in records for source in sources_of(record, all_cause, waning)]
    rows = model.fitted_rows(effects, all_cause) if newdata is None else newdata
    answer = question.answer(sources, rows, grids, evaluate, draw_shape=model.shape)
    answer = with_basis(answer, all_cause) if model.with_other_deaths() else answer
    return answer, Crossing(float(np.mean(crossing) * request.times.any()), grids[0].values.max())
