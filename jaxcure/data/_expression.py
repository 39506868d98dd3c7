"""Expressions in columns. They may call only the functions listed here, so a stored formula can run nothing else."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import suggest
from ._cells import tidy
from ._columns import Table, refuse

ELEMENTWISE = {
    name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
}
ELEMENTWISE |= {"I": lambda x: x, "minimum": np.minimum, "maximum": np.maximum}
LEARNT = ("C", "center", "scale", "standardize", "poly", "bs", "cr", "Treatment", "Sum", "Helmert")
_SPELLINGS = {f"np.{name}": name for name in ELEMENTWISE} | {"factor": "C", "as.factor": "C"}
_SPELLINGS |= {"contr.treatment": "Treatment", "contr.sum": "Sum", "contr.helmert": "Helmert"}
_CONSTANTS = {"True": "True", "TRUE": "True", "False": "False", "FALSE": "False", "None": "None"}
_NODES = (
    ast.Expression, ast.Constant, ast.Name, ast.Load, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword,
    ast.List, ast.Tuple, ast.operator, ast.unaryop, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE,
)  # fmt: skip
STRING = r"""'[^'\\]*'|"[^"\\]*\""""
_TOKEN = re.compile(
    rf"{STRING}|`(?P<quoted>[^`]+)`|\d[\d.]*(?:[eE][-+]?\d+)?|(?P<word>[^\W\d][\w.]*)(?=(?P<next>\s*(?:\(|=(?!=))?))|\^"
)
_ALIAS = re.compile(rf"{STRING}|\bv(\d+)_")


class Aliases:
    """Column names may hold anything, so inside an expression each is replaced by a plain one: v0_, v1_, ..."""

    def __init__(self) -> None:
        self.names: list[str] = []

    def hide(self, text: str) -> str:
        """The text with aliases for columns, and R's spellings of functions and powers as Python's."""

        def replace(match: re.Match[str]) -> str:
            word = match["word"]
            if not (word or match["quoted"]):
                return "**" if match[0] == "^" else match[0]
            if word and (match["next"].strip() or word.startswith("contr.")):
                return _SPELLINGS.get(word, word)
            if word in _CONSTANTS:
                return _CONSTANTS[word]
            if (name := word or match["quoted"]) not in self.names:
                self.names.append(name)
            return f"v{self.names.index(name)}_"

        return _TOKEN.sub(replace, tidy(text))

    def show(self, text: str) -> str:
        """The text with the columns' own names."""
        return _ALIAS.sub(lambda m: self.names[int(m[1])] if m[1] and int(m[1]) < len(self.names) else m[0], text)

    def columns(self, code: str) -> list[str]:
        """The columns that the code uses."""
        return list(dict.fromkeys(self.names[int(i)] for i in _ALIAS.findall(code) if i and int(i) < len(self.names)))

    def alias(self, name: str) -> str:
        """What stands for a column."""
        return f"v{self.names.index(name)}_"

    def parse(self, code: str, functions: tuple[str, ...] = ()) -> ast.Expression:
        """The syntax tree, if it holds only arithmetic, comparisons and known functions."""
        try:
            tree = ast.parse(code.strip(), mode="eval")
        except (SyntaxError, RecursionError):
            raise ValueError(
                f"cannot read {self.show(code).strip()!r}. Put `backticks` round a name with spaces."
            ) from None
        known = [*ELEMENTWISE, *functions]
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and (name := ast.unparse(node.func)) not in known:
                raise ValueError(f"a formula cannot call {self.show(name)!r}. {suggest(name, known)}")
            stray = isinstance(node, ast.Name) and node.id not in known and not re.fullmatch(r"v\d+_", node.id)
            # Python's integers have no bound, so a power of constants could take for ever.
            endless = (
                isinstance(node, ast.BinOp)
                and isinstance(node.op, ast.Pow | ast.LShift)
                and not self.columns(ast.unparse(node))
            )
            if stray or endless or not isinstance(node, _NODES):
                raise ValueError(
                    f"{self.show(code).strip()!r} is not allowed in a formula: compute it as a column first"
                )
        return tree

    def check_comparisons(self, code: str, frame: pd.DataFrame) -> None:
        """Refuse a test of a column against a label that it never holds, which would be false for every row."""
        for node in ast.walk(ast.parse(code.strip(), mode="eval")):
            if (
                isinstance(node, ast.Compare)
                and isinstance(node.left, ast.Name)
                and isinstance(node.comparators[0], ast.Constant)
            ):
                column, value = frame[name := self.show(node.left.id)], node.comparators[0].value
                if (isinstance(value, str) or column.dtype == "category") and value not in set(column):
                    raise ValueError(f"column {name!r} never holds {value!r}. {suggest(value, column.unique())}")


