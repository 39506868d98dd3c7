"""Weights with which a trial's rows have another trial's published means."""

import math
import numbers
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from .._arguments import listed
from .._numbers import readable
from .._warnings import DataWarning, warn
from ..data import Data, Expression, Uses, as_frame, checked_table, in_formula, level_label, matching_labels, refuse

_FLAT = 1e-9  # a direction with so little of the rows' spread has none
_EXACT, _ON_THE_EDGE = 1e-9, 1e-7  # a gap in standard deviations; and a share of a variance
_NEWTON_STEPS = 3
_FEW_EFFECTIVE = 0.1  # of the rows


def _values(frame: pd.DataFrame, key: str) -> np.ndarray:
    """Those of a column, or of an expression in columns."""
    expression = Expression.of_column(key, "means") if matching_labels(frame.columns, key) else Expression.of_text(key)
    table = checked_table(frame, expression.columns, Uses(open_ended=expression.columns, covariates=expression.columns))
    for name, column in table.frame.items():
        refuse(column.isna(), frame, f"column {name!r} has missing values", "Fill them in, or leave those rows out.")
        if name == expression.column and column.dtype == "category":
            level = level_label(column.iloc[0])
            raise ValueError(
                f"{name!r} is a factor. Match the share of a level, as \"{in_formula(str(name))} == '{level}'\"."
            )
    return expression.numbers(table)


def _refuse_outside(key: str, values: np.ndarray, mean: float) -> None:
    low, high = values.min(), values.max()
    if low < mean < high or low == mean == high:
        return
    remedy = "Check its unit, or leave it out."
    if mean in (low, high):
        remedy = "Keep only the rows with that value."
    elif (low, high) == (0, 1) and 1 < mean <= 100:
        remedy = "Give a share from 0 to 1, not a percentage."
    raise ValueError(
        f"no positive weights give {key!r} the mean {readable(mean, 6)}, as its values run from {readable(low, 6)} to "
        f"{readable(high, 6)}. {remedy}"
    )


def _tilted(gaps: np.ndarray) -> np.ndarray | None:
    """Weights exp(x'a), of sum 1, under which each column of x = `gaps` has the mean 0. None if there are none.

    The gradient of log sum_i exp(x_i'a) is that weighted mean, and its Hessian is the weighted covariance. So the
    function is convex, and a is at its minimum. If 0 lies outside the rows' convex hull or on its edge, a runs off to
    infinity, and the weighted covariance collapses.
    """
    from scipy.optimize import minimize  # slow to import

    x = gaps / np.where(gaps.std(0) > 0, gaps.std(0), 1)
    _, spreads, axes = np.linalg.svd((x - x.mean(0)) / math.sqrt(len(x)), full_matrices=False)
    z = x @ axes[spreads > _FLAT].T / spreads[spreads > _FLAT]  # uncorrelated, and without any that others decide

    def objective(a: np.ndarray) -> tuple[float, np.ndarray]:
        """A minimum equals the weights' entropy. So under 0 there is none, and the search may stop."""
        height = special.logsumexp(z @ a)
        return (height, gradient(a)) if height > 0 else (0.0, 0 * a)

    def gradient(a: np.ndarray) -> np.ndarray:
        return special.softmax(z @ a) @ z

    def hessian(a: np.ndarray) -> np.ndarray:
        return np.atleast_2d(np.cov(z.T, aweights=special.softmax(z @ a), bias=True))

    a = np.zeros(z.shape[1])
    if len(a):
        a = minimize(objective, a, method="BFGS", jac=True, tol=_EXACT).x
        for _ in range(_NEWTON_STEPS):  # the function's own values no longer tell such small steps apart
            if np.linalg.eigvalsh(hessian(a))[0] < _ON_THE_EDGE:
                return None
            a -= np.linalg.solve(hessian(a), gradient(a))
    weights = special.softmax(z @ a)
    return weights if np.abs(weights @ x).max() < _EXACT else None


def _at_odds(gaps: pd.DataFrame) -> list[str]:
    """Of means that cannot all be reached, some that still cannot, and of which none can be left out."""
    names = list(gaps)
    for name in gaps:
        if (others := [other for other in names if other != name]) and _tilted(gaps[others].to_numpy()) is None:
            names = others
    return names


def matching_weights(data: Data, means: Mapping[str, float]) -> pd.Series:
    """Weights with which a trial's rows have another trial's published means, for an indirect comparison.

    Row i gets the weight exp(x_i'a), with a such that the weighted means of x are exactly those given (Signorovitch and
    others 2010). Fit the rows with `weights=`, which then takes them as sampling weights. Means that no weights can
    reach are refused.

    Args:
        data: A row for each patient.
        means: The mean of each of some columns. A key may also be an expression, as in a formula: `"stage == 'III'"`
            for the share of a level, `"age > 60"` with 0.5 for a median, or `"(age - 62)^2"` for a variance.

    Returns:
        The weights under the data's index, with a mean of 1. `attrs["ess"]` is their effective sample size,
        (sum w)^2 / sum w^2.

    >>> weights = jc.matching_weights(melanoma, {"age": 60, "ulcer": 0.5})
    >>> round(float(np.average(melanoma["age"], weights=weights)), 6), round(weights.attrs["ess"])
    (60.0, 166)
    """
    frame = as_frame(data)
    means = means.to_dict() if isinstance(means, pd.Series) else means
    if not isinstance(means, Mapping) or not means or not all(isinstance(key, str) for key in means):
        raise ValueError("means must give the mean of each of some columns, as {'age': 62, 'male': 0.55} does")
    columns = dict[str, np.ndarray]()
    for key, mean in means.items():
        if not isinstance(mean, numbers.Real) or not math.isfinite(mean):
            raise ValueError(f"the mean of {key!r} must be a finite number, not {mean!r}")
        _refuse_outside(key, values := _values(frame, key), float(mean))
        columns[key] = values - float(mean)
    gaps = pd.DataFrame(columns)
    if (shares := _tilted(gaps.to_numpy())) is None:
        raise ValueError(
            f"no positive weights give the means of {listed(list(map(repr, _at_odds(gaps))), 8)} all at once, as the "
            "rows have no such mix. Leave one of them out."
        )
    weights = pd.Series(shares * len(shares), frame.index, name="weight")
    weights.attrs["ess"] = effective = float(1 / np.sum(shares**2))
    if effective < _FEW_EFFECTIVE * len(frame):
        warn(
            f"The {len(frame):,} rows count as only {readable(effective)} under these weights, as the two trials "
            "hardly overlap. A few patients will decide the result.",
            DataWarning,
        )
    return weights
