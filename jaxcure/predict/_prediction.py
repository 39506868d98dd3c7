"""The predictions of a cure fit, of an average of such fits, and of a curve that is made from either.

All go through `predict`. It has a `Question` choose the rows, builds their curves' arrays (`_row_sets.py`), and reads a
quantity off those curves (`_quantities.py`), for each row or for their mean (`_populations.py`).
"""

from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from functools import partial
from typing import TypeAlias, TypedDict, Unpack, cast

import numpy as np
import pandas as pd

from .._arguments import no_others, suggest
from ..data import Data, SurvivalResponse, Table
from ..models import Contrast, FloatsLike, PredictionGrid, Predictors, Question, Source, WeightedRows
from ..models.cure import YEARS_IN, discount_rate, has_competing, last_time
from ..results import Mixture, Prediction, Record, beside
from ..runtime import Progress
from . import _quantities as quantities
from ._populations import Population, averaged, each_row
from ._quantities import Quantity
from ._row_sets import CurveOptions, RowSet, background_of, has_other_deaths, unit_of_all
from ._running import QuantityAt
from ._waning import Waning

Fitted: TypeAlias = Record | Mixture  # the draws of one fit, or of several
_GRID_STEPS = 50
_TAKE_GIVEN = (
    quantities.cure_fraction,
    quantities.survival,
    quantities.uncured_survival,
    quantities.restricted_mean,
    None,
)
_WHERE_IT_BELONGS = {
    "times": "times is for survival, hazard, uncured_survival, cure_probability and restricted_mean",
    "q": "q is for time_quantile",
}


class CommonOptions(TypedDict, total=False):
    """The options that the predictions of both curves and states take."""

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
    progress: bool


class Options(CommonOptions, total=False):
    given: float
    discount: float
    time_unit: str | None


def _points(argument: str, given: FloatsLike, may_be_zero: bool, below: float = np.inf) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    high_enough = values >= 0 if may_be_zero else values > 0
    if values.ndim != 1 or not len(values) or not (high_enough & (values < below)).all():
        wanted = "at least 0" if may_be_zero else "above 0"
        raise ValueError(f"{argument} must be numbers, {wanted} and below {below:g}, not {given!r}")
    return values


def in_model_time(record: Record, times: FloatsLike, argument: str) -> FloatsLike:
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


def one_time(record: Record, time: FloatsLike | timedelta, argument: str) -> float:
    if len(values := _points(argument, in_model_time(record, cast(FloatsLike, time), argument), True)) != 1:
        raise ValueError(f"{argument} must be one time")
    return float(values[0])


def time_grid(record: Record, times: FloatsLike | None, may_be_zero: bool = True) -> PredictionGrid:
    if times is not None:
        return PredictionGrid("time", _points("times", in_model_time(record, times, "times"), may_be_zero))
    values = np.linspace(0, last_time(record.problem), _GRID_STEPS + 1)
    return PredictionGrid("time", values if may_be_zero else values[1:])


def as_mixture(fitted: Fitted) -> Mixture:
    return fitted if isinstance(fitted, Mixture) else Mixture.of(fitted)


def counts_all_causes(record: Record, all_cause: bool | None) -> bool:
    """Whether other deaths count: as the user asks, or by default if the fit has a life table."""
    return background_of(record) is not None if all_cause is None else all_cause


def with_basis(answer: Prediction, all_cause: bool, is_hazard: bool = False) -> Prediction:
    """A table of a model with a background hazard says whether it counts those deaths. Draws stay as they are."""
    if not isinstance(answer, pd.DataFrame):
        return answer
    return beside(answer, {"basis": "all causes" if all_cause else "excess" if is_hazard else "relative"})


def source_of(record: Record, all_cause: bool) -> Source:
    """The fit at any fixed values, with the columns that its life table reads if that is to count."""
    source = Source(record, fixed=record.adjustments.fixed)
    if not all_cause or (background := background_of(record)) is None:
        return source
    cells, covariates = background.cells, Predictors.of(record.problem).covariates
    return source._replace(
        other_columns=cells.columns,
        open_factors=[name for name in cells.strata if name not in covariates],
        lacking="which the life table needs. Add it, or for relative survival give all_cause=False (--no-all-cause)."
        + cells.strata_advice,
    )


def sources_of(record: Record, all_cause: bool, waning: Waning | None) -> list[Source]:
    """The fit, and under waning the same again for the rows at the reference's values."""
    source = source_of(record, all_cause)
    return [source, source._replace(fixed={**source.fixed, **waning.reference})] if waning else [source]


def row_sets_of(records: Sequence[Record], tables: Iterator[Table], curve_options: CurveOptions) -> list[RowSet]:
    """A row set for each record. It takes the next tables, which come in the order of the records' `sources_of`."""
    return [
        RowSet.of(record, [next(tables) for _ in range(2 if curve_options.waning else 1)], curve_options)
        for record in records
    ]


def waning_times(records: Sequence[Record], waning: Waning | None) -> tuple[float, float] | None:
    """The waning's start and end in the models' unit of time, once it is seen to suit those models."""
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


