"""What the plots of a cure fit or a curve show: each subgroup's mean curve."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ...data import SurvivalResponse, level_label, levels_of
from ...models import Predictors, WeightedRows
from ...models.cure import followed_times, has_competing, last_time, observed_spells, observed_times
from ...results import Chart, Group, Mixture, Record
from .. import (
    PREDICTIONS,
    By,
    counts_all_causes,
    covariate_column,
    cure_label,
    discrete_covariates,
    groups_by,
    has_other_deaths,
    lead_of,
    members,
)

_PLOTTED_ROWS, _PLOTTED_DRAWS = 60, 1000  # that stand for a group, and for the posterior
_RELATIVE = {"survival": "Relative survival", "hazard": "Excess hazard"}
_OF_INCIDENCE = {"survival": "1 − cumulative incidence", "hazard": "Subdistribution hazard"}


def _plotted(mixture: Mixture, rows: np.ndarray) -> tuple[Mixture, WeightedRows]:
    """The draws and the rows behind a group's curve. Where some rows stand for all, so do some draws."""
    sample = members(mixture.parts, rows, _PLOTTED_ROWS)
    is_thinned = len(sample.weights) < rows.sum() and len(mixture.order) > _PLOTTED_DRAWS
    return mixture.thinned(_PLOTTED_DRAWS) if is_thinned else mixture, sample


def time_label(record: Record) -> str:
    response = SurvivalResponse.of(record.description.formula)
    return "Time" if response.interval else response.first.text


def _is_relative(record: Record, all_cause: bool | None) -> bool:
    return has_other_deaths(record) and not counts_all_causes(record, all_cause)


def curve_label(record: Record, what: str, all_cause: bool | None) -> str:
    """The name of "survival" or "hazard". With a background hazard, it says whether those deaths count."""
    if has_competing(record.problem):
        return _OF_INCIDENCE[what]
    if not has_other_deaths(record):
        return what.capitalize()
    return _RELATIVE[what] if _is_relative(record, all_cause) else f"All-cause {what}"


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
        if has_competing(record.problem):
            times, weights = followed_times(record.problem)
            groups[name] = groups[name]._replace(followed=(times.of_rows(rows), weights[rows]))
    shows_data = not (_is_relative(record, all_cause) or any(record.adjustments))  # they are of the fit as it was
    return Chart(groups, title, time_label(record), curve_label(record, what, all_cause), shows_data)


def over_time(mixture: Mixture, what: str, by: By | None, prob: float, all_cause: bool | None) -> Chart:
    """Each group's averaged curve over follow-up, on a grid that is finer early on, where curves bend most."""
    record = lead_of(mixture.parts)
    grid = last_time(record.problem) * np.linspace(0, 1, 51)[0 if what == "survival" else 1 :] ** 1.5

    def tables(rows: np.ndarray) -> dict[str, pd.DataFrame]:
        return {"": PREDICTIONS[what](*_plotted(mixture, rows), grid, average=True, prob=prob, all_cause=all_cause)}

    return time_chart(record, what, by, tables, all_cause)


def over_covariate(mixture: Mixture, covariate: str, by: By | None, prob: float) -> Chart:
    """Each group's cure fraction, with everyone set to each level or value of the covariate in turn."""
    readers = [record for record in mixture.parts if covariate in Predictors.of(record.problem).covariates]
    record = lead_of(readers or mixture.parts)
    if covariate in record.adjustments.fixed:
        raise ValueError(f"at() has fixed {covariate!r}, so the curve does not change with it")
    column, groups = covariate_column(record, covariate, "covariate"), {}
    discrete = (*Predictors.of(record.problem).factors, *discrete_covariates(record))
    is_discrete = column.dtype == "category" or covariate in discrete
    grid = levels_of(column)
    if not is_discrete:
        grid = sorted({*np.quantile(column, np.linspace(0, 1, 15)), *np.linspace(column.min(), column.max(), 15)})
    title, members_of = groups_by(record, by)
    for name, rows in members_of.items():
        shown, (frame, weights) = _plotted(mixture, rows)
        samples = (WeightedRows(frame.assign(**{covariate: x}), weights) for x in grid)
        table = pd.concat(PREDICTIONS["cure_fraction"](shown, sample, average=True, prob=prob) for sample in samples)
        table["x"] = list(map(level_label, grid)) if is_discrete else grid
        rug = None if is_discrete else np.unique(record.problem.table.frame[covariate][rows])
        groups[name] = Group({"": table}, *observed_times(record.problem), rug)
    return Chart(groups, title, f"{covariate}, set for every row", cure_label(record))
