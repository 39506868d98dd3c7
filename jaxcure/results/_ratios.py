"""Coefficients as ratios, in a table for a paper."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data import Role, term_lines
from ..diagnostics import hpd
from ..posterior import Problem
from ._record import Record

_COLUMNS = ["term", "level", "n", "events", "kind", "median", "low", "high"]

# What e to the power of a coefficient is, if it is not the model's own kind of ratio.
_OTHER_KINDS = {
    Role.INTERACTION: "ratio of ratios",
    Role.PART: "no ratio by itself: a part of a curve or of a coding",
    Role.BASELINE: "no ratio: a level's own baseline",
}


class Ratio(NamedTuple):
    """e^(sign * coefficient) is a ratio of this `kind`, `unless` its covariate is also in one of some predictors."""

    kind: str
    sign: int = 1
    unless_in: tuple[str, ...] = ()
    otherwise: str = ""  # its kind then

    def is_partial(self, problem: Problem, covariates: set[str]) -> bool:
        formulas = [problem.designs[name].formula for name in self.unless_in if name in problem.designs]
        return any(covariates & {*formula.columns, *formula.grouping_columns} for formula in formulas)


def _people_and_events(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """For each row. Frequencies and trials count, but sampling weights do not."""
    observed = problem.observed
    people = observed.get("weight", np.ones(problem.count))
    people = (people > 0).astype(float) if problem.has_sampling_weights else people
    if "right" in observed:
        return people, people * np.isfinite(observed["right"])

    return people * problem.rows.get("trials", 1), people * observed["y"]


def _counts(records: Sequence[Record], name: str) -> dict[str, np.ndarray]:
    """For each line, the people and the events, on average over the completed data sets."""
    found: dict[str, np.ndarray] = {}
    for problem in (record.problem for record in records):
        design, of_rows = problem.designs[name], _people_and_events(problem)
        for line in term_lines(design):
            found[line.label] = found.get(line.label, 0) + design.counts(line.members, *of_rows) / len(records)
    return found


def ratio_table(record: Record, kinds: Mapping[str, Ratio], prob: float) -> tuple[pd.DataFrame, list[str]]:
    """The table, and the labels of the ratios that are only a part of their covariate's effect."""
    problem, rows, partial = record.problem, {}, []
    for name, ratio in kinds.items():
        if name not in record.draws:
            continue
        design, counts = problem.designs[name], _counts(record.parts or [record], name)
        logs, covariates = (
            dict(zip(design.labels, ratio.sign * record.values[name].T, strict=True)),
            design.covariates(),
        )
        for line in term_lines(design):
            label, kind, begins = (
                f"{name}[{line.label}]",
                ratio.kind,
                [line.term, line.level, *counts[line.label].round()],
            )
            if line.role is None:
                rows[label] = [*begins, "reference", 1.0, np.nan, np.nan]
                continue
            if ratio.is_partial(problem, covariates[line.label]):
                kind = ratio.otherwise
                partial.append(label)
            if line.role is Role.EFFECT_AT_ZERO:
                kind += ", where its interactions are 0"
            if problem.group_effects:
                kind += ", within a group"
            draws = logs[line.label]
            rows[label] = [*begins, _OTHER_KINDS.get(line.role, kind), *np.exp([np.median(draws), *hpd(draws, prob)])]
    return pd.DataFrame(list(rows.values()), list(rows), _COLUMNS).astype({"n": int, "events": int}), partial
