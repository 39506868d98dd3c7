"""What any model's predictions share: whose rows, set to what, averaged or contrasted, and the table that results."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._arguments import probability, suggest
from .._machine import require_memory
from .._warnings import DataWarning, warn
from ..data import Data, Expression, Table, Uses, as_frame, checked_table, conformed, levels_of, matching_labels
from ..results import INTERVAL_COLUMNS, Prediction, Record, beside, intervals
from ._predictors import Predictors, with_columns

Contrast: TypeAlias = Mapping[str, tuple[object, object]]
_MOST_NUMBERS = 30  # a numeric column with more values has no levels to go through


class WeightedRows(NamedTuple):
    """Rows that stand for a population with these weights, whatever a column of theirs says."""

    frame: pd.DataFrame
    weights: np.ndarray


class Grid(NamedTuple):
    """The points at which each row is predicted, and the name of their column."""

    name: str
    values: np.ndarray


class Needs(NamedTuple):
    """The columns that a prediction reads besides the covariates, and those of them that may have new levels."""

    columns: Sequence[str] = ()
    open_factors: Sequence[str] = ()


# From the rows under each side of a contrast, and their weights if they are averaged, to `Question.finished` values
# of shape (row, point, ...).
Evaluation: TypeAlias = Callable[[list[Table], np.ndarray | None], np.ndarray]
Marks: TypeAlias = Callable[[Table], dict[str, np.ndarray]]


def _weights(record: Record, newdata: Data | WeightedRows | None) -> np.ndarray:
    """The rows' weights. New rows count alike, unless they have the model's column of weights."""
    if newdata is None:
        return record.problem.observed.get("weight", np.ones(record.problem.count))
    if isinstance(newdata, WeightedRows):
        return newdata.weights
    frame, name = as_frame(newdata, "newdata"), record.description.options.get("weights")
    if name is None or not matching_labels(frame.columns, name):
        return np.ones(len(frame))
    weights = Expression.of_column(name, "weights").non_negative(checked_table(frame, [name], Uses()))
    if not weights.any():
        raise ValueError(f"the weights {name!r} of newdata are all 0, so the rows have no average")
    return weights


def _settable(record: Record, columns: Sequence[str], argument: str, name: object) -> pd.Series:
    """The fitted column that a contrast or `by` sets. In an average, it is enough that one of the models has it."""
    known = {**record.peers, **{own: record.problem.table.frame[own] for own in columns}}
    if not isinstance(name, str) or name not in known:
        hint = suggest(name, known) if known else "The model has none."
        raise ValueError(f"{argument} names {name!r}, which is not a covariate. {hint}")
    return known[name]


@dataclass(frozen=True)
class Question:
    """The options that every prediction has. `CureFit` describes them."""

    average: bool = False
    contrast: Contrast | None = None
    ratio: bool = False
    by: str | Sequence[str] | None = None
    draws: bool = False
    prob: float = 0.95
    effects: str = "fitted"

    def __post_init__(self) -> None:
        probability("prob", self.prob)
        if self.contrast is None:
            if self.ratio:
                raise ValueError("ratio=True needs a contrast")
            return
        pairs = self.contrast.values() if isinstance(self.contrast, Mapping) else ()
        if not pairs or any(np.array(pair, object).shape != (2,) for pair in pairs):
            raise ValueError("contrast must give two settings of a covariate, such as {'treated': (1, 0)}")

    def finished(self, sides: Sequence[np.ndarray]) -> np.ndarray:
        """From each side's draws, on the last axis, to those of the answer, or to its `INTERVAL_COLUMNS`."""
        values = sides[0]
        if self.contrast:
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                values = sides[0] / sides[1] if self.ratio else sides[0] - sides[1]
        return values if self.draws else intervals(values, self.prob)

    def _levels(self, record: Record, columns: Sequence[str]) -> list[dict[str, Hashable]]:
        """Each combination of the levels of `by`, in the fitted data's order."""
        if self.by is None:
            return [{}]
        levels = {}
        for name in self.by if isinstance(self.by, list | tuple) else [self.by]:
            column = _settable(record, columns, "by", name)
            levels[str(name)] = own = levels_of(column)
            is_factor = column.dtype == "category" or name in Predictors.of(record.problem).factors
            if name in (self.contrast or ()):
                raise ValueError(f"by and contrast both set {name!r}. Keep one.")
            if not is_factor and len(own) > _MOST_NUMBERS:
                raise ValueError(
                    f"by={name!r} has {len(own):,} values. Use contrast, or newdata with the values wanted."
                )
        return [dict(zip(levels, chosen, strict=True)) for chosen in product(*levels.values())]

    def _sides(
        self, record: Record, rows: Data | None, columns: list[str], needs: Needs, levels: Mapping[str, object]
    ) -> list[Table]:
        """The rows at these levels; for a contrast, under each of its two settings."""
        predictors, fitted = Predictors.of(record.problem), record.problem.table
        if rows is None and not levels and not self.contrast:
            return [fitted._replace(frame=fitted.frame[columns])]
        frame, tables = fitted.frame if rows is None else as_frame(rows, "newdata"), []
        for side in range(2 if self.contrast else 1):
            own = with_columns(frame, {**levels, **{name: pair[side] for name, pair in (self.contrast or {}).items()}})
            for name in predictors.groups_alone & set(columns):
                if not matching_labels(own.columns, name):
                    raise ValueError(
                        f"newdata has no column {name!r}, which gives each row its group. Add it, or choose "
                        "effects='average' for all groups, 'zero' for a typical one, or 'new' (--effects)."
                    )
            tables.append(conformed(own, fitted, columns, {*predictors.groups_alone, *needs.open_factors}))
        return tables

    def _settings(self, table: Table, marks: Marks) -> pd.DataFrame:
        """The columns that say whom each answer is for."""
        if self.average:
            return pd.DataFrame(index=[0])
        return beside(table.frame.drop(columns=list(self.contrast or ()), errors="ignore"), marks(table))

    def answer(
        self,
        record: Record,
        newdata: Data | WeightedRows | None,
        needs: Needs,
        grid: Grid | None,
        evaluate: Evaluation,
        marks: Marks = lambda _: {},
    ) -> Prediction:
        """A table, or the draws. `marks` gives further columns for rows that are not averaged."""
        rows = newdata.frame if isinstance(newdata, WeightedRows) else newdata
        columns = list(dict.fromkeys([*Predictors.of(record.problem).needed(rows, self.effects), *needs.columns]))
        for name in self.contrast or ():
            _settable(record, columns, "contrast", name)
        every, weights = self._levels(record, columns), _weights(record, newdata) if self.average else None
        points, results, settings = 1 if grid is None else len(grid.values), [], []
        for levels in every:
            sides = self._sides(record, rows, columns, needs, levels)
            count = len(every) * (1 if self.average else len(sides[0].frame))
            size = count * points * (record.draw_count if self.draws else 10)
            require_memory(16 * size, "these predictions", "Ask for fewer, or for no draws.")
            results.append(evaluate(sides, weights))
            if not self.draws:
                settings.append(self._settings(sides[0], marks).assign(**levels))
        result = np.concatenate(results) if len(results) > 1 else results[0]
        if np.isnan(result if self.draws else result[..., INTERVAL_COLUMNS.index("median")]).any():
            warn(
                "Some predictions are NaN: in some draws they are undefined, as the gap between infinite times is.",
                DataWarning,
            )
        if self.draws:
            return record.by_chain(np.moveaxis(result if grid else result[:, 0], -1, 0))
        return _table(pd.concat(settings, ignore_index=self.by is not None), grid, result)


def _table(settings: pd.DataFrame, grid: Grid | None, result: np.ndarray) -> pd.DataFrame:
    columns = dict(zip(INTERVAL_COLUMNS, result.reshape(-1, len(INTERVAL_COLUMNS)).T, strict=True))
    if grid is None:
        return beside(settings, columns)
    repeated = settings.iloc[np.repeat(np.arange(len(settings)), len(grid.values))].reset_index(drop=True)
    return beside(repeated, {grid.name: np.tile(grid.values, len(settings)), **columns})
