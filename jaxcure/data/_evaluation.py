"""Computing a checked syntax tree. It is walked node by node, so no text of a formula ever reaches `eval`."""

import ast
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._plain import Plain
from ._columns import RULES
from ._functions import (
    CODINGS,
    ELEMENTWISE,
    FUNCTIONS,
    LEARNING,
    Value,
    checked_arguments,
    marked_as_spanning,
    period_at,
    period_cuts,
)

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow,
    ast.BitAnd: operator.and_, ast.BitOr: operator.or_,
    ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Invert: operator.invert,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}  # fmt: skip


_LOGICAL = (ast.BitAnd, ast.BitOr, ast.Invert)


def _plain(value: Value) -> Value:
    return np.asarray(value) if isinstance(value, pd.Categorical) else value


def _numeric(value: Value, used_by: str) -> Value:
    value = _plain(value)
    if isinstance(value, str | bytes | list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        raise TypeError(f"{used_by} needs numbers, not a factor, text or a list")
    return value


def _as_before_format_3(name: str, arguments: list[Value], options: Plain) -> tuple[str, list[Value], Plain]:
    """There, a further argument of an elementwise function was dropped, and contr.treatment named the reference."""
    if name in ELEMENTWISE and arguments:
        return name, arguments[: 2 if name in ("minimum", "maximum") else 1], {}
    return "Treatment" if name == "contr_treatment" else name, arguments, options


@dataclass(frozen=True)
class Evaluator:
    """Computes trees from columns of numbers and `pandas.Categorical`s."""

    columns: Mapping[str, Value]
    rules: int = RULES  # as a `Table` has them
    factors: Mapping[str, pd.Categorical] = field(default_factory=dict)  # what C makes of a bare column
    learnt: dict[str, Plain] = field(default_factory=dict)  # each transform's state. It gains those that it lacks.
    counted: np.ndarray | None = None  # the rows that transforms learn from, unless that is all
    since: np.ndarray | None = None  # as a `Table` has it

    def value(self, node: ast.AST) -> Value:
        match node:
            case ast.Expression(body):
                return self.value(body)
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                return self.columns[name] if name in self.columns else FUNCTIONS[name]
            case ast.List(items) | ast.Tuple(items):
                return [self.value(item) for item in items]
            case ast.Call(ast.Name("c"), items, named):  # R's elements may have names
                return [self.value(item) for item in [*items, *(own.value for own in named if self.rules >= 3)]]
            case ast.UnaryOp(sign, operand):
                return self._arithmetic(sign, self.value(operand))
            case ast.BinOp(left, sign, right):
                return self._arithmetic(sign, self.value(left), self.value(right))
            case ast.Compare(left, signs, others):
                pairs = pairwise(map(self.value, [left, *others]))
                return reduce(operator.and_, map(self._compared, signs, pairs))
            case ast.Call(ast.Name("period"), cuts) if self.since is not None:
                return period_at(self.since, period_cuts(*map(self.value, cuts)))
            case ast.Call(ast.Name(name)):
                return self._call(name, node)
        raise TypeError(f"{type(node).__name__} is not allowed in a formula")

    def _arithmetic(self, sign: ast.AST, *operands: Value) -> Value:
        def converted(operand: Value) -> Value:
            operand = _numeric(operand, "arithmetic")
            if isinstance(sign, ast.Pow) and isinstance(operand, int | float):
                return np.float64(operand)  # a power of Python's integers could take for ever
            if self.rules == 1 or not isinstance(operand, np.ndarray):
                return operand
            return operand != 0 if isinstance(sign, _LOGICAL) else operand.astype(float, copy=False)

        return OPERATORS[type(sign)](*map(converted, operands))

    def _compared(self, sign: ast.cmpop, pair: tuple[Value, Value]) -> np.ndarray:
        if isinstance(sign, ast.In):
            return pd.Series(np.atleast_1d(_plain(pair[0]))).isin(np.ravel(np.array(pair[1], object))).to_numpy()
        factors = [side for side in pair if isinstance(side, pd.Categorical)]
        if factors and not (self.rules == 1 or isinstance(sign, ast.Eq | ast.NotEq)):
            if all(factor.ordered for factor in factors):
                return OPERATORS[type(sign)](*pair)
            if any(factor.categories.dtype.kind not in "iuf" for factor in factors):
                raise TypeError("its levels have no order. Make it an ordered factor, or list them with %in% c(...).")
        return OPERATORS[type(sign)](*map(_plain, pair))

    def _learnt_from(self, column: np.ndarray) -> np.ndarray:
        """The rows that count. A subject's value counts once, however many pieces of its time share it."""
        counted = np.array(True) if self.counted is None else self.counted
        if self.since is None or np.shape(column) != self.since.shape:
            return counted
        return counted & ((self.since == 0) | (column != np.roll(column, 1)))

    def _call(self, name: str, node: ast.Call) -> Value:
        arguments = [self.value(argument) for argument in node.args]
        options = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        if name == "C" and node.args and isinstance(first := node.args[0], ast.Name):
            arguments[0] = self.factors.get(first.id, arguments[0])
        if name not in ("C", "I", *CODINGS):
            count = len(arguments) if name in ELEMENTWISE else 1
            arguments[:count] = [_numeric(argument, name) for argument in arguments[:count]]
        if self.rules < 3:
            name, arguments, options = _as_before_format_3(name, arguments, options)
        given = checked_arguments(name, arguments, options, is_strict=self.rules >= 3)
        if name not in LEARNING:
            return FUNCTIONS[name](*arguments, **options)
        state = self.learnt.setdefault(ast.dump(node), {})
        column, *_ = given.values()
        settings = dict(list(given.items())[1:])
        if not state and not (counted := self._learnt_from(column)).all():
            ends = {"lower_bound": column.min(), "upper_bound": column.max()} if name == "bs" else {}  # it needs them
            LEARNING[name](column[counted], **ends | settings, _state=state)
        result = LEARNING[name](column, **settings, _state=state)
        return marked_as_spanning(result) if name == "cr" and self.rules > 1 else result
