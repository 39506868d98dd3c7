"""Spline bases that formulaic lacks, or does not code beside an intercept."""

from collections.abc import Sequence

import numpy as np
import scipy
from formulaic.materializers.types import FactorValues

from .._plain import Plain


def natural_spline(
    x: np.ndarray, df: int | None = None, knots: Sequence[float] | None = None, *, _state: Plain
) -> FactorValues:
    """The space of R's `ns`: cubic between the knots and linear outside the data, with `df` columns and no constant.

    Column j is 1 at the j-th knot after the first, and 0 at the others. So its coefficient is the rise from the
    smallest fitted x to that knot.
    """
    if "knots" not in _state:
        inner = np.quantile(x, np.linspace(0, 1, (df or 1) + 1)[1:-1]) if knots is None else np.sort(np.ravel(knots))
        _state["knots"] = np.concatenate([[x.min()], inner, [x.max()]])
        if not (np.diff(_state["knots"]) > 0).all():
            raise ValueError("ns needs distinct knots inside the data's range. Lower df, or give other knots.")
    every = _state["knots"]
    spline, inside = (
        scipy.interpolate.CubicSpline(every, np.eye(len(every)), bc_type="natural"),
        x.clip(every[0], every[-1]),
    )
    basis = spline(inside) + spline(inside, 1) * (x - inside)[:, None]
    return FactorValues({j: basis[:, j] for j in range(1, len(every))}, kind="numerical", format="{name}[{field}]")


def marked_as_spanning(basis: FactorValues) -> FactorValues:
    """`cr`'s columns sum to 1, so like a factor's, the first must give way to an intercept."""
    columns = dict(basis.items())
    if not np.allclose(sum(columns.values()), 1):
        return basis
    return FactorValues(columns, kind="numerical", spans_intercept=True, drop_field=1, format="{name}[{field}]")