def _quantity_at(
    records: Sequence[Record],
    quantity: Quantity | None,
    points: PredictionGrid | None,
    all_cause: bool,
    given: float,
    discount: float,
    time_unit: str | None,
) -> QuantityAt:
    """What to read off the curves, once the options are seen to suit the quantity."""
    if all_cause and any(has_other_deaths(record) and not background_of(record) for record in records):
        raise ValueError("all_cause needs a life_table: background_hazard gives the hazard only at each row's own time")
    if discount and quantity is not quantities.restricted_mean:
        raise ValueError("discount is for restricted_mean")
    if given and quantity not in _TAKE_GIVEN:
        raise ValueError("given is for cure_fraction, survival, uncured_survival, restricted_mean and time_quantile")
    if (given or quantity is quantities.cure_probability) and has_competing(records[0].problem):
        raise ValueError(
            "a cumulative incidence does not say who has had the competing event by a time, so it has no given= and no "
            "cure_probability. Fit each cause, and use jaxcure.multistate with start=."
        )
    start = one_time(records[0], given, "given")
    unit = unit_of_all(records, time_unit)
    years = YEARS_IN[unit or "years"] if discount or all_cause else 0.0
    return QuantityAt(
        quantity, points.values if points else np.array([np.inf]), start, discount_rate(discount, unit), years
    )


def predict(
    fitted: Fitted,
    quantity: Quantity | None,
    newdata: Data | WeightedRows | None,
    points: PredictionGrid | None,
    is_rough: bool = False,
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
    progress: bool = False,
    **unknown: object,
) -> Prediction:
    """The quantity for each row at each of the `points`. With no `quantity`, the quantiles at those shares.

    `is_rough` gives a few digits for the least compilation. `CureFit` describes the keywords.
    """
    for name in unknown.keys() & _WHERE_IT_BELONGS:
        raise ValueError(_WHERE_IT_BELONGS[name])
    no_others(predict, unknown)
    if all_cause and points is None:
        raise ValueError("all_cause is for predictions at given times, as in the end nobody survives")
    mixture = as_mixture(fitted)
    records = mixture.parts
    if quantity is quantities.latent_count and (waning or records[0].adjustments.ratios):
        what = "waning" if waning else "a hazard ratio"
        raise ValueError(f"{what} changes the hazard and not the latent causes, so it is not for latent_count")
    all_cause = points is not None and any(counts_all_causes(record, all_cause) for record in records)
    question = Question(average, contrast, ratio, by, draws, prob, effects, progress)
    asked = _quantity_at(records, quantity, points, all_cause, given, discount, time_unit)
    # The errors of an area's quadrature are like those of a COM-Poisson's table, which is several times as quick.
    asked = asked.roughly() if is_rough else asked._replace(is_quick=quantity is quantities.restricted_mean)
    curve_options = CurveOptions(all_cause, effects, seed, waning_times(records, waning))

    def evaluate(tables: list[list[Table]], weights: np.ndarray | None, on_progress: Progress) -> np.ndarray:
        populations = [
            Population(mixture, row_sets_of(records, iter(of_setting), curve_options)) for of_setting in tables
        ]
        if weights is None:
            return each_row(populations, asked, question.finished, on_progress)
        return question.finished(averaged(populations, asked, weights, on_progress))[None]

    sources = [source for record in records for source in sources_of(record, all_cause, waning)]
    answer = question.answer(sources, newdata, [points] if points else [], evaluate, draw_shape=mixture.shape)
    return with_basis(answer, all_cause, quantity is quantities.hazard) if has_other_deaths(records[0]) else answer


def cure_fraction(fitted: Fitted, newdata: Data | WeightedRows | None = None, **options: Unpack[Options]) -> Prediction:
    return predict(fitted, quantities.cure_fraction, newdata, None, **options)


def rough_cure_fraction(fitted: Fitted, rows: WeightedRows, by: str | None = None) -> pd.DataFrame:
    """The rows' mean cure fraction, to the few digits of a printed table.

    It is read as their survival at infinity, as the program for that has been compiled for the fit's notes.
    """
    return predict(fitted, quantities.survival, rows, None, True, average=True, by=by)


def _over_times(
    quantity: Quantity,
    may_be_zero: bool,
    fitted: Fitted,
    newdata: Data | None = None,
    times: FloatsLike | None = None,
    **options: Unpack[Options],
) -> Prediction:
    return predict(fitted, quantity, newdata, time_grid(as_mixture(fitted).parts[0], times, may_be_zero), **options)


def _time_quantile(
    fitted: Fitted, newdata: Data | None = None, q: FloatsLike = 0.5, **options: Unpack[Options]
) -> Prediction:
    return predict(fitted, None, newdata, PredictionGrid("q", _points("q", q, False, below=1)), **options)


def _restricted_mean(
    fitted: Fitted, newdata: Data | None = None, times: FloatsLike | None = None, **options: Unpack[Options]
) -> Prediction:
    horizons = last_time(as_mixture(fitted).parts[0].problem) if times is None else times
    return _over_times(quantities.restricted_mean, False, fitted, newdata, horizons, **options)


def _latent_count(fitted: Fitted, newdata: Data | None = None, **options: Unpack[Options]) -> Prediction:
    return predict(fitted, quantities.latent_count, newdata, None, **options)


# Each is the function behind the `CureFit` method of its name.
PREDICTIONS: dict[str, Callable[..., Prediction]] = {
    "cure_fraction": cure_fraction,
    "survival": partial(_over_times, quantities.survival, True),
    "hazard": partial(_over_times, quantities.hazard, False),
    "uncured_survival": partial(_over_times, quantities.uncured_survival, True),
    "cure_probability": partial(_over_times, quantities.cure_probability, True),
    "time_quantile": _time_quantile,
    "restricted_mean": _restricted_mean,
    "latent_count": _latent_count,
}
