"""A cure fit's predictions: a quantity is read off the curves of the distinct rows, a block at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TypedDict, Unpack

import numpy as np
import pandas as pd

from ..._arguments import no_others, suggest
from ...data import Data, SurvivalResponse, Table
from ...results import Prediction, Record, beside
from ...runtime import Engine
from .. import Contrast, Grid, Points, Predictors, Question, Source, WeightedRows
from ._likelihood import likelihood_of
from ._observed import context_of, last_time
from ._readings import (
    AnyCurves,
    Reading,
    Terms,
    cure_probability,
    hazard,
    latent_count,
    restricted_mean,
    survival,
    time_quantile,
    uncured_survival,
)
from ._sides import Side, Viewpoint, blocks_of
from ._units import YEARS_IN, agreed_unit, discount_rate
from ._waning import Waning

_GRID_STEPS = 50
_BLOCKS_AT_ONCE = 2  # one is summarised while the other has the cores
_WHERE_IT_BELONGS = {
    "times": "times is for survival, hazard, uncured_survival, cure_probability and restricted_mean",
    "q": "q is for time_quantile",
}


class CommonOptions(TypedDict, total=False):
    """Those that states take as well."""

    average: bool
    contrast: Contrast | None
    ratio: bool
    by: str | Sequence[str] | None
    draws: bool
    prob: float
    all_cause: bool | None
    effects: str
    seed: int
    waning: Waning | None


class Options(CommonOptions, total=False):
    given: float
    discount: float
    time_unit: str | None


def _points(argument: str, given: Points, may_be_zero: bool, below: float = np.inf) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    high_enough = values >= 0 if may_be_zero else values > 0
    if values.ndim != 1 or not len(values) or not (high_enough & (values < below)).all():
        wanted = "at least 0" if may_be_zero else "above 0"
        raise ValueError(f"{argument} must be numbers, {wanted} and below {below:g}, not {given!r}")
    return values


def in_model_time(record: Record, times: Points, argument: str) -> Points:
    """Timedeltas as days, if the fit's times are known to count days. Numbers stay as they are."""
    kind = pd.api.types.infer_dtype(np.ravel(np.asarray(times)))
    if kind.startswith("date"):
        raise ValueError(f"{argument} must be durations, not dates. Subtract the starting date.")
    if not kind.startswith("timedelta"):
        return times
    response = SurvivalResponse.of(record.description.formula)
    if not response.first.counts_days(record.problem.table):
        raise ValueError(f"{argument} must be numbers in the unit of {response.first.text!r}, which is not known")
    return np.asarray(pd.to_timedelta(np.ravel(np.asarray(times))) / pd.Timedelta(days=1))


def time_grid(record: Record, times: Points | None, may_be_zero: bool = True) -> Grid:
    if times is not None:
        return Grid("time", _points("times", in_model_time(record, times, "times"), may_be_zero))
    values = np.linspace(0, last_time(record.problem), _GRID_STEPS + 1)
    return Grid("time", values if may_be_zero else values[1:])


