"""The groups and averages of a cure fit that plots, the report and the command line show."""

from typing import Any

import numpy as np
import pandas as pd

from .._arguments import suggest
from ..data._design import label

MOST_LEVELS, MOST_ROWS = 8, 250


def covariate(fit: Any, name: str, argument: str) -> pd.Series:
    """A fitted covariate's column."""
    if name not in fit.model._covariates:
        raise ValueError(f"{argument}={name!r} is not a covariate of the model. {suggest(name, fit.model._covariates)}")
    return fit._problem.table.frame[name]


def levels(column: pd.Series) -> list[Any]:
    """Its distinct values, in order."""
    return list(pd.Categorical(column).categories)


def groups(fit: Any, by: str | None) -> dict[str, np.ndarray]:
    """Each group's rows. A continuous covariate is cut into thirds."""
    if by is None:
        return {"All": np.ones(fit._problem.count, bool)}
    column = covariate(fit, by, "by")
    if len(levels(column)) <= MOST_LEVELS:
        return {label(level): (column == level).to_numpy() for level in levels(column)}
    if column.dtype == "category":
        raise ValueError(f"by={by!r} has more than {MOST_LEVELS} levels, too many for one plot")
    thirds = pd.qcut(column, 3, duplicates="drop")
    return {f"{part.min():.3g} to {part.max():.3g}": (thirds == key).to_numpy() for key, part in column.groupby(thirds)}


def members(fit: Any, rows: Any = slice(None), most: int = MOST_ROWS) -> pd.DataFrame:
    """Covariates that stand for these rows: all of them, or `most` taken evenly by weight, in order of risk."""
    frame, weights = fit._problem.table.frame[fit.model._covariates][rows], fit._problem.observed["weight"][rows]
    if np.ptp(weights) == 0 and (len(frame) <= most or len(frame.drop_duplicates()) <= most or not frame.shape[1]):
        return frame
    name = "beta" if "beta" in fit._values else "alpha"
    order = np.argsort(fit._problem.designs[name].fitted[rows] @ fit._values[name].mean(0), kind="stable")
    return frame.iloc[order[np.searchsorted(np.cumsum(weights[order]), (np.arange(most) + 0.5) / most * weights.sum())]]


def discrete_covariates(fit: Any) -> list[str]:
    """Those with few enough values to make groups."""
    return [name for name in fit.model._covariates if fit._problem.table.frame[name].nunique() <= 5]


def cure_table(fit: Any) -> tuple[str, pd.DataFrame]:
    """A caption, and the cure fraction of the sample as it is and with each discrete covariate set to each level."""
    sample, rows = members(fit), {}
    rows["as observed"] = fit.cure_fraction(sample, average=True)
    for name in discrete_covariates(fit)[:6]:
        for level in levels(fit._problem.table.frame[name]):
            rows[f"{name} = {label(level)}"] = fit.cure_fraction(sample.assign(**{name: level}), average=True)
    over = "the sample" if len(sample) == fit._problem.count else f"{len(sample)} rows spread through the sample"
    return f"Cure fraction, averaged over {over}, with 95% HPD intervals", pd.concat(rows).droplevel(1)
