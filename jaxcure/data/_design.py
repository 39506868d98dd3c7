"""Design matrices and group codes. What is learnt from the fitted data is applied to new rows."""

import math
import re
import threading
import warnings
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from .._arguments import suggest
from .._machine import require_memory
from ._columns import Table, refuse
from ._expression import ELEMENTWISE
from ._formula import Formula

_warning_filters = threading.Lock()  # they are global, and batches prepare data in several threads


class Design:
    """The fixed terms of one formula, with the levels and transforms of the table that it was made from."""

    def __init__(self, formula: Formula, table: Table) -> None:
        self.formula, frame, show = formula, table.frame, formula.aliases.show
        self.levels = {
            name: pd.Categorical(frame[name]).categories
            for name in formula.fixed_columns
            if name in formula.factors or frame[name].dtype == "category"
        }
        # Sums of plain numeric columns are the usual case, and formulaic takes as long over them as a small fit.
        terms = [str(term) for term in formula.terms]
        self._plain = terms if not self.levels and all(re.fullmatch(r"1|v\d+_", term) for term in terms) else None
        self._spec: Any = None
        if self._plain is None:
            self._check_size(frame)
            for code in formula.codes:
                formula.aliases.check_comparisons(code, frame)
        self.fitted = self.matrix(table)
        names = terms if self._spec is None else self._spec.column_names
        self.labels = ["Intercept" if name == "1" else "".join(_shown(name, show)) for name in names]
        self.has_intercept = "1" in terms
        self._refuse_undefined(self.fitted, frame)

    def _check_size(self, frame: pd.DataFrame) -> None:
        sizes = {name: len(levels) for name, levels in self.levels.items()}
        used = (self.formula.aliases.columns(str(term)) for term in self.formula.terms)
        width = sum(math.prod(sizes.get(name, 1) for name in names) for names in used)
        for name in sorted(sizes, key=lambda name: -sizes[name])[:1]:
            what, remedy = (
                f"factor {name!r}, with {sizes[name]:,} levels,",
                f"Remove it, or in a GLM write (1 | {name}).",
            )
            require_memory(8.0 * width * (6 * len(frame) + 300 * width), what, remedy)
            if sizes[name] == len(frame) > 20:
                raise ValueError(f"{what} has one for each row; the limit is fewer levels than rows. {remedy}")

    def _refuse_undefined(self, matrix: np.ndarray, frame: pd.DataFrame) -> None:
        for j in np.flatnonzero(~np.isfinite(matrix).all(0)):
            remedy = "Mend those rows, or change the transform."
            refuse(~np.isfinite(matrix[:, j]), frame, f"term {self.labels[j]!r} is not finite", remedy, matrix[:, j])

    def _inputs(self, frame: pd.DataFrame) -> dict[str, Any]:
        inputs: dict[str, Any] = {}
        for name in self.formula.fixed_columns:
            column = frame[name]
            if name in self.levels:
                codes = level_codes(self.levels[name], column)
                first = column.to_numpy()[np.argmin(codes)]
                refuse(
                    codes < 0,
                    frame,
                    f"column {name!r} has a level that was not in the fitted data",
                    suggest(first, self.levels[name]),
                    column,
                )
                values: Any = pd.Categorical.from_codes(codes, self.levels[name])
            elif column.dtype == "category":
                raise ValueError(f"column {name!r} was numeric in the fitted data, but now holds {column.iloc[0]!r}")
            else:
                values = column.to_numpy(float)
            inputs[self.formula.aliases.alias(name)] = values
        return inputs

    def matrix(self, table: Table) -> np.ndarray:
        """Of shape (rows, terms)."""
        inputs, count = self._inputs(table.frame), len(table.frame)
        if self._plain is not None:
            return np.array([inputs.get(term, np.ones(count)) for term in self._plain]).reshape(-1, count).T
        data = pd.DataFrame(inputs, range(count))
        with _warning_filters, warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                if self._spec is not None:
                    matrix = np.asarray(self._spec.get_model_matrix(data, context=ELEMENTWISE), float)
                    self._refuse_undefined(matrix, table.frame)
                    return matrix
                result = self.formula.terms.get_model_matrix(
                    data, context=ELEMENTWISE, output="numpy", na_action="ignore"
                )
            except (FormulaicError, DataMismatchWarning, TypeError) as error:
                raise ValueError(f"{self.formula.argument}: {self.formula.aliases.show(str(error))}") from None
        self._spec = result.model_spec
        return np.asarray(result, float)

    def offset(self, table: Table) -> np.ndarray:
        """The sum of the offsets."""
        return sum((term.numbers(table, learning=False) for term in self.formula.offsets), np.zeros(len(table.frame)))

    def orthonormal_basis(self, weights: np.ndarray) -> np.ndarray:
        """B such that the columns of X B are orthonormal under weights that sum to 1. Aliased terms are refused."""
        where, size = f"in {self.formula.argument}", len(self.labels)
        for name, levels in self.levels.items():
            if len(levels) == 1:
                raise ValueError(f"column {name!r} is constant, so it has no effect to estimate. Remove it {where}.")
        centring = np.eye(size)
        if self.has_intercept:
            centring[0, 1:] = -(weights @ self.fitted)[1:]
        x = (self.fitted @ centring) * np.sqrt(weights)[:, None]
        r = np.asarray(np.linalg.qr(np.pad(x, ((0, max(size - len(x), 0)), (0, 0))), "r"))
        norms = np.linalg.norm(x, axis=0)
        for j, label in enumerate(self.labels):
            if norms[j] <= 1e-13 * np.abs(self.fitted[:, j]).max():
                raise ValueError(f"term {label!r} is constant, so it has no effect to estimate. Remove it {where}.")
            if abs(r[j, j]) < 1e-7 * norms[j]:
                shares = np.abs(np.linalg.solve(r[:j, :j], r[:j, j])) * norms[:j] / norms[j]
                others = ", ".join(repr(self.labels[i]) for i in np.flatnonzero(shares > 1e-5))
                raise ValueError(f"term {label!r} is aliased: it follows from {others}. Remove one of them {where}.")
        return centring @ np.linalg.inv(r * np.sign(np.diag(r))[:, None])


def _shown(label: str, show: Any) -> list[str]:
    """A column's label with the user's names, leaving the level in square brackets alone."""
    return [part if i % 2 else show(part) for i, part in enumerate(re.split(r"(\[[^\]]*\])", label))]


def level_codes(levels: pd.Index, column: pd.Series) -> np.ndarray:
    """Each value's place among the levels, or -1. The number 2 matches 2.0 and "2"."""
    own = pd.Categorical(column)
    places = {label(level): i for i, level in enumerate(levels)}
    return np.array([places.get(label(level), -1) for level in own.categories])[own.codes]


def label(level: Any) -> str:
    """A level as text."""
    return str(int(level) if isinstance(level, float | bool) and float(level).is_integer() else level)


def group_codes(frame: pd.DataFrame, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's group, and the groups' labels, for one column or the combinations of several."""
    factors = [pd.Categorical(frame[name]) for name in names]
    cells, codes = np.unique(np.stack([factor.codes for factor in factors], 1), axis=0, return_inverse=True)
    texts = [[label(level).replace(":", "\\:" if len(names) > 1 else ":") for level in f.categories] for f in factors]
    return codes.ravel().astype(np.int32), [":".join(t[i] for t, i in zip(texts, cell, strict=True)) for cell in cells]
