"""What the predictions of every model share: which rows, set to what values, and the table that results.

A `Question` turns the user's options into tables of rows. The model's own `Evaluation` turns those into draws, and the
question then takes any contrast and summarises them.
"""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._arguments import probability, suggest
from .._machine import require_memory
from .._warnings import DataWarning, warn
from ..data import (
    Data,
    Episodes,
    Expression,
    SurvivalResponse,
    Table,
    Uses,
    as_frame,
    by_subject,
    changing_columns,
    checked_table,
    conformed,
    levels_of,
    matching_labels,
    paths_in,
    refuse_broken_paths,
)
from ..results import INTERVAL_COLUMNS, Prediction, Record, beside, intervals
from ..runtime import Progress, part_of, progress_when_slow
from ._predictors import Predictors, with_columns

Contrast: TypeAlias = Mapping[str, tuple[object, object]]
GivenRows: TypeAlias = tuple[pd.DataFrame, Episodes | None]  # if they are episodes, they come in the order of those
_MOST_NUMBERS = 30  # a numeric column with more values has no levels to go through


class WeightedRows(NamedTuple):
    """Rows that stand for a population with these weights, whatever a column of theirs says."""

    frame: pd.DataFrame
    weights: np.ndarray


class PredictionGrid(NamedTuple):
    """The points at which each row is predicted, and the name of their column."""

    name: str
    values: np.ndarray


class Source(NamedTuple):
    """A fit that a prediction reads. An average, a waning effect or a model of states has several."""

    record: Record
    other_columns: Sequence[str] = ()
    open_factors: Sequence[str] = ()
    fixed: Mapping[str, object] = {}  # values that take the place of every row's own
    lacking: str = ""  # what to say if new rows lack one of the other columns

    def fitted_rows(self) -> GivenRows:
        frame, episodes = self.record.fitted_frame, self.record.problem.table.episodes
        return frame.iloc[episodes.indices] if episodes else frame, episodes

    def columns(self, rows: Data | None, effects: str) -> list[str]:
        return list(dict.fromkeys([*Predictors.of(self.record.problem).needed(rows, effects), *self.other_columns]))

    def table(self, frame: pd.DataFrame, episodes: Episodes | None, columns: Sequence[str]) -> Table:
        """New rows, read as the fitted ones were. If they are episodes, they come in the order of those."""
        predictors = Predictors.of(self.record.problem)
        frame = with_columns(frame, self.fixed) if self.fixed else frame
        for name in predictors.groups_alone & set(columns):
            if not matching_labels(frame.columns, name):
                raise ValueError(
                    f"newdata has no column {name!r}, which gives each row its group. Add it, or choose "
                    "effects='average' for all groups, 'zero' for a typical one, or 'new' (--effects)."
                )
        for name in self.other_columns:
            if self.lacking and name not in predictors.covariates and not matching_labels(frame.columns, name):
                raise ValueError(f"newdata has no column {name!r}, {self.lacking}")
        fitted = self.record.problem.table
        known = [name for name in columns if name in fitted.frame]
        table = conformed(frame, fitted, known, {*predictors.groups_alone, *self.open_factors})
        if further := [name for name in columns if name not in known]:  # of a life table that came after the fit
            added = checked_table(frame, further, Uses(factors=self.open_factors))
            table = table._replace(frame=joined_columns([table.frame, added.frame]), dates=table.dates | added.dates)
        return by_subject(table, episodes, {*predictors.constant, *self.other_columns}) if episodes else table


# From the rows under each side of a contrast, as each source reads them, and their weights if they are averaged, to
# `Question.finished` values of shape (row, point, ...). It reports its progress.
Evaluation: TypeAlias = Callable[[list[list[Table]], np.ndarray | None, Progress], np.ndarray]
Marks: TypeAlias = Callable[[Table], dict[str, np.ndarray]]


def _paths(records: Sequence[Record], frame: pd.DataFrame, used: Collection[str] | None) -> Episodes | None:
    """New rows as episodes, if they have the id and the start of one of the fits.

    For a user's own rows, `used` has the columns that the fits read, and half a path is refused.
    """
    kinds = [
        (fitted.id, SurvivalResponse.of(record.description.formula))
        for record in records
        if (fitted := record.problem.table.episodes)
    ]
    for name, response in kinds:
        if episodes := paths_in(frame, name, response):
            return episodes
    if used is not None:
        for name, response in kinds:
            refuse_broken_paths(frame, name, response, used)
    return None


def _weights(
    record: Record, newdata: Data | WeightedRows | None, frame: pd.DataFrame, episodes: Episodes | None
) -> np.ndarray:
    """The subjects' weights. New ones count alike, unless they have the model's column of weights."""
    if newdata is None:
        return record.problem.observed.get("weight", np.ones(record.problem.count))
    if isinstance(newdata, WeightedRows):
        return newdata.weights
    name = record.description.options.get("weights")
    if name is None or not matching_labels(frame.columns, name):
        return np.ones(episodes.is_first.sum() if episodes else len(frame))
    table = checked_table(frame, [name], Uses())
    table = by_subject(table, episodes, [name]) if episodes else table
    if not (weights := Expression.of_column(name, "weights").non_negative(table)).any():
        raise ValueError(f"the weights {name!r} of newdata are all 0, so the rows have no average")
    return weights


