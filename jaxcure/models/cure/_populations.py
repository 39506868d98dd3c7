"""The groups and averages of a cure fit that plots, the report and the command line show."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..._arguments import suggest
from ..._numbers import readable
from ...data import (
    CHANGES,
    SurvivalResponse,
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
from ...results import INTERVAL_COLUMNS, Chart, Group, Record
from .. import Predictors, WeightedRows
from ._checks import some_curves, spread_by_weight
from ._likelihood import likelihood_of
from ._observed import context_of, last_time, observed_spells, observed_times
from ._prediction import PREDICTIONS, counts_all_causes, cure_fraction, distinct_rows

By: TypeAlias = str | pd.Series | np.ndarray  # a column's name, or a value for each fitted row
MOST_LEVELS, _MOST_ROWS = 8, 250
_FEW_VALUES = 5  # a covariate with no more is shown level by level
_PLOTTED_ROWS = 60  # that stand for a group
_RELATIVE = {"survival": "Relative survival", "hazard": "Excess hazard"}
_ALL = slice(None)
_PLOTTED_DRAWS = 1000
_MOST_AGES = 2000  # subjects who are followed through a life table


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
    """The same for each subject. A value that changes between episodes is taken at entry, and named so."""
    table = record.problem.table
    if (episodes := table.episodes) is None:
        return fitted_column(record, by, table)
    is_by_id = isinstance(by, pd.Series) and by.index.name == episodes.id
    if not isinstance(by, str) and (is_by_id or shape_of(by) == (len(table.frame),) != (len(episodes.frame),)):
        return fitted_column(record, by, table)
    column = fitted_column(record, by, table.by_row()).iloc[episodes.places]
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


def member_places(record: Record, rows: np.ndarray | slice, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that stand for these, with their weights: all if they have few designs, else `most`, spread by risk."""
    problem, covariates = record.problem, Predictors.of(record.problem).covariates
    frame, weights, places = problem.table.frame[rows], problem.observed["weight"][rows], np.arange(problem.count)[rows]
    has_paths = problem.table.episodes is not None and CHANGES in problem.rows
    paths = len(distinct_rows(problem.rows[name][..., rows] for name in (CHANGES, "theta"))[0]) if has_paths else 1
    if not covariates or len(frame[covariates].drop_duplicates()) * paths <= most:
        if not context_of(problem).background or len(places) <= _MOST_AGES:
            return places, weights
        most = _MOST_AGES
    if has_paths:
        risk = some_curves(record, problem.rows, places, 1).log_survival(np.log(last_time(problem) / 2))[:, 0]
    else:
        name = "beta" if "beta" in record.values else "alpha"
        risk = problem.designs[name].fitted[rows] @ record.values[name].mean(0)
    order = np.lexsort([frame["age"], risk] if context_of(problem).background else [risk])
    return places[spread_by_weight(order, weights, most)], np.ones(most)


def chosen_rows(table: Table, frame: pd.DataFrame, places: np.ndarray, weights: np.ndarray) -> WeightedRows:
    """Some of the table's subjects, from a frame with its rows as they were given."""
    if (episodes := table.episodes) is None:
        return WeightedRows(frame.iloc[places], weights)
    once, repeats = np.unique(places, return_inverse=True)
    return WeightedRows(frame.iloc[episodes.places[np.isin(episodes.subject, once)]], np.bincount(repeats, weights))


def members(record: Record, rows: np.ndarray | slice = _ALL, most: int = _MOST_ROWS) -> WeightedRows:
    table = record.problem.table
    return chosen_rows(table, table.by_row().frame, *member_places(record, rows, most))


def _plotted(record: Record, rows: np.ndarray) -> tuple[Record, WeightedRows]:
    """The draws and the rows behind a group's curve. Where some rows stand for all, so do some draws."""
    sample = members(record, rows, _PLOTTED_ROWS)
    is_thinned = len(sample.weights) < rows.sum() and record.draw_count > _PLOTTED_DRAWS
    return record.thinned(_PLOTTED_DRAWS) if is_thinned else record, sample


def discrete_covariates(record: Record) -> list[str]:
    predictors, frame = Predictors.of(record.problem), record.problem.table.by_row().frame
    in_terms = [name for name in predictors.covariates if name not in predictors.groups_alone]
    return [name for name in in_terms if frame[name].nunique() <= _FEW_VALUES]


