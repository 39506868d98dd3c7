"""From a user's arguments to the `Adjustments` of a curve."""

import itertools
import json
import numbers
import weakref
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.typing import ArrayLike

from .._arguments import errors_in, suggest
from ..data import LifeTable, Uses, calendar_years, cells_of, checked_table, conformed
from ..models import Predictors
from ..models.cure import SET_THE_UNIT, has_competing
from ..numerics import key_from, usual_tracing
from ..posterior import encode_prior, prior_bounds
from ..results import HazardRatio, Mixture, OtherCauses, Record
from ..runtime import random_key_data, random_stream
from ._groups import fitted_column, lead_of
from ._prediction import in_model_time, source_of
from ._row_sets import background_of, unit_of_all
from ._waning import check_waning_times

_FEWEST_DRAWS = 20  # fewer numbers are more likely an estimate with its interval
_DRAWS_OF_A_LAW = 20_000  # of which a curve takes evenly spaced ones
_SEEDS: weakref.WeakKeyDictionary[dist.Distribution, int] = weakref.WeakKeyDictionary()
_COUNTS: defaultdict[int, Iterator[int]] = defaultdict(itertools.count)


def settable_columns(record: Record) -> list[str]:
    background = background_of(record)
    return [*Predictors.of(record.problem).covariates, *(background.cells.columns if background else ())]


def _as_fitted(record: Record, name: str, value: object) -> str | float:
    """The value as the fit's own rows have it, where a date is its days."""
    fitted, predictors = record.problem.table, Predictors.of(record.problem)
    if name not in fitted.frame:
        if not isinstance(value, str | numbers.Real):
            raise ValueError(f"{name} must be a number or a label, not {value!r}")
        return value if isinstance(value, str) else float(value)
    open_factors = {*predictors.groups_alone, *source_of(record, all_cause=True).open_factors}
    own = conformed({name: [value]}, fitted, [name], open_factors).frame[name].tolist()[0]
    return own if isinstance(own, str | int | float) else str(own)


def fixed_at(records: Sequence[Record], values: Mapping[str, object]) -> dict[str, str | float]:
    """The values, once each is seen to suit a record that reads its column."""
    readers = {name: record for record in reversed(records) for name in settable_columns(record)}
    if not values:
        raise ValueError("at needs the value of a covariate, as in at(arm='control')")
    for name, value in values.items():
        if name not in readers:
            hint = suggest(name, readers) if readers else "The model has none."
            hint += " For a life table's column, call with_life_table first." if name in ("age", "year", "sex") else ""
            raise ValueError(f"at names {name!r}, which is not a covariate. {hint}")
        if not pd.api.types.is_scalar(value):
            raise ValueError(f"at needs one value of {name!r}, not {value!r}. For several, give them as newdata.")
    with errors_in("at"):
        return {name: _as_fitted(readers[name], name, value) for name, value in values.items()}


def _seed_of(law: dist.Distribution) -> int:
    """One object is one unknown wherever it stands, and another with the same parameters is another unknown.

    The seed follows from the parameters and from how many such objects came before, so a script repeats its results.
    """
    if law not in _SEEDS:
        of_parameters = zlib.crc32(json.dumps(encode_prior(law), sort_keys=True).encode())
        _SEEDS[law] = of_parameters + 2**32 * next(_COUNTS[of_parameters])
    return _SEEDS[law]


def draws_of_law(law: dist.Distribution, rng: np.random.Generator) -> np.ndarray:
    with jax.enable_x64(True), usual_tracing():
        return np.asarray(law.sample(key_from(random_key_data(rng)), (_DRAWS_OF_A_LAW,)), float).ravel()


def draws_as_ratio(law: dist.Distribution) -> np.ndarray | None:
    """The draws that curves have of it, if it is a hazard ratio of theirs."""
    return _drawn(law, None) if law in _SEEDS else None


