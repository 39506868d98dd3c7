"""Expressions in columns. They may call only the functions listed here, so a stored formula can run nothing else."""

import ast
import re
from functools import reduce
from itertools import permutations

import numpy as np
import pandas as pd

from .._arguments import suggest
from ..files import tidy
from ._columns import Table, refuse
from ._evaluation import OPERATORS, Evaluator
from ._functions import CODINGS, ELEMENTWISE

_SPELLINGS = {f"np.{name}": name for name in ELEMENTWISE} | {"factor": "C", "as.factor": "C"}
_SPELLINGS |= {"contr.treatment": "Treatment", "contr.sum": "Sum", "contr.helmert": "Helmert"}
_SPELLINGS |= {"pmin": "minimum", "pmax": "maximum"}
_ARGUMENTS_OF_R = re.compile(r"""\s*\(\s*(?![\s'")]|reference\b)""")  # of contr.treatment. R would refuse these others.
_CONSTANTS = {"True": "True", "TRUE": "True", "False": "False", "FALSE": "False", "None": "None"}
_NODES = (
    ast.Expression, ast.Constant, ast.Name, ast.Load, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword,
    ast.List, ast.Tuple, ast.In, *OPERATORS,
)  # fmt: skip
STRING = r"""'[^'\\]*'|"[^"\\]*\""""
_TOKEN = re.compile(
    rf"{STRING}|%in%|`(?P<quoted>[^`]+)`|\d[\d.]*(?:[eE][-+]?\d+)?|(?P<word>[^\W\d][\w.]*)(?=(?P<next>\s*(?:\(|=(?!=))?))|\^"
)
_ALIAS = re.compile(rf"{STRING}|\bv(\d+)_")


_R_OPERATORS = {"%in%": " in ", "&&": " and ", "&": " and ", "||": " or ", "|": " or ", "!": " not ", "!=": "!="}
_R_OPERATOR = re.compile(rf"{STRING}|%in%|&&?|\|\|?|!=?")
_LACKING = {
    "strata": "Write the column as a factor in formula, and in location= and scale= to give each level its own curve.",
    "cluster": "For subjects who are alike within a group g, write (1 | g).",
    "frailty": "Write (1 | g).",
    "tt": "For an effect that changes with time, write hazard='~ x:period(1, 3)'.",
    "ifelse": "A comparison counts as 1 or 0, so write I(x > 0), or I(a * (x > 0)).",
    "min": "For the smallest in each row, write minimum(a, b).",
    "max": "For the largest in each row, write maximum(a, b).",
    "relevel": "Write C(g, Treatment('level')).",
    "cut": "Add comparisons, as in I(x > 50) + I(x > 70), or make the column with pandas.cut.",
    **dict.fromkeys(["pspline", "rcs", "te"], "For a smooth curve, write s(x), or with fixed knots ns(x, df=4)."),
}


class _AsBitwise(ast.NodeTransformer):
    """`and`, `or` and `not` bind as R's &, | and ! do. Once they are parsed, they become the elementwise operators."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, sign, right), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return ast.UnaryOp(ast.Invert() if isinstance(node.op, ast.Not) else node.op, self.visit(node.operand))


def _constants(node: ast.AST) -> list[object]:
    match node:
        case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items):
            return [item.value for item in items if isinstance(item, ast.Constant)]
    return [node.value] if isinstance(node, ast.Constant) else []


def constants_in(tree: ast.AST) -> list[object]:
    """The numbers and the labels that stand in it."""
    found: list[object] = []
    for node in ast.walk(tree):
        match node:
            case ast.Constant(value):
                found.append(value)
            case ast.UnaryOp(ast.USub(), ast.Constant(int(number) | float(number))):
                found.append(-number)
    return found


def in_formula(name: str) -> str:
    """A column's name as a formula must have it."""
    is_taken = name in _CONSTANTS or name in CODINGS or name.startswith("contr.")
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) and not is_taken else f"`{name}`"