def sample_cure_fraction(record: Record) -> np.ndarray:
    """The draws of the cure fraction, averaged over the sample."""
    return np.ravel(cure_fraction(record, members(record), average=True, draws=True))


def cure_table(record: Record) -> tuple[str, pd.DataFrame]:
    """A caption, and the cure fraction of the sample as it is and with each discrete covariate set to each level."""
    sample, rows = members(record), {}
    rows["as observed"] = cure_fraction(record, sample, average=True)
    for name in discrete_covariates(record)[:6]:
        table = cure_fraction(record, sample, average=True, by=name)
        for place, level in enumerate(table.iloc[:, 0].tolist()):
            rows[f"all set to {name} = {level_label(level)}"] = table.iloc[[place]]
    size = len(sample.weights)
    over = "the sample" if size == record.problem.count else f"{size} rows spread through the sample"
    caption = f"{cure_label(record)}, averaged over {over}, with 95% HPD intervals"
    return caption, pd.concat({name: own[INTERVAL_COLUMNS] for name, own in rows.items()}).droplevel(1)


def time_label(record: Record) -> str:
    response = SurvivalResponse.of(record.description.formula)
    return "Time" if response.interval else response.first.text


def _is_relative(record: Record, all_cause: bool | None) -> bool:
    return likelihood_of(record.problem).background and not counts_all_causes(record, all_cause)


def curve_label(record: Record, what: str, all_cause: bool | None) -> str:
    """The name of "survival" or "hazard". With a background hazard, it says whether those deaths count."""
    if not likelihood_of(record.problem).background:
        return what.capitalize()
    return _RELATIVE[what] if _is_relative(record, all_cause) else f"All-cause {what}"


def cure_label(record: Record) -> str:
    return "Cure fraction, of relative survival" if likelihood_of(record.problem).background else "Cure fraction"


def time_chart(
    record: Record,
    what: str,
    by: By | None,
    tables: Callable[[np.ndarray], dict[str, pd.DataFrame]],
    all_cause: bool | None = None,
) -> Chart:
    (title, members_of), groups = groups_by(record, by), {}
    for name, rows in members_of.items():
        own = {label: table.rename(columns={"time": "x"}) for label, table in tables(rows).items()}
        groups[name] = Group(own, *observed_spells(record.problem, rows))
    shows_data = not _is_relative(record, all_cause)
    return Chart(groups, title, time_label(record), curve_label(record, what, all_cause), shows_data)


def over_time(record: Record, what: str, by: By | None, prob: float, all_cause: bool | None) -> Chart:
    """Each group's averaged curve over follow-up, on a grid that is finer early on, where curves bend most."""
    grid = last_time(record.problem) * np.linspace(0, 1, 51)[0 if what == "survival" else 1 :] ** 1.5

    def tables(rows: np.ndarray) -> dict[str, pd.DataFrame]:
        return {"": PREDICTIONS[what](*_plotted(record, rows), grid, average=True, prob=prob, all_cause=all_cause)}

    return time_chart(record, what, by, tables, all_cause)


def over_covariate(record: Record, covariate: str, by: By | None, prob: float) -> Chart:
    """Each group's cure fraction, with everyone set to each level or value of the covariate in turn."""
    column, groups = covariate_column(record, covariate, "covariate"), {}
    discrete = (*Predictors.of(record.problem).factors, *discrete_covariates(record))
    is_discrete = column.dtype == "category" or covariate in discrete
    grid = levels_of(column)
    if not is_discrete:
        grid = sorted({*np.quantile(column, np.linspace(0, 1, 15)), *np.linspace(column.min(), column.max(), 15)})
    title, members_of = groups_by(record, by)
    for name, rows in members_of.items():
        shown, (frame, weights) = _plotted(record, rows)
        samples = (WeightedRows(frame.assign(**{covariate: x}), weights) for x in grid)
        table = pd.concat(cure_fraction(shown, sample, average=True, prob=prob) for sample in samples)
        table["x"] = list(map(level_label, grid)) if is_discrete else grid
        rug = None if is_discrete else np.unique(record.problem.table.frame[covariate][rows])
        groups[name] = Group({"": table}, *observed_times(record.problem), rug)
    return Chart(groups, title, f"{covariate}, set for every row", cure_label(record))
