"""Design matrices and group codes. What is learnt from the fitted data is applied to new rows."""

import math
import re
import threading
import warnings
from collections.abc import Hashable, Mapping, Sequence

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Term

from .._arguments import MOST_DESIGN_COLUMNS, require_within
from .._machine import require_memory
from .._plain import Plain
from ..numerics import HostValues
from ._columns import Table, level_label, refuse, refuse_new_levels
from ._evaluation import Evaluator
from ._formula import Formula
from ._functions import Value
from ._smooth import Smooth, SmoothBasis

_ROWS_TRIED = 200
_MOST_CURVES = 20  # of one smooth term
_warning_filters = threading.Lock()  # they are global, and batches prepare data in several threads


class Design:
    """The fixed terms and smooths of one formula, with the levels and transforms of the table that it was made from.

    Transforms such as splines learn nothing from a row whose weight is 0. `levels` take the place of a factor's own.
    """

    def __init__(
        self, formula: Formula, table: Table, weights: np.ndarray, levels: Mapping[str, pd.Index] | None = None
    ) -> None:
        self.formula, self._table, self._weights, frame = formula, table, weights, table.frame
        self._counted = weights > 0 if table.rules >= 3 and 0 < np.count_nonzero(weights) < len(weights) else None
        columns = {name: frame[name] for name in formula.fixed_columns}
        self.levels = {
            name: (levels or {}).get(name, pd.Categorical(column).remove_unused_categories().categories)
            for name, column in columns.items()
            if name in formula.factors or column.dtype == "category"
        }
        # Sums of plain numeric columns are the usual case, and formulaic takes as long over them as a small fit.
        terms = [str(term) for term in formula.terms]
        self._plain = terms if not self.levels and all(re.fullmatch(r"1|v\d+_", term) for term in terms) else None
        self._spec: formulaic.ModelSpec | None = None
        self._learnt: dict[str, Plain] = {}
        for tree in formula.calls.values():
            formula.aliases.check_comparisons(tree, frame)
        whole = self._whole_matrix(table, columns)
        # A relative predictor's factors are coded as beside an intercept, which is then left out.
        self._first = 1 if formula.is_relative and "1" in terms else 0
        if self._spec is not None and formula.unseen_terms:
            self._first = sum(map(len, list(self._spec.term_indices.values())[: 1 + formula.unseen_terms]))
        self.fitted = whole[:, self._first :]
        names = terms if self._spec is None else self._spec.column_names
        self.coded_names = list(names[self._first :])  # formulaic's, with aliases for the columns
        self.labels = ["Intercept" if name == "1" else _shown(name, formula) for name in self.coded_names]
        if table.rules < 3:
            self.labels = [label.replace("contr.treatment(", "Treatment(") for label in self.labels]
        self.has_intercept = "1" in terms and not formula.is_relative
        self._refuse_undefined(self.fitted, frame)
        self._bases = {name: self._basis(term) for name, term in formula.smooths.items()}

    def _check_size(self, values: Mapping[str, Value], rows: int) -> None:
        widths = {name: _width(value) for name, value in values.items()}
        width = sum(math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in self.formula.terms)
        what, remedy = f"{self.formula.argument} gives about {width:,} columns", "Remove some terms."
        for name in sorted(self.levels, key=lambda name: -len(self.levels[name]))[:1]:
            what += f", as factor {name!r} has {len(self.levels[name]):,} levels"
            remedy = f"Remove it, or write (1 | {name})."
            if len(self.levels[name]) == rows > 20:
                raise ValueError(f"{what}, one for each row; the limit is fewer levels than rows. {remedy}")
        require_within(width, MOST_DESIGN_COLUMNS, what, remedy)
        require_memory(8.0 * width * (6 * rows + 300 * width), f"{what}, which", remedy)

    def _refuse_undefined(self, matrix: np.ndarray, frame: pd.DataFrame) -> None:
        for j in np.flatnonzero(~np.isfinite(matrix).all(0)):
            remedy = "Mend those rows, or change the transform."
            refuse(~np.isfinite(matrix[:, j]), frame, f"term {self.labels[j]!r} is not finite", remedy, matrix[:, j])

    def _as_factor(self, name: str, frame: pd.DataFrame) -> pd.Categorical:
        codes = level_codes(self.levels[name], frame[name])
        refuse_new_levels(codes < 0, frame, name, frame[name], self.levels[name])
        return pd.Categorical.from_codes(codes, self.levels[name])

    def _values(self, table: Table, columns: Mapping[str, pd.Series] | None = None) -> dict[str, Value]:
        """The values of each column and each call, under formulaic's names. The `columns` may be at hand already."""
        frame, formula = table.frame, self.formula
        factors = {formula.aliases.alias(name): self._as_factor(name, frame) for name in self.levels}
        own, bare = {}, {}
        for name in formula.fixed_columns:
            alias, column = formula.aliases.alias(name), (columns or frame)[name]
            is_factor = column.dtype == "category"
            if name not in self.levels and is_factor:
                raise ValueError(f"column {name!r} was numeric in the fitted data, but now holds {column.iloc[0]!r}")
            own[alias] = column.array if is_factor else column.to_numpy(float)
            bare[alias] = factors[alias] if is_factor else own[alias]
        if table.rules == 1:  # C(k) made k a factor in every term
            own, bare = own | factors, bare | factors
        since = np.zeros(len(frame)) if table.since is None else table.since
        evaluator = Evaluator(own, table.rules, factors, self._learnt, self._counted, since)
        for name in dict.fromkeys(factor.expr for term in formula.terms for factor in term.factors):
            if name in formula.calls:
                try:
                    bare[name] = evaluator.value(formula.calls[name])
                except Exception as error:  # formulaic's transforms refuse bad arguments in many ways
                    raise ValueError(f"in {formula.argument}, cannot compute {formula.show(name)}: {error}") from None
        return bare

    def values(self) -> dict[str, Value]:
        """Those of the fitted rows."""
        return self._values(self._table)

    def counts(self, members: np.ndarray, people: np.ndarray, events: np.ndarray) -> np.ndarray:
        """The people and the events in some rows of `fitted`, from those in each of the table's rows."""
        return np.array([people @ members, events @ members])

    def matrix(self, table: Table) -> np.ndarray:
        """The design matrix of any table's rows, of shape (rows, terms)."""
        matrix = self._whole_matrix(table)[:, self._first :]
        self._refuse_undefined(matrix, table.frame)
        return matrix

    def arrays(self, name: str, table: Table | None = None) -> HostValues:
        """What a likelihood reads of the fitted rows or a table's: the designs, of shape (term, row).

        That of the fixed terms has this name, and that of each smooth its `key`.
        """
        return {key: matrix.T for key, matrix in self.matrices(name, table).items()}

    def matrices(self, name: str, table: Table | None = None) -> HostValues:
        """The same designs, of shape (row, term)."""
        found = {name: self.fitted if table is None else self.matrix(table)}
        return found | {Smooth(name, own).key: self._bends(own, table or self._table) for own in self._bases}

    def _basis(self, term: Term) -> SmoothBasis:
        call = str(self.formula.smooth_call(term))
        what = f"{self.formula.show(str(term))} gives too many curves"
        require_within(len(self.labels_of(term)), _MOST_CURVES, what, "Cross it with a factor that has fewer levels.")
        x = self.values()[call]
        return SmoothBasis.of(x if self._counted is None else x[self._counted], self.formula.knots_of(call))

    def _bends(self, smooth: str, table: Table) -> np.ndarray:
        """The smooth's basis, times each column that its term would have with 1 in the place of the covariate."""
        term, values = self.formula.smooths[smooth], self._values(table)
        call, count = str(self.formula.smooth_call(term)), len(table.frame)
        is_own = np.isin(self.labels, self.labels_of(term))
        multipliers = self._crossed(values | {call: np.ones(count)}, count)[:, self._first :][:, is_own]
        return (multipliers[:, :, None] * self._bases[smooth].at(values[call])[:, None]).reshape(count, -1)

    def labels_of(self, term: Term) -> list[str]:
        return [label for label, own in self.terms().items() if own == term]

    def smooth_labels(self, smooth: str) -> list[str]:
        """Those of a smooth's effects: for each of its curves, the numbers of the basis."""
        curves, size = self.labels_of(self.formula.smooths[smooth]), self._bases[smooth].heights.shape[1]
        return [f"{curve}, {j + 1}" if len(curves) > 1 else str(j + 1) for curve in curves for j in range(size)]

    def row_weights(self, weights: np.ndarray) -> np.ndarray:
        """From the weights of the table's rows to those of the rows of `fitted`."""
        return weights

    def _whole_matrix(self, table: Table, columns: Mapping[str, pd.Series] | None = None) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._crossed(self._values(table, columns), len(table.frame))

    def _crossed(self, values: Mapping[str, Value], count: int) -> np.ndarray:
        if self._plain is not None:
            return np.array([values.get(term, np.ones(count)) for term in self._plain]).reshape(-1, count).T
        if self._spec is None:
            self._check_size(values, count)
        rows = pd.DataFrame(index=range(count))
        context = {name: pd.Series(v) if type(v) is pd.Categorical else v for name, v in values.items()}
        with _warning_filters, warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                if self._spec is None:
                    result = self.formula.terms.get_model_matrix(
                        rows, context=context, output="numpy", na_action="ignore"
                    )
                    self._spec = result.model_spec
                    return np.asarray(result, float)
                return np.asarray(self._spec.get_model_matrix(rows, context=context), float)
            except Exception as error:  # as above
                raise ValueError(f"{self.formula.argument}: {self.formula.show(str(error))}") from None

    def terms(self) -> dict[str, Term]:
        """For each label, the term that gives its column."""
        terms = list(self.formula.terms)
        if self._spec is not None:
            terms = [term for term, indices in self._spec.term_indices.items() for _ in indices]
        return dict(zip(self.labels, terms[self._first :], strict=True))

    def covariates(self) -> dict[str, set[str]]:
        """For each label, the data's columns that its term is made of."""
        return {label: set(self.formula.columns_of(term)) for label, term in self.terms().items()}

    def bases(self) -> set[str]:
        """The terms' factors that give several numbers for each row, as a spline does."""
        smooths = {str(self.formula.smooth_call(term)) for term in self.formula.smooths.values()}
        return smooths | {name for name, value in self.values().items() if _is_basis(value)}

    def reference(self, name: str, table: Table, levels: Sequence[Hashable]) -> Hashable | None:
        """The one of a column's levels at which all its terms are 0, if there is just one."""
        own = np.array([name in columns for columns in self.covariates().values()], bool)
        rows, found = table.frame.iloc[:_ROWS_TRIED], []
        for level in levels:
            column = pd.Series(level, rows.index, rows[name].dtype)
            matrix = self._whole_matrix(table._replace(frame=rows.assign(**{name: column})))[:, self._first :]
            if not matrix[:, own].any():
                found.append(level)
        return found[0] if len(found) == 1 else None

    def is_coded_as_under(self, levels: Mapping[str, pd.Index]) -> bool:
        """Whether each term would be the same if the factors had these levels, apart from terms that no row has."""
        try:
            other = Design(self.formula, self._table, self._weights, levels)
        except ValueError:
            return False
        ours, theirs = (
            {label: column for label, column in zip(own.labels, own.fitted.T, strict=True) if column.any()}
            for own in (self, other)
        )
        return ours.keys() == theirs.keys() and all(np.array_equal(ours[label], theirs[label]) for label in ours)

    def far_from_zero(self) -> list[str]:
        """The numbers among its factors whose 0 lies outside the data, and over two standard deviations from the mean.

        There are none if some row has 0 in every term.
        """
        if not self.fitted.any(1).all():
            return []
        used, found = {factor.expr for term in self.formula.terms for factor in term.factors}, []
        for name, value in self.values().items():
            if name in used and type(value) is np.ndarray and value.dtype.kind == "f":
                is_outside = (value.min(0) > 0) | (value.max(0) < 0)
                if np.any(is_outside & (np.abs(value.mean(0)) > 2 * value.std(0))):
                    found.append(self.formula.show(name, quoted=True))
        return found

    def offset(self, table: Table) -> np.ndarray:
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
        x = self.fitted - weights @ self.fitted if self._first else self.fitted @ centring
        x = x * np.sqrt(weights)[:, None]
        r = np.asarray(np.linalg.qr(np.vstack([x, np.zeros((max(size - len(x), 0), size))]), "r"))
        norms = np.linalg.norm(x, axis=0)
        for j, label in enumerate(self.labels):
            if norms[j] <= 1e-13 * np.abs(self.fitted[:, j]).max():
                raise ValueError(f"term {label!r} is constant, so it has no effect to estimate. Remove it {where}.")
            if abs(r[j, j]) < 1e-7 * norms[j]:
                shares = np.abs(np.linalg.solve(r[:j, :j], r[:j, j])) * norms[:j] / norms[j]
                others = ", ".join(repr(self.labels[i]) for i in np.flatnonzero(shares > 1e-5))
                raise ValueError(f"term {label!r} is aliased: it follows from {others}. Remove one of them {where}.")
        return centring @ np.linalg.inv(r * np.sign(np.diag(r))[:, None])


