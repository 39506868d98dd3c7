"""A numeric covariate's part of a linear predictor, over its range."""

from itertools import product

import numpy as np
import pandas as pd

from .._arguments import probability, suggest
from ..data import Design, Smooth, levels_of
from ..effects import whole_design
from ..posterior import Problem
from ._mixture import Mixture
from ._record import Record
from ._tables import INTERVAL_COLUMNS, beside, intervals

_SINCE = "from time"  # the column that tells periods apart
_POINTS, _FEW_VALUES = 101, 5


def _is_smooth(design: Design, covariate: str) -> bool:
    formula = design.formula
    return any(covariate in formula.columns_of(formula.smooth_call(term)) for term in formula.smooths.values())


def smooth_covariates(problem: Problem) -> list[tuple[str, str]]:
    """Each covariate that a smooth is of, with the name of that predictor."""
    return [
        (column, name)
        for name, design in problem.designs.items()
        for column in design.formula.fixed_columns
        if _is_smooth(design, column)
    ]


def predictor_of(problem: Problem, covariate: str, given: str | None) -> str:
    """The name of the coefficients. By default, the first that have a smooth of the covariate, or else any term."""
    designs = {name: design for name, design in problem.designs.items() if name in problem.declared}
    names = [name for name, design in designs.items() if covariate in design.formula.fixed_columns]
    if not names:
        known = [column for design in designs.values() for column in design.formula.fixed_columns]
        raise ValueError(f"{covariate!r} is in none of the model's terms. {suggest(covariate, known) if known else ''}")
    if problem.table.by_row().frame[covariate].dtype == "category" or covariate in designs[names[0]].levels:
        raise ValueError(f"{covariate!r} is a factor, and has no curve. Use ratios(), or plot_forest(ratios=True).")
    if given is None:
        return max(names, key=lambda name: _is_smooth(designs[name], covariate))
    for name in (name for name in names if given in (name, designs[name].formula.argument)):
        return name
    raise ValueError(f"predictor={given!r} has no term of {covariate!r}. {suggest(given, names)}")


def _settings(problem: Problem, design: Design, covariate: str) -> pd.DataFrame:
    """The covariate's range, at each level of all that it interacts with. A continuous partner stays at its median."""
    frame, formula = problem.table.by_row().frame, design.formula
    crossed = [term for term in formula.terms if covariate in formula.columns_of(term)]
    choices: dict[str, list] = {}
    for name in dict.fromkeys(name for term in crossed for name in formula.columns_of(term) if name != covariate):
        is_discrete = name in design.levels or frame[name].nunique() <= _FEW_VALUES
        choices[name] = levels_of(frame[name]) if is_discrete else [frame[name].median()]
    if any("period(" in formula.show(str(term)) for term in crossed):
        choices[_SINCE] = [0.0, *formula.cuts]
    shares = np.linspace(0, 1, _POINTS)  # half even, and half where the rows are
    evenly = frame[covariate].min() + shares * np.ptp(frame[covariate].to_numpy())
    choices[covariate] = ((evenly + frame[covariate].quantile(shares).to_numpy()) / 2).tolist()
    return pd.DataFrame(product(*choices.values()), columns=list(choices))


def _draws(record: Record, name: str, settings: pd.DataFrame) -> np.ndarray:
    """Of shape (draw, setting): the sum of the terms in the settings' columns alone, less the rows' mean of it."""
    problem, design = record.problem, record.problem.designs[name]
    fitted, formula = problem.table.by_row(), design.formula
    columns = {own: settings[own].to_numpy() for own in settings if own != _SINCE}
    frame = fitted.frame.iloc[np.zeros(len(settings), int)].assign(**columns)
    frame = frame.astype(fitted.frame.select_dtypes("category").dtypes)
    table = fitted._replace(frame=frame, since=settings[_SINCE].to_numpy() if _SINCE in settings else None)
    weights = design.row_weights(problem.rows["weight"] / problem.rows["weight"].sum())
    at_fitted, at_settings = design.matrices(name), design.matrices(name, table)
    is_counted = {name: np.array([[own <= set(columns)] for own in design.covariates().values()])}
    for smooth, term in formula.smooths.items():
        is_counted[Smooth(name, smooth).key] = np.array(set(formula.columns_of(term)) <= set(columns))
    rows = {key: (matrix - weights @ at_fitted[key]).T * is_counted[key] for key, matrix in at_settings.items()}
    return np.matmul(*whole_design(name, record.values, rows))


def effect_table(record: Record, covariate: str, name: str, prob: float) -> pd.DataFrame:
    """The effect in the named predictor, with a row for each point of each curve."""
    settings = _settings(record.problem, record.problem.designs[name], covariate)
    draws = Mixture.of(record).joined(lambda part: _draws(part, name, settings)).reshape(record.draw_count, -1)
    columns = intervals(draws.T, probability("prob", prob)).T
    return beside(settings, dict(zip(INTERVAL_COLUMNS, columns, strict=True)))