def _drawn(law: dist.Distribution, seed: int | None) -> np.ndarray:
    if np.prod(law.shape()) != 1 or (prior_bounds(law)[0] < 0).any():
        raise ValueError(
            "the law of a hazard ratio must be of one positive number, such as dist.LogNormal(np.log(0.8), 0.1)"
        )
    return draws_of_law(law, random_stream(_seed_of(law) if seed is None else seed, purpose=2))


def hazard_ratio(
    mixture: Mixture, ratio: ArrayLike | Sequence[float] | dist.Distribution, waning: object, seed: int | None
) -> HazardRatio:
    """The user's number, distribution or draws as a `HazardRatio`, once they are seen to suit the mixture."""
    try:
        draws = np.array(ratio, float) if not isinstance(ratio, dist.Distribution | str | bool) else np.array(np.nan)
    except (TypeError, ValueError):
        draws = np.array(np.nan)
    draws = _drawn(ratio, seed) if isinstance(ratio, dist.Distribution) else draws
    if not draws.size or not ((draws > 0) & (draws < np.inf)).all():
        raise ValueError(
            "a hazard ratio must be a positive number, a NumPyro distribution or positive draws. If these are its "
            "logs, take their np.exp."
        )
    is_tied = draws.shape[:2] == mixture.shape and draws.size == len(mixture.order)
    if not is_tied and draws.size != max(draws.shape, default=1) and draws.ndim != 2:
        raise ValueError(
            f"draws of a hazard ratio must be a vector, or have the shape (chain, draw), not {draws.shape}"
        )
    if not is_tied and 1 < draws.size < min(_FEWEST_DRAWS, len(mixture.order)):
        raise ValueError(
            f"{draws.size} numbers are too few to be draws of a hazard ratio. For an estimate with its 95% interval, "
            "give dist.LogNormal(np.log(estimate), np.log(high / low) / 3.92)."
        )
    if waning is None:
        return HazardRatio(draws.ravel(), None, is_tied)
    if not isinstance(waning, tuple | list | np.ndarray) or len(waning) != 2:
        raise ValueError(
            f"waning must be the two times between which the ratio passes to 1, such as (3, 5), not {waning!r}"
        )
    with errors_in("waning"):
        check_waning_times(*waning)
    start, end = np.asarray(in_model_time(mixture.parts[0], np.array(waning), "waning"), float).tolist()
    return HazardRatio(draws.ravel(), (start, end), is_tied)


def _fitted_subjects(record: Record, table: LifeTable) -> pd.DataFrame | None:
    """The table's columns for the fitted rows, if the data that were given have them."""
    cells, fitted = cells_of(table), record.problem.table.by_row()
    try:
        columns = {
            name: fitted_column(record, name, fitted._replace(frame=record.fitted_frame)).reset_index(drop=True)
            for name in cells.columns
        }
        own = checked_table(columns, cells.columns, Uses(factors=cells.strata))
    except ValueError:  # then a prediction needs newdata, and says so
        return None
    has_dates = "year" in own.dates | fitted.dates and "year" in own.frame
    return own.frame.assign(year=calendar_years(own.frame["year"].to_numpy())) if has_dates else own.frame


def other_causes(mixture: Mixture, table: LifeTable, ratio: float, floor: bool, time_unit: str | None) -> OtherCauses:
    if not isinstance(table, LifeTable):
        raise ValueError(f"table must be a jaxcure.LifeTable, not {type(table).__name__}")
    if not isinstance(ratio, numbers.Real) or isinstance(ratio, bool) or not 0 < ratio < np.inf:
        raise ValueError(f"ratio must be one positive number, the standardised mortality ratio, not {ratio!r}")
    if not isinstance(floor, bool | np.bool_):
        raise ValueError(f"floor must be True or False, not {floor!r}")
    if has_competing(mixture.parts[0].problem):
        raise ValueError("a cumulative incidence allows for other deaths already, so it takes no life table")
    if (unit := unit_of_all(mixture.parts, time_unit)) is None:
        raise ValueError(f"a life table needs the unit of the fit's times, which is not known. {SET_THE_UNIT}")
    return OtherCauses(table, float(ratio), bool(floor), unit, _fitted_subjects(lead_of(mixture.parts), table))