def distinct_rows(arrays: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first of each distinct row, and each row's place among those."""
    keys = np.vstack([array.reshape(-1, array.shape[-1]) for array in arrays])
    _, first, inverse = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    return first, inverse.ravel()  # NumPy 2.0 gives it another axis


def counts_all_causes(record: Record, all_cause: bool | None) -> bool:
    """As it is asked; by default, whether the fit has a life table."""
    return context_of(record.problem).background is not None if all_cause is None else all_cause


def with_basis(answer: Prediction, all_cause: bool, is_hazard: bool = False) -> Prediction:
    """A table of a model with a background hazard says whether it counts those deaths. Draws stay as they are."""
    if not isinstance(answer, pd.DataFrame):
        return answer
    return beside(answer, {"basis": "all causes" if all_cause else "excess" if is_hazard else "relative"})


def source_of(record: Record, all_cause: bool) -> Source:
    """The fit, with the columns that its life table reads if that is to count."""
    if not all_cause or (background := context_of(record.problem).background) is None:
        return Source(record)
    cells, covariates = background.cells, Predictors.of(record.problem).covariates
    lacking = "which the life table needs. Add it, or for relative survival give all_cause=False (--no-all-cause)."
    return Source(record, cells.columns, [name for name in cells.strata if name not in covariates], lacking=lacking)


def sources_of(record: Record, all_cause: bool, waning: Waning | None) -> list[Source]:
    """The fit, and under waning the same again for the rows at the reference's values."""
    source = source_of(record, all_cause)
    return [source, source._replace(reference=waning.reference)] if waning else [source]


def waning_times(records: Sequence[Record], waning: Waning | None) -> tuple[float, float] | None:
    """Its start and its end in the models' time, once it is seen to suit them."""
    if waning is None:
        return None
    if not isinstance(waning, Waning):
        raise ValueError(f"waning must be such as jaxcure.Waning({{'arm': 0}}, start=5, end=10), not {waning!r}")
    known = [name for record in records for name in (*Predictors.of(record.problem).covariates, *record.peers)]
    for name in waning.reference.keys() - known:
        hint = suggest(name, known) if known else "The model has none."
        raise ValueError(f"waning names {name!r}, which is not a covariate. {hint}")
    start, end = np.asarray(in_model_time(records[0], np.array([waning.start, waning.end]), "waning's times"), float)
    return start, end


def _terms(
    record: Record, quantity: Reading, all_cause: bool, given: float, discount: float, time_unit: str | None
) -> Terms:
    context = context_of(record.problem)
    if all_cause and not context.background and likelihood_of(record.problem).background:
        raise ValueError("all_cause needs a life_table: background_hazard gives the hazard only at each row's own time")
    if discount and quantity is not restricted_mean:
        raise ValueError("discount is for restricted_mean")
    if given and quantity not in (survival, uncured_survival, restricted_mean, time_quantile):
        raise ValueError("given is for cure_fraction, survival, uncured_survival, restricted_mean and time_quantile")
    if len(start := _points("given", in_model_time(record, given, "given"), True)) != 1:
        raise ValueError("given must be one time")
    unit = agreed_unit(context.time_unit, time_unit)
    return Terms(start[0], discount_rate(discount, unit), YEARS_IN[unit or "years"] if discount or all_cause else None)


def predict(
    record: Record,
    quantity: Reading,
    newdata: Data | WeightedRows | None,
    points: Grid | None,
    /,
    *,
    average: bool = False,
    contrast: Contrast | None = None,
    ratio: bool = False,
    by: str | Sequence[str] | None = None,
    draws: bool = False,
    prob: float = 0.95,
    all_cause: bool | None = None,
    given: float = 0.0,
    discount: float = 0.0,
    time_unit: str | None = None,
    effects: str = "fitted",
    seed: int = 0,
    waning: Waning | None = None,
    **unknown: object,
) -> Prediction:
    """`quantity` for each row and each of the named points; `CureFit` describes the options."""
    for name in unknown.keys() & _WHERE_IT_BELONGS:
        raise ValueError(_WHERE_IT_BELONGS[name])
    no_others(predict, unknown)
    if all_cause and points is None:
        raise ValueError("all_cause is for predictions at given times, as in the end nobody survives")
    all_cause = points is not None and counts_all_causes(record, all_cause)
    question = Question(average, contrast, ratio, by, draws, prob, effects)
    terms = _terms(record, quantity, all_cause, given, discount, time_unit)
    view = Viewpoint(all_cause, effects, seed, waning_times([record], waning))

    def read(curves: AnyCurves) -> Iterator[np.ndarray]:
        return (quantity(curves, x, terms) for x in (points.values if points else [np.inf]))

    def finished(sides: Sequence[Side], curves_of: Callable[[Side], AnyCurves], rows: int) -> np.ndarray:
        def over_points(side: Side) -> Iterable[np.ndarray]:
            if len(parts := side.by_draws(rows)) == 1:
                return read(curves_of(parts[0]))
            return np.concatenate([list(read(curves_of(part))) for part in parts], -1)

        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.stack(list(map(question.finished, zip(*map(over_points, sides), strict=True))), 1)

    def evaluate(tables: list[list[Table]], weights: np.ndarray | None) -> np.ndarray:
        sides = [Side.of(record, own, view) for own in tables]
        keys = [array for side in sides for array in side.designs]
        if weights is not None:
            distinct, inverse = distinct_rows(keys)
            return finished(sides, lambda side: side.population(distinct, inverse, weights), len(distinct))
        distinct, inverse = distinct_rows(keys + [array for side in sides for array in side.subjects or ()])
        parts = Engine(threads=_BLOCKS_AT_ONCE).side_by_side(
            lambda places: finished(sides, lambda side: side.each(distinct[places]), len(places)),
            blocks_of(len(distinct), record),
        )
        return np.concatenate(parts)[inverse]

    answer = question.answer(sources_of(record, all_cause, waning), newdata, [points] if points else [], evaluate)
    return with_basis(answer, all_cause, quantity is hazard) if likelihood_of(record.problem).background else answer


def cure_fraction(record: Record, newdata: Data | WeightedRows | None = None, **options: Unpack[Options]) -> Prediction:
    return predict(record, survival, newdata, None, **options)


def _over_times(
    quantity: Reading,
    may_be_zero: bool,
    record: Record,
    newdata: Data | None = None,
    times: Points | None = None,
    **options: Unpack[Options],
) -> Prediction:
    return predict(record, quantity, newdata, time_grid(record, times, may_be_zero), **options)


def _time_quantile(
    record: Record, newdata: Data | None = None, q: Points = 0.5, **options: Unpack[Options]
) -> Prediction:
    return predict(record, time_quantile, newdata, Grid("q", _points("q", q, False, below=1)), **options)


def _restricted_mean(
    record: Record, newdata: Data | None = None, times: Points | None = None, **options: Unpack[Options]
) -> Prediction:
    horizons = last_time(record.problem) if times is None else times
    return _over_times(restricted_mean, False, record, newdata, horizons, **options)


def _latent_count(record: Record, newdata: Data | None = None, **options: Unpack[Options]) -> Prediction:
    return predict(record, latent_count, newdata, None, **options)


# Each is the function behind the `CureFit` method of its name.
PREDICTIONS: dict[str, Callable[..., Prediction]] = {
    "cure_fraction": cure_fraction,
    "survival": partial(_over_times, survival, True),
    "hazard": partial(_over_times, hazard, False),
    "uncured_survival": partial(_over_times, uncured_survival, True),
    "cure_probability": partial(_over_times, cure_probability, True),
    "time_quantile": _time_quantile,
    "restricted_mean": _restricted_mean,
    "latent_count": _latent_count,
}