def column_values(column: pd.Series) -> np.ndarray | pd.Categorical:
    return column.array if column.dtype == "category" else column.to_numpy()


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
            names_coding = word in CODINGS and re.search(r"\bC\(.*[,=]\s*$", match.string[: match.start()])
            if word == "contr.treatment" and _ARGUMENTS_OF_R.match(match.string, match.end()):
                return "contr_treatment"
            if word and (match["next"].strip() or word.startswith("contr.") or names_coding):
                return _SPELLINGS.get(word, word)
            if word in _CONSTANTS:
                return _CONSTANTS[word]
            if (name := word or match["quoted"]) not in self.names:
                self.names.append(name)
            return f"v{self.names.index(name)}_"

        return _TOKEN.sub(replace, tidy(text))

    def show(self, text: str, quoted: bool = False) -> str:
        """The text with the columns' own names, with any backticks that it needs if it is to be parsed again."""
        names = list(map(in_formula, self.names)) if quoted else self.names
        text = text.replace("contr_treatment(", "contr.treatment(")
        return _ALIAS.sub(lambda m: names[int(m[1])] if m[1] and int(m[1]) < len(names) else m[0], text)

    def columns(self, code: str) -> list[str]:
        return list(dict.fromkeys(self.names[int(i)] for i in _ALIAS.findall(code) if i and int(i) < len(self.names)))

    def alias(self, name: str) -> str:
        return f"v{self.names.index(name)}_"

    def parse(self, code: str, functions: tuple[str, ...] = ()) -> ast.Expression:
        """The syntax tree, if it holds only arithmetic, comparisons and known functions."""
        text, known = self.show(code).strip(), [*ELEMENTWISE, "c", *functions]
        try:
            python = _R_OPERATOR.sub(lambda match: _R_OPERATORS.get(match[0], match[0]), code)
            tree = _AsBitwise().visit(ast.parse(re.sub(r"\s*\n\s*", " ", python).strip(), mode="eval"))
            ast.unparse(tree)  # it goes as deep as any later walk does
        except SyntaxError:
            raise ValueError(f"cannot read {text!r}. Put `backticks` round a name with spaces.") from None
        except (RecursionError, MemoryError):
            raise ValueError("one term has too many operations. Compute it as a column first.") from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and (name := ast.unparse(node.func)) not in known:
                raise ValueError(
                    f"a formula cannot call {self.show(name)!r}. {_LACKING.get(name) or suggest(name, known)}"
                )
            stray = isinstance(node, ast.Name) and node.id not in known and not re.fullmatch(r"v\d+_", node.id)
            hidden = isinstance(node, ast.keyword) and (node.arg or "_").startswith("_")
            if stray or hidden or not isinstance(node, _NODES):
                raise ValueError(f"{text!r} is not allowed in a formula: compute it as a column first")
        return tree

    def check_comparisons(self, tree: ast.AST, frame: pd.DataFrame) -> None:
        """Refuse a test of a column against a label that it never holds, which would be false for every row."""
        for node in ast.walk(tree):
            if not isinstance(node, ast.Compare):
                continue
            for side, other in permutations([node.left, node.comparators[0]]):
                if not isinstance(side, ast.Name) or (name := self.show(side.id)) not in frame:
                    continue
                is_factor = frame[name].dtype == "category"
                for value in _constants(other):
                    held = frame[name].cat.categories if is_factor else frame[name].unique()
                    if (is_factor or isinstance(value, str)) and value not in set(held):
                        raise ValueError(f"column {name!r} never holds {value!r}. {suggest(value, held)}")


class Expression:
    """One value a row, such as `status == 1` or `end - start`."""

    def __init__(self, code: str, aliases: Aliases) -> None:
        self.tree, self.aliases = aliases.parse(code), aliases
        self.code = ast.unparse(self.tree)
        self.columns, self.text = aliases.columns(self.code), aliases.show(self.code)
        self.source = aliases.show(self.code, quoted=True)  # for advice that is to be pasted
        self.column = self.text if [self.text] == self.columns else None  # if it is a bare column

    @classmethod
    def of_column(cls, name: str, argument: str) -> "Expression":
        if not isinstance(name, str) or not name or "`" in name:
            raise ValueError(f"{argument} must be the name of a column")
        return cls.of_text(f"`{name}`")

    @classmethod
    def of_text(cls, text: str) -> "Expression":
        aliases = Aliases()
        return cls(aliases.hide(text), aliases)

    def _evaluate(self, table: Table, shift: float) -> np.ndarray:
        values = {name: column_values(table.frame[name]) for name in self.columns}
        scope = {self.aliases.alias(k): v + shift if k in table.dates else v for k, v in values.items()}
        try:
            with np.errstate(all="ignore"):
                return np.broadcast_to(Evaluator(scope, table.rules).value(self.tree), len(table.frame))
        except (TypeError, ValueError, ArithmeticError) as error:
            raise ValueError(f"cannot compute {self.text}: {error}") from None

    def values(self, table: Table, learning: bool = True) -> np.ndarray:
        if learning and self.column is None:
            self.aliases.check_comparisons(self.tree, table.frame)
        values = self._evaluate(table, 0)
        if table.dates & set(self.columns) and not np.allclose(values, self._evaluate(table, 1000), equal_nan=True):
            raise ValueError(f"{self.text!r} is a date, not a duration. Subtract the starting date: end - start.")
        return values

    def numbers(self, table: Table, finite: bool = True, learning: bool = True) -> np.ndarray:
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
        values = self.numbers(table)
        refuse(values < 0, table.frame, f"{self.text!r} is negative", "Mend or remove those rows.", values)
        remedy = "A count must be whole; model a rate with offset(log(exposure))."
        refuse(whole & (values != np.round(values)), table.frame, f"{self.text!r} is fractional", remedy, values)
        return values

    @property
    def keeps_unit(self) -> bool:
        """Whether it is in its columns' own unit: one of them, or a sum, a difference, a minimum or a maximum."""
        return bool(self.columns) and not re.sub(r"v\d+_|minimum|maximum|[-+(), ]", "", self.code)

    def counts_days(self, table: Table) -> bool:
        """Whether it is a duration, or a difference of dates, that has not been scaled."""
        return self.keeps_unit and set(self.columns) <= table.dates | table.durations

    def columns_for(self, values: np.ndarray, other_label: str) -> dict[str, np.ndarray]:
        """For simulation: the column under which it has these values. For `column == value` they are 1 or 0."""
        match self.tree.body:
            case ast.Name():
                return {self.columns[0]: values}
            case ast.UnaryOp(ast.Invert(), ast.Name()):
                return {self.columns[0]: 1 - values}
            case ast.Compare(ast.Name(), [ast.Eq()], [constant]):
                value = ast.literal_eval(constant)
                other = other_label if isinstance(value, str) else int(value == 0)
                return {self.columns[0]: np.where(values > 0, value, other)}
        raise ValueError(f"cannot simulate {self.text!r}: name a plain column there")