def row_weights(records: Sequence[Record], frame: pd.DataFrame, used: Collection[str]) -> list[np.ndarray]:
    """The weights that each fit would give the subjects in these new rows. `used` has the columns that they read."""
    episodes = _paths(records, frame, used)
    return [_weights(record, frame, episodes.frame if episodes else frame, episodes) for record in records]


def weighted_mean(blocks: Iterable[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The mean over rows that come a few at a time, along a first axis."""
    total, rest = np.zeros(()), weights / weights.sum()
    for block in blocks:
        shares, rest = rest[: len(block)], rest[len(block) :]
        total = total + np.tensordot(shares[shares > 0], block[shares > 0], 1)
    return total


def _settable(known: Mapping[str, pd.Series], argument: str, name: object) -> pd.Series:
    """The fitted column that a contrast or `by` sets."""
    if not isinstance(name, str) or name not in known:
        hint = suggest(name, known) if known else "The model has none."
        raise ValueError(f"{argument} names {name!r}, which is not a covariate. {hint}")
    return known[name]


def joined_columns(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Frames of the same rows side by side, with each column once."""
    if len(frames) == 1:
        return frames[0]
    frame = pd.concat([own.set_axis(frames[0].index) for own in frames], axis=1)
    return frame.loc[:, ~frame.columns.duplicated()]


def _covariates(sources: Sequence[Source], tables: Sequence[Table]) -> pd.DataFrame:
    """The tables' columns side by side, but for fixed ones.

    Those of paths begin with the id, and lack any that change along them. A path has the label of its first row. With
    its id in the index, pandas would match it to another subject's row.
    """
    pairs = zip(sources, tables, strict=True)
    frame = joined_columns([table.frame.drop(columns=list(source.fixed), errors="ignore") for source, table in pairs])
    episodes = tables[0].episodes
    if episodes is None:
        return frame
    changing = {name for table in tables if table.episodes for name in changing_columns(table.episodes, table.frame)}
    frame = frame[[episodes.id, *(name for name in frame if name not in {episodes.id, *changing})]]
    return frame.set_axis(episodes.frame.index[episodes.is_first])


def _without_imputed(covariates: pd.DataFrame, records: Sequence[Record]) -> pd.DataFrame:
    """The fitted rows' covariates, with those cells empty that differ from one completed data set to the next."""
    for table in (record.problem.table for record in records if not record.imputation):
        indices = table.episodes.indices[table.episodes.is_first] if table.episodes else np.arange(len(table.frame))
        lacking = {name: np.isin(indices, rows) for name, rows in table.imputed.items() if name in covariates}
        covariates = covariates.assign(**{name: covariates[name].mask(own) for name, own in lacking.items()})
    return covariates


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
    progress: bool = False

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
        """The answer, from the draws under each side of a contrast, or under the only one.

        The draws are on the last axis. Unless they are asked for themselves, the `INTERVAL_COLUMNS` take their place.
        """
        values = sides[0]
        if self.contrast:
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                values = sides[0] / sides[1] if self.ratio else sides[0] - sides[1]
        return values if self.draws else intervals(values, self.prob)

    def _levels(self, records: Sequence[Record], known: Mapping[str, pd.Series]) -> list[dict[str, Hashable]]:
        """Each combination of the levels of `by`, in the fitted data's order."""
        if self.by is None:
            return [{}]
        levels = {}
        for name in self.by if isinstance(self.by, list | tuple) else [self.by]:
            column = _settable(known, "by", name)
            levels[str(name)] = values = levels_of(column)
            is_factor = column.dtype == "category" or any(name in Predictors.of(r.problem).factors for r in records)
            if name in (self.contrast or ()):
                raise ValueError(f"by and contrast both set {name!r}. Keep one.")
            if not is_factor and len(values) > _MOST_NUMBERS:
                raise ValueError(
                    f"by={name!r} has {len(values):,} values. Use contrast, or newdata with the values wanted."
                )
        return [dict(zip(levels, chosen, strict=True)) for chosen in product(*levels.values())]

    def _frames(self, frame: pd.DataFrame, levels: Mapping[str, object]) -> list[pd.DataFrame]:
        """The rows at these levels; for a contrast, under each of its two settings."""
        if not self.contrast:
            return [with_columns(frame, levels)]
        settings = ({name: pair[side] for name, pair in self.contrast.items()} for side in range(2))
        return [with_columns(frame, {**levels, **setting}) for setting in settings]

    def _tables(
        self, source: Source, given: GivenRows, columns: list[str], levels: Mapping[str, object], are_fitted: bool
    ) -> list[Table]:
        """The rows as the source reads them, for each side of a contrast. Fitted rows may need no reading."""
        (frame, episodes), fitted = given, source.record.problem.table
        is_changed = bool(levels or self.contrast or source.fixed or {*columns} - {*fitted.frame})
        if are_fitted and not is_changed and not episodes:
            return [fitted._replace(frame=frame[columns])]
        return [source.table(changed, episodes, columns) for changed in self._frames(frame, levels)]

    def _settings(self, sources: Sequence[Source], tables: Sequence[Table], marks: Marks) -> pd.DataFrame:
        """The columns that say whom each answer is for."""
        if self.average:
            return pd.DataFrame(index=[0])
        covariates = _covariates(sources, tables).drop(columns=list(self.contrast or ()), errors="ignore")
        return beside(covariates, marks(tables[0]))

    def _settable_columns(self, sources: Sequence[Source], columns: Sequence[list[str]]) -> dict[str, pd.Series]:
        """The fitted columns that a contrast or `by` may set. In an average, it is enough that one model has it."""
        known = dict[str, pd.Series]()
        for source, names in zip(sources, columns, strict=True):
            frame = source.record.fitted_frame
            known = {**source.record.peers, **{name: frame[name] for name in names if name in frame}, **known}
        for name in [*(self.contrast or ()), *(self.by if isinstance(self.by, list | tuple) else [self.by])]:
            if any(isinstance(name, str) and name in source.record.adjustments.fixed for source in sources):
                raise ValueError(
                    f"at() has fixed {name!r}, so neither by nor contrast can set it. Leave it out of one."
                )
        for name in self.contrast or ():
            _settable(known, "contrast", name)
        return known

    def answer(
        self,
        sources: Sequence[Source],
        newdata: Data | WeightedRows | None,
        grids: Sequence[PredictionGrid],
        evaluate: Evaluation,
        marks: Marks = lambda _: {},
        draw_shape: tuple[int, int] | None = None,
    ) -> Prediction:
        """The prediction, as a table or as draws of shape (chain, draw, row, point, ...).

        For each level of `by`, the rows are set to that level and to each side of any contrast, read as each source
        reads them, and given to `evaluate`. With no `newdata`, each source has its own fitted rows.

        The points are all combinations of the `grids`. `marks` gives further columns for rows that are not averaged.
        """
        records = [source.record for source in sources]
        record, rows = records[0], newdata.frame if isinstance(newdata, WeightedRows) else newdata
        columns = [source.columns(rows, self.effects) for source in sources]
        draw_shape = draw_shape or record.draw_shape
        known = self._settable_columns(sources, columns)
        if rows is None:
            given = [source.fitted_rows() for source in sources]
        else:
            frame = as_frame(rows, "newdata")
            used = None if isinstance(newdata, WeightedRows) else {name for names in columns for name in names}
            episodes = _paths(records, frame, used)
            given = [(episodes.frame if episodes else frame, episodes)] * len(sources)
        weights = _weights(record, newdata, *given[0]) if self.average else None

        every = self._levels(records, known)
        shape = [len(grid.values) for grid in grids]
        results = []
        settings = []
        with progress_when_slow("predicting", self.progress) as on_progress:
            for number, levels in enumerate(every):
                of_sources = (
                    self._tables(*parts, levels, rows is None) for parts in zip(sources, given, columns, strict=True)
                )
                sides = list(map(list, zip(*of_sources, strict=True)))
                count = len(every) * (1 if self.average else len(sides[0][0].frame))
                size = count * math.prod(shape) * (math.prod(draw_shape) if self.draws else 10)
                require_memory(16 * size, "these predictions", "Ask for fewer, or for no draws.")
                results.append(evaluate(sides, weights, part_of(on_progress, number, len(every))))
                if not self.draws:
                    shown = self._settings(sources, sides[0], marks)
                    if rows is None and not self.average:
                        shown = _without_imputed(shown, records)
                    settings.append(shown.assign(**levels))
        result = np.concatenate(results) if len(results) > 1 else results[0]
        if np.isnan(result if self.draws else result[..., INTERVAL_COLUMNS.index("median")]).any():
            warn(
                "Some predictions are NaN: in some draws they are undefined, as the gap between infinite times is.",
                DataWarning,
            )
        if self.draws:
            return np.moveaxis(result, -1, 0).reshape(*draw_shape, len(result), *shape)
        table = _table(pd.concat(settings), grids, result)
        if self.by is not None:
            whom = "every row" if self.average else "this row"
            table = beside(table, {"by": f"{whom} set to this {' and '.join(every[0])}"})
        return table.reset_index(drop=True) if self.average else table


def _table(settings: pd.DataFrame, grids: Sequence[PredictionGrid], result: np.ndarray) -> pd.DataFrame:
    """Each row keeps its label in the index, once for each point."""
    columns = dict(zip(INTERVAL_COLUMNS, result.reshape(-1, len(INTERVAL_COLUMNS)).T, strict=True))
    if not grids:
        return beside(settings, columns)
    row, *indices = np.indices([len(settings), *(len(grid.values) for grid in grids)]).reshape(1 + len(grids), -1)
    points = {grid.name: grid.values[index] for grid, index in zip(grids, indices, strict=True)}
    return beside(settings.iloc[row], points | columns)