class Expression:
    """One value a row, such as `status == 1` or `end - start`."""

    def __init__(self, code: str, aliases: Aliases) -> None:
        self.code, self.aliases = ast.unparse(aliases.parse(code)), aliases
        self.columns, self.text = aliases.columns(self.code), aliases.show(self.code)
        self.column = self.text if [self.text] == self.columns else None  # if it is a bare column

    @classmethod
    def of_column(cls, name: str, argument: str) -> "Expression":
        """A column given by name, outside a formula."""
        if not isinstance(name, str) or not name or "`" in name:
            raise ValueError(f"{argument} must be the name of a column")
        aliases = Aliases()
        return cls(aliases.hide(f"`{name}`"), aliases)

    def _evaluate(self, table: Table, shift: float) -> np.ndarray:
        values = {name: np.asarray(table.frame[name]) for name in self.columns}
        scope = {self.aliases.alias(k): v + shift if k in table.dates else v for k, v in values.items()}
        try:
            with np.errstate(all="ignore"):
                result = eval(self.code, {"__builtins__": {}, **ELEMENTWISE}, scope)  # `parse` has vetted it
                return np.broadcast_to(result, len(table.frame))
        except (TypeError, ValueError, ArithmeticError) as error:
            raise ValueError(f"cannot compute {self.text}: {error}") from None

    def values(self, table: Table, learning: bool = True) -> np.ndarray:
        """Numbers, flags or labels."""
        if learning and self.column is None:
            self.aliases.check_comparisons(self.code, table.frame)
        values = self._evaluate(table, 0)
        if table.dates & set(self.columns) and not np.allclose(values, self._evaluate(table, 1000), equal_nan=True):
            raise ValueError(f"{self.text!r} is a date, not a duration. Subtract the starting date: end - start.")
        return values

    def numbers(self, table: Table, finite: bool = True, learning: bool = True) -> np.ndarray:
        """Floats."""
        values = self.values(table, learning)
        if values.dtype.kind not in "biuf":
            refuse(
                pd.notna(values),
                table.frame,
                f"{self.text!r} must be numeric, but has text",
                "Recode it as numbers.",
                values,
            )
        values = values.astype(float)
        refuse(finite & ~np.isfinite(values), table.frame, f"{self.text!r} is not finite", "Mend those rows.", values)
        return values

    def non_negative(self, table: Table, whole: bool = False) -> np.ndarray:
        """Floats of at least 0, and with `whole` no fractions."""
        values = self.numbers(table)
        refuse(values < 0, table.frame, f"{self.text!r} is negative", "Mend or remove those rows.", values)
        remedy = "A count must be whole; model a rate with offset(log(exposure))."
        refuse(whole & (values != np.round(values)), table.frame, f"{self.text!r} is fractional", remedy, values)
        return values

    def setting(self) -> tuple[str, Any]:
        """For simulation: the column to write, and for `column == value` the value that makes it true."""
        tree: Any = ast.parse(self.code, mode="eval").body
        if self.column is not None:
            return self.column, None
        if isinstance(tree, ast.Compare) and isinstance(tree.ops[0], ast.Eq) and isinstance(tree.left, ast.Name):
            return self.columns[0], ast.literal_eval(tree.comparators[0])
        raise ValueError(f"cannot simulate {self.text!r}: name a plain column there")
