"""The functions that a formula may call, each with the arguments that it takes."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts

from .._arguments import MOST_DEGREE, MOST_DF, listed, require_within
from .._machine import require_memory
from .._plain import Plain
from ._columns import level_label
from ._smooth import FEWEST_KNOTS, USUAL_KNOTS, natural_basis

Value: TypeAlias = Any  # a column, a constant, a list, or what one of formulaic's transforms returns
_BASES = ("poly", "bs", "cr", "ns")
_FLAGS = ("raw", "include_intercept", "cyclic", "spans_intercept")


def _of_one(function: Callable[[Value], Value]) -> Callable[[Value], Value]:
    """NumPy would take a second argument for the place of its result."""
    return lambda x: function(x)


def _log(x: Value, base: Value = None) -> Value:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _minimum(x: Value, y: Value, *others: Value) -> Value:
    return reduce(np.minimum, (x, y, *others))


def _maximum(x: Value, y: Value, *others: Value) -> Value:
    return reduce(np.maximum, (x, y, *others))


ELEMENTWISE: dict[str, Callable[..., Value]] = {
    "log": _log,
    **{name: _of_one(getattr(np, name)) for name in ("log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")},
    "I": lambda x: x,
    "minimum": _minimum,
    "maximum": _maximum,
}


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
    basis = natural_basis(x, _state["knots"])
    return FactorValues({j: basis[:, j] for j in range(1, basis.shape[1])}, kind="numerical", format="{name}[{field}]")


def _line_of_smooth(x: np.ndarray, k: int = USUAL_KNOTS, *, _state: Plain) -> np.ndarray:
    """Among the fixed terms, s(x) is x about its mean. A `Design` adds the bends, with k knots."""
    if "mean" not in _state:
        if len(np.unique(x)) < FEWEST_KNOTS:
            raise ValueError(f"a curve needs at least {FEWEST_KNOTS} distinct values. Write it without s().")
        _state["mean"] = x[np.isfinite(x)].mean()
    return x - _state["mean"]


def marked_as_spanning(basis: FactorValues) -> FactorValues:
    """`cr`'s columns sum to 1, so like a factor's, the first must give way to an intercept."""
    columns = dict(basis.items())
    if not np.allclose(sum(columns.values()), 1):
        return basis
    return FactorValues(columns, kind="numerical", spans_intercept=True, drop_field=1, format="{name}[{field}]")


class _CodingOfLevels:
    """R's codings start with `n`: the number of the factor's levels, or the levels themselves."""

    def __init__(self, n: Value, coding: Callable[[list[Value]], Contrasts]) -> None:
        self._n, self._coding = n, coding

    def for_levels(self, levels: list[Value]) -> Contrasts:
        labels = list(map(level_label, levels))
        given = list(map(level_label, self._n)) if isinstance(self._n, list) else self._n
        if given not in (None, len(levels), labels):
            raise ValueError(
                f"as in R, the coding's first argument is the number of levels, here {len(levels)}: "
                f"{listed(labels, 8)}. To name a reference level, write Treatment({levels[-1]!r})."
            )
        return self._coding(levels)


def _treatment_of_r(n: Value = None, base: int = 1) -> _CodingOfLevels:
    def coding(levels: list[Value]) -> Contrasts:
        if base not in range(1, len(levels) + 1):
            raise ValueError(f"base is the reference's place among the levels, from 1 to {len(levels)}")
        return TRANSFORMS["Treatment"](levels[int(base) - 1])

    return _CodingOfLevels(n, coding)


def _sum(n: Value = None) -> _CodingOfLevels:
    return _CodingOfLevels(n, lambda _: TRANSFORMS["Sum"]())


def _helmert(reverse: Value = True, scale: bool = False, *, n: Value = None) -> _CodingOfLevels:
    """formulaic's first argument is a flag, and R's is `n`, which is at least 2."""
    if reverse not in (True, False):
        reverse, n = True, reverse
    return _CodingOfLevels(n, lambda _: TRANSFORMS["Helmert"](reverse, scale))


def _factor(data: Value, contrasts: Value = None, *, levels: Value = None, spans_intercept: bool = True) -> Value:
    if isinstance(contrasts, int | float | str) or (isinstance(contrasts, list) and np.ndim(contrasts) == 1):
        raise ValueError("its second argument is a coding, such as Treatment('b'). Give an order as levels=c(...).")
    coding = contrasts() if callable(contrasts) else contrasts
    if isinstance(coding, _CodingOfLevels):
        coding = coding.for_levels(pd.Categorical(data).categories.tolist() if levels is None else levels)
    return TRANSFORMS["C"](data, coding, levels=levels, spans_intercept=spans_intercept)


def period_cuts(*cuts: Value) -> list[float]:
    try:
        times = np.hstack([[], *cuts])
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.dtype.kind != "f" or not len(times) or not (np.isfinite(times) & (np.diff(times, prepend=0) > 0)).all():
        raise ValueError("period takes the times at which an effect changes, positive and increasing: period(0.5, 2)")
    return times.tolist()


def period_at(since: np.ndarray, cuts: list[float]) -> pd.Categorical:
    """The factor `period(*cuts)`, for pieces of time that begin at `since`."""
    ends = [f"{cut:.12g}" for cut in (0, *cuts)]
    labels = [*(f"{low} to {high}" for low, high in pairwise(ends)), f"after {ends[-1]}"]
    return pd.Categorical.from_codes(np.searchsorted(cuts, since, "right"), pd.Index(labels))


CODINGS: dict[str, Callable[..., Value]] = {
    "Treatment": TRANSFORMS["Treatment"],
    "contr_treatment": _treatment_of_r,
    "Sum": _sum,
    "Helmert": _helmert,
}
# These learn from the fitted rows, and keep that in their `_state`.
LEARNING: dict[str, Callable[..., Value]] = {
    **{name: TRANSFORMS[name] for name in ("center", "scale", "standardize", "poly", "bs", "cr")},
    "ns": natural_spline,
    "s": _line_of_smooth,
}
FUNCTIONS: dict[str, Callable[..., Value]] = {**ELEMENTWISE, "C": _factor, "period": period_cuts, **LEARNING, **CODINGS}


def _require_small_basis(name: str, given: Mapping[str, Value], rows: int) -> None:
    for argument, most in {"df": MOST_DF, "degree": MOST_DEGREE}.items():
        if (size := given.get(argument)) is not None:
            require_within(size, most, f"{name} has {argument}={size}", "Use a smaller one.")
            require_memory(24.0 * size * rows, f"{name} with {argument}={size}", "Use a smaller one.")


def checked_arguments(
    name: str, arguments: Sequence[Value], options: Mapping[str, Value], is_strict: bool
) -> dict[str, Value]:
    """A call's arguments by name. One too many is refused, and if `is_strict` one that would be misunderstood."""
    public = [part for part in inspect.signature(FUNCTIONS[name]).parameters.values() if part.name != "_state"]
    try:
        given = inspect.Signature(public).bind(*arguments, **options).arguments
    except TypeError as error:
        names = ["..." if part.kind is part.VAR_POSITIONAL else part.name for part in public]
        raise TypeError(f"{error}. It is called as {name}({', '.join(names)}).") from None
    for argument, value in list(given.items())[1:] if is_strict else ():
        if name not in ELEMENTWISE and isinstance(value, np.ndarray | pd.Categorical):
            raise TypeError(f"{name} takes one column. Its {argument} must be a constant.")
        if argument in _FLAGS and value not in (True, False):
            raise TypeError(f"its argument {argument} must be TRUE or FALSE, not {value!r}")
    if name in _BASES:
        _require_small_basis(name, given, np.size(next(iter(given.values()))))
    return given
