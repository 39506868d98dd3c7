"""From a problem whose table has missing covariates to the tables of its completed data sets."""

import numpy as np
import pandas as pd

from ..data import Imputer, Table, changing_columns, refuse
from ..posterior import Problem
from ..runtime import one_blas_thread, random_stream
from ._definition import Definition
from ._predictors import Predictors

_IMPUTATION = 7  # the purpose of its random numbers


def _missing_by_subject(table: Table) -> dict[str, np.ndarray]:
    """With episodes, a covariate can be imputed if it never changes, and a subject lacks it throughout."""
    missing = {name: np.isin(np.arange(len(table.by_row().frame)), rows) for name, rows in table.imputed.items()}
    if (episodes := table.episodes) is None:
        return missing
    for name in changing_columns(episodes._replace(frame=table.as_given().iloc[episodes.indices]), missing):
        raise ValueError(
            f"column {name!r} has missing values, and differs between a subject's episodes, so it cannot be imputed. "
            "Fill it in, or complete the data elsewhere and use jaxcure.pool."
        )
    return {name: is_missing[episodes.indices][episodes.is_first] for name, is_missing in missing.items()}


def _imputer(definition: Definition, problem: Problem) -> Imputer:
    predictors, table = Predictors.of(problem), problem.table
    weights = problem.observed.get("weight", np.ones(problem.count))
    if not problem.has_sampling_weights:
        what = "impute needs a row for each person, but there are frequencies"
        remedy = "Repeat each row that often, as in data.loc[data.index.repeat(data['n'])], and leave out weights."
        refuse(~np.isin(weights, (0, 1)), table.frame, what, remedy, weights)
    missing = _missing_by_subject(table)
    for name, is_missing in missing.items():
        if not weights[~is_missing].any():
            raise ValueError(f"no row of some weight has {name!r}, so it cannot be imputed")
    outcome, unused = definition.outcome_terms(problem)
    frame = table.frame[[name for name in table.frame if name in predictors.covariates or name not in unused]]
    partners: dict[str, set[str]] = {}
    curved = {name for formula in predictors.formulas.values() for name in formula.offset_columns}
    for formula in predictors.formulas.values():
        for term in formula.terms:
            columns = formula.columns_of(term)
            curved |= {name for own in term.factors if own.expr in formula.calls for name in formula.columns_of(own)}
            for name in columns:
                partners.setdefault(name, set()).update(set(columns) - {name})
    return Imputer(frame, missing, weights > 0, outcome, predictors.factors, curved, partners, predictors.groups_alone)


def completed_tables(definition: Definition, problem: Problem, count: int, seed: int) -> list[Table]:
    """So many tables. In the problem's own, each cell that is to be imputed holds a stand-in."""
    imputer, table, found = _imputer(definition, problem), problem.table.by_row(), []
    episodes = problem.table.episodes
    subject = episodes.subject[np.argsort(episodes.indices)] if episodes else np.arange(problem.count)
    with one_blas_thread():
        for number in range(count):
            sources = imputer.drawn(random_stream(seed, number, _IMPUTATION))
            columns = {name: imputer.frame[name].array[rows[subject]] for name, rows in sources.items()}
            found.append(table._replace(frame=table.frame.assign(**columns).astype(table.frame.dtypes)))
    return found


def with_differences_marked(tables: list[Table]) -> list[Table]:
    """For data sets that were completed elsewhere: the cells in which they differ count as imputed."""
    frames = [table.by_row().frame.astype(object) for table in tables]
    imputed = {}
    for name, first in frames[0].items():
        others = (frame[name].to_numpy() for frame in frames[1:])
        differs = np.any([(first.to_numpy() != own) & pd.notna(own) for own in others], 0)
        if len(rows := np.union1d(np.flatnonzero(differs), tables[0].imputed.get(str(name), [])).astype(int)):
            imputed[str(name)] = rows
    return [table._replace(imputed=imputed) for table in tables]
