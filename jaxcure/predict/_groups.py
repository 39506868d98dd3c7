"""Subgroups of the fitted rows, and the few rows that stand for one in a plot or a table."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._arguments import suggest
from .._numbers import readable
from ..data import (
    CHANGES,
    Table,
    as_frame,
    changing_columns,
    digest_of,
    find_column,
    level_label,
    levels_of,
    matching_labels,
    shape_of,
)
from ..models import Predictors, WeightedRows, joined_columns
from ..models.cure import has_competing, last_time
from ..results import Record
from ._fitted import log_survivals, spread_by_weight
from ._populations import distinct_rows
from ._row_sets import background_of, has_other_deaths

By: TypeAlias = str | pd.Series | np.ndarray  # a column's name, or a value for each fitted row
MOST_LEVELS, _MOST_ROWS = 8, 250
_FEW_VALUES = 5  # a covariate with no more is shown level by level
_ALL = slice(None)
_MOST_AGES = 2000  # subjects who are followed through a life table


def lead_of(fits: Sequence[Record]) -> Record:
    """The fit that has the most columns."""
    return max(fits, key=lambda record: record.problem.table.frame.shape[1])


def covariate_column(record: Record, name: str, argument: str) -> pd.Series:
    if name not in (covariates := Predictors.of(record.problem).covariates):
        raise ValueError(f"{argument}={name!r} is not a covariate of the model. {suggest(name, covariates)}")
    return record.problem.table.by_row().frame[name]


def _by_saved_labels(column: pd.Series, table: Table) -> pd.Series:
    """A saved fit has only a digest of its rows' labels, so the column must be of the same rows in the same order."""
    has_dropped = table.kept is not None and len(column) == len(table.frame) + table.dropped
    column = column.iloc[table.kept] if has_dropped else column
    if digest_of(column.index) != table.index_digest:
        raise ValueError(
            "a saved fit does not keep its rows' labels, so by must come from the very frame that was fitted, in its "
            "order. Or give an array, with a value for each fitted row."
        )
    return column


def fitted_column(record: Record, by: By, table: Table) -> pd.Series:
    """A column of the data, or the given values, for the rows of the table."""
    if isinstance(by, str):
        if matching_labels(table.frame.columns, by):
            return table.frame[find_column(table.frame, by)]
        if record.source is None:
            raise ValueError(
                f"a saved fit holds only the columns that its model uses, and {by!r} is none of them. Pass the "
                f"column itself, as by=data[{by!r}]. {suggest(by, table.frame)}"
            )
        source = record.source if isinstance(record.source, Mapping) else as_frame(record.source)
        column = pd.Series(source[find_column(source, by)], name=by)  # type: ignore[index]
        return column if table.kept is None else column.iloc[table.kept]
    if isinstance(by, pd.Series) and table.index_digest and table.episodes is None:
        return _by_saved_labels(by, table)
    if isinstance(by, pd.Series) and by.index.is_unique and table.frame.index.isin(by.index).all():
        return by.loc[table.frame.index]
    if shape_of(by) != (len(table.frame),):
        raise ValueError(f"by must name a column, or have a value for each of the {len(table.frame):,} fitted rows")
    return pd.Series(by)


def _of_subjects(record: Record, by: By) -> pd.Series:
    """`fitted_column` with one value for each subject. One that changes between episodes is taken at entry."""
    table = record.problem.table
    by_row = table.by_row()._replace(frame=record.fitted_frame)
    if (episodes := table.episodes) is None:
        return fitted_column(record, by, by_row)
    is_by_id = isinstance(by, pd.Series) and by.index.name == episodes.id
    if not isinstance(by, str) and (is_by_id or shape_of(by) == (len(table.frame),) != (len(episodes.frame),)):
        return fitted_column(record, by, table)
    column = fitted_column(record, by, by_row).iloc[episodes.indices]
    if changing_columns(episodes._replace(frame=column.to_frame("by")), ["by"]):
        column = column.rename(f"{column.name or ''} at entry".strip())
    return column[episodes.is_first]