def _is_basis(value: Value) -> bool:
    plain: Value = getattr(value, "__wrapped__", value)
    return isinstance(plain, dict) or np.ndim(plain) == 2


def _width(value: Value) -> int:
    """At most how many columns formulaic codes the value as."""
    plain: Value = getattr(value, "__wrapped__", value)
    if isinstance(plain, dict):
        return len(plain)
    if np.ndim(plain) == 2:
        return int(np.shape(plain)[1])
    is_factor = isinstance(plain, pd.Categorical) or isinstance(value, FactorValues)
    return int(pd.Series(plain).nunique()) if is_factor else 1


def _shown(label: str, formula: Formula) -> str:
    """A column's label with the user's names, leaving the level in square brackets alone."""
    return "".join(part if i % 2 else formula.show(part) for i, part in enumerate(re.split(r"(\[[^\]]*\])", label)))


def level_codes(levels: pd.Index, column: pd.Series) -> np.ndarray:
    """Each value's place among the levels, or -1. The number 2 matches 2.0 and "2"."""
    own = pd.Categorical(column)
    indices = {level_label(level): i for i, level in enumerate(levels)}
    return np.array([indices.get(level_label(level), -1) for level in own.categories])[own.codes]


def group_codes(frame: pd.DataFrame, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's group, and the groups' labels, for one column or the combinations of several."""
    factors = [pd.Categorical(frame[name]) for name in names]
    cells, codes = np.unique(np.stack([factor.codes for factor in factors], 1), axis=0, return_inverse=True)
    texts = [
        [level_label(level).replace(":", "\\:" if len(names) > 1 else ":") for level in f.categories] for f in factors
    ]
    return codes.ravel().astype(np.int32), [":".join(t[i] for t, i in zip(texts, cell, strict=True)) for cell in cells]
