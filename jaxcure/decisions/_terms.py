"""What all the strategies of a decision share: the horizon, the discounts, the cycles and the cohort."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._arguments import errors_in, listed, require_within
from .._numbers import readable
from .._warnings import DataWarning, warn
from ..data import Data, as_frame, level_label, matching_labels
from ..models import WeightedRows, row_weights
from ..models.cure import SET_THE_UNIT, YEARS_IN, discount_rate, last_time
from ..predict import one_time, unit_of, unit_of_all
from ..predict.states import Multistate, refuse_other_units
from ._decision import StrategyName

_MOST_YEARS, _MOST_CYCLES = 1000, 20_000
_MONTHLY_UP_TO = 10  # years
_MOST_LEVELS = 8


def _time_unit(models: Mapping[StrategyName, Multistate], given: str | None) -> str:
    records = {name: [own for _, own in model.records] for name, model in models.items()}
    refuse_other_units({repr(name): next(filter(unit_of, own), models[name].longest) for name, own in records.items()})
    if (unit := unit_of_all([record for own in records.values() for record in own], given)) is None:
        raise ValueError(f"costs and results are by the year, but the unit of the times is not known. {SET_THE_UNIT}")
    return unit


def _discounts(discount: float | Mapping[str, float]) -> tuple[float, float]:
    """The yearly discounts of costs and of QALYs."""
    if not isinstance(discount, Mapping):
        discount = {"costs": discount, "qalys": discount}
    if set(discount) != {"costs", "qalys"}:
        raise ValueError(f"discount must be one rate, or have the keys 'costs' and 'qalys', not {list(discount)}")
    for rate in discount.values():
        discount_rate(rate, "years")
    return float(discount["costs"]), float(discount["qalys"])


def _fitted_cohort(
    models: Mapping[StrategyName, Multistate], effects: str, all_cause: bool
) -> tuple[WeightedRows, str]:
    """The fitted rows of the first strategy whose rows have the columns of all."""
    needed = {name for model in models.values() for name in model.columns(pd.DataFrame(), effects, all_cause)}
    for name, model in models.items():
        with suppress(ValueError):  # its own rows lack a column that one of its curves needs
            if needed <= set((rows := model.fitted_rows(effects, all_cause)).frame):
                return rows, f"fitted for {name!r}"
    raise ValueError(
        "all strategies must be for the same patients, but none has fitted rows with all the columns "
        f"{listed(sorted(needed), 8)}. Give newdata."
    )


def _cohort(
    models: Mapping[StrategyName, Multistate], newdata: Data | None, effects: str, all_cause: bool
) -> tuple[WeightedRows, str]:
    """The same rows with the same weights for every strategy, and where they come from."""
    if newdata is None:
        rows, origin = _fitted_cohort(models, effects, all_cause)
    frame = rows.frame if newdata is None else as_frame(newdata, "newdata").copy()  # it is read again later
    if not len(frame):
        raise ValueError("newdata has no rows")
    each = []
    for name, model in models.items():
        with errors_in(f"strategy {name!r}"):
            records = [record for _, record in model.records]
            each += row_weights(records, frame, model.columns(frame, effects, all_cause))
    if len(set(map(len, each))) > 1:
        raise ValueError("only some strategies read the rows as episodes. Give newdata with one row for each patient.")
    if newdata is None:
        return rows, origin
    uneven = [weights / weights.sum() for weights in each if np.ptp(weights)]
    if not all(np.allclose(*pair, atol=0) for pair in combinations(uneven, 2)):
        raise ValueError("newdata has the columns of weights of several fits, and they differ. Keep one of them.")
    return WeightedRows(frame, uneven[0] if uneven else each[0]), "of newdata"


def _column_in_words(column: pd.Series, weights: np.ndarray | None) -> str:
    if column.dtype.kind in "iuf" and column.nunique() > 2:
        low, mean, high = (readable(own, 4) for own in (column.min(), np.average(column, None, weights), column.max()))
        return f"mean {mean}, from {low} to {high}"
    each = pd.Series(1.0 if weights is None else weights, range(len(column)))
    sizes = each.groupby(column.to_numpy(), sort=False).sum()
    return listed([f"{level_label(level)}: {size / sizes.sum():.0%}" for level, size in sizes.items()], _MOST_LEVELS)


class Terms(NamedTuple):
    """The horizon and the cycle are in the `unit` of the fits' times. The discounts are yearly."""

    unit: str
    horizon: float
    cycle: float
    cost_discount: float
    qaly_discount: float
    cohort: WeightedRows
    origin: str  # of the cohort
    columns: Sequence[str]  # of the cohort, that the strategies read
    effects: str
    all_cause: bool
    seed: int

    @classmethod
    def of(
        cls,
        models: Mapping[StrategyName, Multistate],
        horizon: float | timedelta,
        discount: float | Mapping[str, float],
        newdata: Data | None,
        time_unit: str | None,
        cycle: float | timedelta | None,
        effects: str,
        all_cause: bool,
        seed: int,
    ) -> "Terms":
        """From the arguments of `cost_effectiveness`, once they are seen to suit the models."""
        unit, discounts = _time_unit(models, time_unit), _discounts(discount)
        longest = max((model.longest for model in models.values()), key=lambda record: last_time(record.problem))
        end, follow_up = one_time(longest, horizon, "horizon"), last_time(longest.problem)
        if not 0 < (years := end * YEARS_IN[unit]) <= _MOST_YEARS:
            raise ValueError(f"horizon must be above 0 and at most {_MOST_YEARS:,} years, not {readable(end)} {unit}")
        if unit != "years" and end < follow_up / 2:
            warn(
                f"The horizon is {readable(end, 6)} {unit}, as it is in the unit of the fits' times. Their follow-up "
                f"ends at {readable(follow_up)} {unit}.",
                DataWarning,
            )
        if cycle is None:
            cycle = (1 / 12 if years <= _MONTHLY_UP_TO else 1) / YEARS_IN[unit]
        if not (step := one_time(longest, cycle, "cycle")):
            raise ValueError("cycle must be above 0")
        require_within(end / step, _MOST_CYCLES, f"there would be {end / step:,.0f} cycles", "Give a longer cycle.")
        cohort, origin = _cohort(models, newdata, effects, all_cause)
        columns = [name for model in models.values() for name in model.columns(cohort.frame, effects, all_cause)]
        return cls(unit, end, step, *discounts, cohort, origin, list(dict.fromkeys(columns)), effects, all_cause, seed)

    @property
    def years(self) -> float:
        """The horizon, in years."""
        return self.horizon * YEARS_IN[self.unit]

    @property
    def cycle_times(self) -> np.ndarray:
        """When each cycle begins, and then the horizon."""
        return np.append(np.arange(math.ceil(self.horizon / self.cycle - 1e-9)) * self.cycle, self.horizon)

    def _discount_in_words(self) -> str:
        costs, qalys = (f"{readable(100 * rate, 4)}%" for rate in (self.cost_discount, self.qaly_discount))
        if costs != qalys:
            return f"costs discounted by {costs} a year, and life-years and QALYs by {qalys}"
        return f"all discounted by {costs} a year" if self.cost_discount else "nothing discounted"

    def _cohort_in_words(self) -> str:
        count, weighted = len(self.cohort.weights), "weighted " if np.ptp(self.cohort.weights) else ""
        if not self.columns:
            return "a cohort with no covariates"
        return f"the one row {self.origin}" if count == 1 else f"the {weighted}mean of the {count:,} rows {self.origin}"

    def headline(self) -> str:
        return f"Over {readable(self.years, 4)} years, {self._discount_in_words()}, for {self._cohort_in_words()}"

    def in_words(self) -> dict[str, str]:
        """For a table of assumptions. It has each column's mean and range, or the shares of its values."""
        frame, weights = self.cohort
        found = {
            "horizon": f"{readable(self.horizon, 6)} {self.unit}",
            "discount": self._discount_in_words(),
            "cohort": self._cohort_in_words(),
        }
        for name in self.columns:
            for label in matching_labels(frame.columns, name):
                found[f"its {name}"] = _column_in_words(frame[label], weights if len(weights) == len(frame) else None)
        found |= {"group effects": self.effects} if self.effects != "fitted" else {}
        return found | {"seed": str(self.seed)}