def groups_by(record: Record, by: By | None) -> tuple[str | None, dict[str, np.ndarray]]:
    """The column's name, and each group's rows of some weight. A continuous column is cut into thirds."""
    counts = record.problem.observed["weight"] > 0
    if by is None:
        return None, {"All": counts}
    column = _of_subjects(record, by).reset_index(drop=True)
    name, levels = "" if column.name is None else str(column.name), levels_of(column[counts])
    if len(levels) + column[counts].hasnans <= MOST_LEVELS:
        groups = {level_label(level): column.isin([level]) for level in levels}
    elif column.dtype.kind in "iufM":
        thirds = pd.qcut(column[counts], 3, labels=False, duplicates="drop").reindex(column.index)
        shown = "{:%Y-%m-%d}".format if column.dtype.kind == "M" else readable
        groups = {f"{shown(part.min())} to {shown(part.max())}": thirds.isin([i]) for i, part in column.groupby(thirds)}
    else:
        raise ValueError(f"by={name!r} has more than {MOST_LEVELS} levels, too many for one plot")
    groups["(missing)"] = column.isna()
    return name, {label: own for label, rows in groups.items() if (own := rows.to_numpy() & counts).any()}


def _member_indices(record: Record, rows: np.ndarray | slice, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that stand for these, with their weights: all if they have few designs, else `most`, spread by risk."""
    problem, covariates = record.problem, Predictors.of(record.problem).covariates
    frame = problem.table.frame[rows]
    weights = problem.observed["weight"][rows]
    indices = np.arange(problem.count)[rows]
    has_ages = background_of(record) is not None and "age" in record.fitted_frame
    has_paths = problem.table.episodes is not None and CHANGES in problem.rows
    paths = len(distinct_rows(problem.rows[name][..., rows] for name in (CHANGES, "theta"))[0]) if has_paths else 1
    if not covariates or len(frame[covariates].drop_duplicates()) * paths <= most:
        if not has_ages or len(indices) <= _MOST_AGES:
            return indices, weights
        most = _MOST_AGES
    if has_paths:
        parts = log_survivals(record.at(np.zeros(1, int)), problem.rows, indices, np.array([[last_time(problem) / 2]]))
        risk = np.concatenate([logs.ravel() for _, logs in parts])
    else:
        name = "beta" if "beta" in record.values else "alpha"
        risk = problem.designs[name].fitted[rows] @ record.values[name].mean(0)
    order = np.lexsort([_of_subjects(record, "age").to_numpy()[rows], risk] if has_ages else [risk])
    return indices[spread_by_weight(order, weights, most)], np.ones(most)


def chosen_rows(table: Table, frame: pd.DataFrame, indices: np.ndarray, weights: np.ndarray) -> WeightedRows:
    """Some of the table's subjects, from a frame with its rows as they were given."""
    if (episodes := table.episodes) is None:
        return WeightedRows(frame.iloc[indices], weights)
    once, repeats = np.unique(indices, return_inverse=True)
    return WeightedRows(frame.iloc[episodes.indices[np.isin(episodes.subject, once)]], np.bincount(repeats, weights))


def members(fits: Sequence[Record], rows: np.ndarray | slice = _ALL, most: int = _MOST_ROWS) -> WeightedRows:
    """A few weighted rows that stand for a subgroup, with the columns of all these fits of one data set."""
    lead = lead_of(fits)
    frame = joined_columns([record.fitted_frame for record in fits])
    return chosen_rows(lead.problem.table, frame, *_member_indices(lead, rows, most))


def discrete_covariates(record: Record) -> list[str]:
    predictors, frame = Predictors.of(record.problem), record.problem.table.by_row().frame
    in_terms = [name for name in predictors.covariates if name not in predictors.groups_alone]
    return [name for name in in_terms if frame[name].nunique() <= _FEW_VALUES]


def cure_label(record: Record) -> str:
    if has_competing(record.problem):
        return "Share who never have this event"
    return "Cure fraction, of relative survival" if has_other_deaths(record) else "Cure fraction"
