"""Computing a checked syntax tree. It is walked node by node, so no text of a formula ever reaches `eval`."""

import ast
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from .._arguments import MOST_DEGREE, MOST_DF, require_within
from .._machine import require_memory
from .._plain import Plain

ELEMENTWISE = {
    name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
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


ELEMENTWISE |= {"I": lambda x: x, "minimum": np.minimum, "maximum": np.maximum}
CODINGS = ("Treatment", "Sum", "Helmert")
LEARNT = ("C", "center", "scale", "standardize", "poly", "bs", "cr", "ns", *CODINGS)
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow,
    ast.BitAnd: operator.and_, ast.BitOr: operator.or_,
    ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Invert: operator.invert,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}  # fmt: skip


_LOGICAL = (ast.BitAnd, ast.BitOr, ast.Invert)
_BASIS_ARGUMENTS = {"poly": ["degree"], "bs": ["df", "knots", "degree"], "cr": ["df"], "ns": ["df"]}

Value: TypeAlias = Any  # a column, a constant, a list, or what one of formulaic's transforms returns


def _plain(value: Value) -> Value:
    return np.asarray(value) if isinstance(value, pd.Categorical) else value


def _numeric(value: Value, used_by: str) -> Value:
    value = _plain(value)
    if isinstance(value, str | bytes | list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        raise TypeError(f"{used_by} needs numbers, not a factor, text or a list")
    return value


def _require_small_basis(name: str, arguments: list[Value], options: Mapping[str, Value]) -> None:
    sizes = dict(zip(_BASIS_ARGUMENTS[name], arguments[1:], strict=False)) | dict(options)
    for argument, most in {"df": MOST_DF, "degree": MOST_DEGREE}.items():
        if (size := sizes.get(argument)) is not None:
            require_within(size, most, f"{name} has {argument}={size}", "Use a smaller one.")
            require_memory(24.0 * size * np.size(arguments[0]), f"{name} with {argument}={size}", "Use a smaller one.")


@dataclass(frozen=True)
class Evaluator:
    """Computes trees from columns of numbers and `pandas.Categorical`s."""

    columns: Mapping[str, Value]
    legacy: bool = False  # as a `Table` has it
    factors: Mapping[str, pd.Categorical] = field(default_factory=dict)  # what C makes of a bare column
    learnt: dict[str, Plain] = field(default_factory=dict)  # each transform's state. It gains those that it lacks.

    def value(self, node: ast.AST) -> Value:
        match node:
            case ast.Expression(body):
                return self.value(body)
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                return self.columns[name] if name in self.columns else ELEMENTWISE.get(name) or TRANSFORMS[name]
            case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items):
                return [self.value(item) for item in items]
            case ast.UnaryOp(sign, operand):
                return self._arithmetic(sign, self.value(operand))
            case ast.BinOp(left, sign, right):
                return self._arithmetic(sign, self.value(left), self.value(right))
            case ast.Compare(left, signs, others):
                pairs = pairwise(map(self.value, [left, *others]))
                return reduce(operator.and_, map(self._compared, signs, pairs))
            case ast.Call(ast.Name(name)):
                return self._call(name, node)
        raise TypeError(f"{type(node).__name__} is not allowed in a formula")

    def _arithmetic(self, sign: ast.AST, *operands: Value) -> Value:
        def converted(operand: Value) -> Value:
            operand = _numeric(operand, "arithmetic")
            if isinstance(sign, ast.Pow) and isinstance(operand, int | float):
                return np.float64(operand)  # a power of Python's integers could take for ever
            if self.legacy or not isinstance(operand, np.ndarray):
                return operand
            return operand != 0 if isinstance(sign, _LOGICAL) else operand.astype(float, copy=False)

        return OPERATORS[type(sign)](*map(converted, operands))

    def _compared(self, sign: ast.cmpop, pair: tuple[Value, Value]) -> np.ndarray:
        if isinstance(sign, ast.In):
            return pd.Series(np.atleast_1d(_plain(pair[0]))).isin(np.ravel(np.array(pair[1], object))).to_numpy()
        factors = [side for side in pair if isinstance(side, pd.Categorical)]
        if factors and not (self.legacy or isinstance(sign, ast.Eq | ast.NotEq)):
            if all(factor.ordered for factor in factors):
                return OPERATORS[type(sign)](*pair)
            if any(factor.categories.dtype.kind not in "iuf" for factor in factors):
                raise TypeError("its levels have no order. Make it an ordered factor, or list them with %in% c(...).")
        return OPERATORS[type(sign)](*map(_plain, pair))

    def _call(self, name: str, node: ast.Call) -> Value:
        arguments = [self.value(argument) for argument in node.args]
        options = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        if name == "C" and node.args and isinstance(first := node.args[0], ast.Name):
            arguments[0] = self.factors.get(first.id, arguments[0])
        if name not in ("C", "I", *CODINGS) and arguments:
            arguments[0] = _numeric(arguments[0], name)
        if name in _BASIS_ARGUMENTS:
            _require_small_basis(name, arguments, options)
        function = natural_spline if name == "ns" else self.value(ast.Name(name))
        if name == "ns" or getattr(function, "__is_stateful_transform__", False):
            options["_state"] = self.learnt.setdefault(ast.dump(node), {})
        result = function(*arguments, **options)
        return marked_as_spanning(result) if name == "cr" and not self.legacy else result
