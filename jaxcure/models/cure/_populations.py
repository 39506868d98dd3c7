"""The groups and averages of a cure fit that plots, the report and the command line show."""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from ..._arguments import suggest
from ...data import Formula, SurvivalResponse, Times, level_label
from ...results import Chart, Group, Record
from .. import Predictors
from ._likelihood import context_of, last_time, likelihood_of, observed_times
from ._prediction import PREDICTIONS, cure_fraction

MOST_LEVELS, _MOST_ROWS = 8, 250
_FEW_VALUES = 5  # a covariate with no more is shown level by level
_PLOTTED_ROWS = 60  # that stand for a group
_RELATIVE = {"survival": "Relative survival", "hazard": "Excess hazard"}
_ALL = slice(None)
_PLOTTED_DRAWS = 1000


def covariate_column(record: Record, name: str, argument: str) -> pd.Series:
    if name not in (covariates := Predictors.of(record.problem).covariates):
        raise ValueError(f"{argument}={name!r} is not a covariate of the model. {suggest(name, covariates)}")
    return record.problem.table.frame[name]


def levels_of(column: pd.Series) -> list[Hashable]:
    return list(pd.Categorical(column).remove_unused_categories().categories)


def groups_by(record: Record, by: str | None) -> dict[str, np.ndarray]:
    """Each group's rows. A continuous covariate is cut into thirds."""
    if by is None:
        return {"All": np.ones(record.problem.count, bool)}
    column = covariate_column(record, by, "by")
    if len(levels_of(column)) <= MOST_LEVELS:
        return {level_label(level): (column == level).to_numpy() for level in levels_of(column)}
    if column.dtype == "category":
        raise ValueError(f"by={by!r} has more than {MOST_LEVELS} levels, too many for one plot")
    thirds = pd.qcut(column, 3, duplicates="drop")
    return {f"{part.min():.3g} to {part.max():.3g}": (thirds == key).to_numpy() for key, part in column.groupby(thirds)}


def member_places(record: Record, rows: np.ndarray | slice, most: int) -> np.ndarray:
    """The rows that stand for these: all if they have few designs, else `most`, spread by weight over the risk."""
    problem, covariates = record.problem, Predictors.of(record.problem).covariates
    frame, weights, places = problem.table.frame[rows], problem.observed["weight"][rows], np.arange(problem.count)[rows]
    if np.ptp(weights) == 0 and (not covariates or len(frame[covariates].drop_duplicates()) <= most):
        return places
    name = "beta" if "beta" in record.values else "alpha"
    risk = problem.designs[name].fitted[rows] @ record.values[name].mean(0)
    order = np.lexsort([frame["age"], risk] if context_of(problem).background else [risk])
    return places[order[np.searchsorted(np.cumsum(weights[order]), (np.arange(most) + 0.5) / most * weights.sum())]]


def members(record: Record, rows: np.ndarray | slice = _ALL, most: int = _MOST_ROWS) -> pd.DataFrame:
    return record.problem.table.frame.iloc[member_places(record, rows, most)]


def _plotted(record: Record, rows: np.ndarray) -> tuple[Record, pd.DataFrame]:
    """The draws and the rows behind a group's curve. Where some rows stand for all, so do some draws."""
    sample = members(record, rows, _PLOTTED_ROWS)
    is_thinned = len(sample) < rows.sum() and record.draw_count > _PLOTTED_DRAWS
    return record.thinned(_PLOTTED_DRAWS) if is_thinned else record, sample


def discrete_covariates(record: Record) -> list[str]:
    predictors, frame = Predictors.of(record.problem), record.problem.table.frame
    in_terms = [name for name in predictors.covariates if name not in predictors.groups_alone]
    return [name for name in in_terms if frame[name].nunique() <= _FEW_VALUES]


def cure_table(record: Record) -> tuple[str, pd.DataFrame]:
    """A caption, and the cure fraction of the sample as it is and with each discrete covariate set to each level."""
    sample, rows = members(record), {}
    rows["as observed"] = cure_fraction(record, sample, average=True)
    for name in discrete_covariates(record)[:6]:
        for level in levels_of(record.problem.table.frame[name]):
            rows[f"{name} = {level_label(level)}"] = cure_fraction(record, sample.assign(**{name: level}), average=True)
    over = "the sample" if len(sample) == record.problem.count else f"{len(sample)} rows spread through the sample"
    return f"Cure fraction, averaged over {over}, with 95% HPD intervals", pd.concat(rows).droplevel(1)


def time_label(record: Record) -> str:
    response = SurvivalResponse(Formula(record.description.formula, "formula", True))
    return "Time" if response.interval else response.first.text


def time_chart(
    record: Record, what: str, by: str | None, tables: Callable[[np.ndarray], dict[str, pd.DataFrame]], all_cause: bool
) -> Chart:
    (times, weights), groups = observed_times(record.problem), {}
    for name, rows in groups_by(record, by).items():
        own = {label: table.rename(columns={"time": "x"}) for label, table in tables(rows).items()}
        groups[name] = Group(own, Times(*(column[rows] for column in times)), weights[rows])
    is_relative = likelihood_of(record.problem).background and not all_cause
    return Chart(groups, by, time_label(record), _RELATIVE[what] if is_relative else what.capitalize(), not is_relative)


def over_time(record: Record, what: str, by: str | None, prob: float) -> Chart:
    """Each group's averaged curve over follow-up, on a grid that is finer early on, where curves bend most."""
    grid = last_time(record.problem) * np.linspace(0, 1, 51)[0 if what == "survival" else 1 :] ** 1.5

    def tables(rows: np.ndarray) -> dict[str, pd.DataFrame]:
        return {"": PREDICTIONS[what](*_plotted(record, rows), grid, average=True, prob=prob)}

    return time_chart(record, what, by, tables, all_cause=False)


def over_covariate(record: Record, covariate: str, by: str | None, prob: float) -> Chart:
    """Each group's cure fraction, with everyone set to each level or value of the covariate in turn."""
    column, groups = covariate_column(record, covariate, "covariate"), {}
    discrete = (*Predictors.of(record.problem).factors, *discrete_covariates(record))
    is_discrete = column.dtype == "category" or covariate in discrete
    grid = levels_of(column)
    if not is_discrete:
        grid = sorted({*np.quantile(column, np.linspace(0, 1, 15)), *np.linspace(column.min(), column.max(), 15)})
    for name, rows in groups_by(record, by).items():
        shown, sample = _plotted(record, rows)
        table = pd.concat(cure_fraction(shown, sample.assign(**{covariate: x}), average=True, prob=prob) for x in grid)
        table["x"] = list(map(level_label, grid)) if is_discrete else grid
        groups[name] = Group(
            {"": table}, *observed_times(record.problem), None if is_discrete else np.unique(column[rows])
        )
    return Chart(groups, by, covariate, "Cure fraction")
