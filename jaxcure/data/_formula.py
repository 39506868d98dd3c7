"""Formulas: the response, offsets and grouping factors are taken out here, and formulaic crosses the rest."""

import ast
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeGuard

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from .. import _arguments
from ._evaluation import Evaluator
from ._expression import STRING, Aliases, Expression
from ._functions import FUNCTIONS, period_cuts
from ._smooth import FEWEST_KNOTS, MOST_KNOTS, USUAL_KNOTS

_PIECE = re.compile(rf"{STRING}|.", re.DOTALL)
_CALL_START = re.compile(rf"{STRING}|(?P<call>[^\W\d][\w.]*\s*\(|\{{)")
_DOT = re.compile(rf"{STRING}|`[^`]+`|(?P<dot>(?<![\w.)\]])\.(?![\w.]))")
_FIRST_CHARACTERS = 200  # of a formula, in a message


def _pieces(code: str) -> Iterator[tuple[re.Match[str], int]]:
    """Each character or string, with the depth of brackets after it."""
    depth = 0
    for match in _PIECE.finditer(code):
        if match[0] in ("(", "[", "{"):
            depth += 1
            _arguments.require_within(
                depth, _arguments.MOST_FORMULA_DEPTH, "its brackets go too deep", "Compute a part as a column first."
            )
        elif match[0] in (")", "]", "}"):
            depth -= 1
        yield match, depth
    if depth:
        raise ValueError("its brackets do not match")


def _split(code: str, separators: str) -> list[str]:
    """Split at separators outside brackets and quotes. A minus stays with the term that follows it."""
    parts, start = [], 0
    for match, depth in _pieces(code):
        if depth == 0 and match[0] in separators:
            parts.append(code[start : match.start()].strip())
            start = match.start() if match[0] == "-" else match.end()
    return [*parts, code[start:].strip()]


def _products(code: str) -> float:
    """A bound on how many terms formulaic makes of it, before it merges the repeats."""
    if len(parts := _split(code, "+-")) > 1:
        return sum(_products(part.lstrip("-")) for part in parts if part)
    if len(parts := _split(code, "*/%")) > 1:
        return math.prod(1 + _products(part) for part in parts) - 1
    if len(parts := _split(code, ":")) > 1:
        return math.prod(map(_products, parts))
    if len(parts := _split(code, "^")) > 1:
        power = math.prod(float(digits) for digits in re.findall(r"\d+", "".join(parts[1:])))
        return max(power, math.exp(min(power * math.log(max(_products(parts[0]), 1)), 100)))
    return _products(code[1:-1]) if code.startswith(("(", "[")) and code.endswith((")", "]")) else 1.0


class Formula:
    """A parsed `response ~ terms`. It holds no data.

    formulaic sees only names. Each call stands as f0_, f1_, ..., and is computed from its checked tree in `calls`.
    """

    def __init__(self, text: str, argument: str, has_response: bool = False, is_relative: bool = False) -> None:
        form = "response ~ terms" if has_response else "~ terms"
        if not isinstance(text, str):
            raise ValueError(f"{argument} must be a string of the form {form!r}")
        _arguments.require_within(
            len(text), _arguments.MOST_FORMULA_CHARACTERS, f"{argument} has too many characters", "Use a dot."
        )
        self.text, self.argument, self.aliases = text, argument, Aliases()
        self.is_relative = is_relative  # as a hazard ratio is: the baseline takes the place of its intercept
        self.has_dot = any(match["dot"] for match in _DOT.finditer(text))
        self.offsets: list[Expression] = []
        self.groups: dict[str, GroupTerm] = {}  # by the grouping factor's name
        self.calls: dict[str, ast.Expression] = {}
        self.cuts: list[float] = []  # the times at which a `period` changes
        self.unseen_terms = 0  # those after the intercept that only decide how others are coded
        where = f"{argument} {text if len(text) <= _FIRST_CHARACTERS else text[:_FIRST_CHARACTERS] + '...'!r}"
        try:
            *left, right = _split(self.aliases.hide(_with_dots_as(text, "`.`")), "~")
            if len(left) > 1 or bool(left and left[0]) != has_response or not right:
                raise ValueError(f"it must have the form {form!r}; '~ 1' has no terms")
            self._left = left[0] if has_response else ""
            self.terms = self._fixed_terms([term for term in _split(right, "+-") if term and not self._takes(term)])
        except FormulaicError as error:
            reason = self.show(str(error).splitlines()[0])
            raise ValueError(f"{where}: {reason} Put `backticks` round a name with spaces.") from None
        except (SyntaxError, RecursionError):
            raise ValueError(f"{where}: cannot read one of its terms") from None
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
        self.smooths = {self._name_of_smooth(term): term for term in self.terms if self.smooth_call(term)}
        codes = " ".join(self._with_calls(str(term)) for term in self.terms)
        self.fixed_columns = self.aliases.columns(codes)
        slopes = [term.slopes for term in self.groups.values() if term.slopes]
        self.factors = self.aliases.columns(" ".join(re.findall(r"\bC\((v\d+_)[,)]", codes)))
        self.factors += [name for formula in slopes for name in formula.factors]
        self.grouping_columns = [name for term in self.groups.values() for name in term.columns]
        self.offset_columns = [name for offset in self.offsets for name in offset.columns]
        self.columns: list[str] = list(
            dict.fromkeys([*self.fixed_columns, *self.offset_columns, *(name for f in slopes for name in f.columns)])
        )
        # What the text says of its columns: the labels in quotes, the names within I(), and those in a difference.
        hidden = self.aliases.hide(text)
        calculations = " ".join([codes, *(offset.code for offset in self.offsets)])
        self.labels = [string[1:-1] for string in re.findall(STRING, hidden)]
        self.as_they_are = self.aliases.columns(" ".join(re.findall(r"\bI\(\s*v\d+_\s*\)", hidden)))
        self.subtracted = self.aliases.columns(" ".join(re.findall(r"v\d+_ - v\d+_", calculations)))

    @property
    def is_constant(self) -> bool:
        return not (self.columns or self.groups or self.has_dot or self.cuts)

    def expanded(self, rest: Sequence[str]) -> "Formula":
        """The formula with these columns in the place of its dot."""
        if not self.has_dot:
            return self
        if not rest:
            raise ValueError(f"the dot in {self.argument} stands for the data's other columns, but there are none")
        curved = [self.columns_of(self.smooth_call(term)) for term in self.smooths.values()]  # each has its own line
        terms = " + ".join(f"`{name}`" for name in rest if [name] not in curved) or "1"
        return Formula(_with_dots_as(self.text, f"({terms})"), self.argument, bool(self._left), self.is_relative)

    def _with_calls(self, code: str) -> str:
        return re.sub(r"\bf\d+_", lambda m: ast.unparse(self.calls[m[0]]) if m[0] in self.calls else m[0], code)

    def columns_of(self, term: object) -> list[str]:
        return self.aliases.columns(self._with_calls(str(term)))

    def show(self, code: str, quoted: bool = False) -> str:
        return self.aliases.show(self._with_calls(code), quoted)

    def _named_call(self, code: str) -> str:
        tree = self.aliases.parse(code[1:-1] if code.startswith("{") else code, tuple(FUNCTIONS))
        if isinstance(tree.body, ast.Name):
            return tree.body.id
        if any(_is_smooth(node) for node in ast.walk(tree) if node is not tree.body):
            raise ValueError("s(...) must be a term of its own. Put any calculation inside it, as in s(log(x)).")
        if _is_smooth(tree.body) and (by := _checked_by(tree.body)):
            return f"({self._named_call(ast.unparse(tree))} : {self._named_call(by)})"
        for node in filter(_is_period, ast.walk(tree)):
            self._note_cuts(node)
        same = (name for name, known in self.calls.items() if ast.dump(known) == ast.dump(tree))
        self.calls[name := next(same, f"f{len(self.calls)}_")] = tree
        return name

    def _note_cuts(self, call: ast.Call) -> None:
        try:
            given = [] if call.keywords else list(map(Evaluator({}).value, call.args))
        except (KeyError, TypeError, ArithmeticError):  # a column, say
            given = []
        self.cuts = sorted({*self.cuts, *period_cuts(*given)})

    def smooth_call(self, term: Term) -> str | None:
        """The name of the term's call of `s`, if it has one."""
        calls = [own.expr for own in term.factors if own.expr in self.calls and _is_smooth(self.calls[own.expr].body)]
        if len(calls) > 1:
            raise ValueError(f"{self.show(str(term))} crosses two smooths. Cross one with a factor, as in s(x, by=g).")
        return calls[0] if calls else None

    def knots_of(self, call: str) -> int:
        body = self.calls[call].body
        assert _is_smooth(body)
        return _knots(body)

    def _name_of_smooth(self, term: Term) -> str:
        return self.show(str(term)) + ("" if self.argument == "formula" else f"_{self.argument}")

    def _with_levels_of_curves(self, terms: formulaic.SimpleFormula) -> formulaic.SimpleFormula:
        """A smooth is 0 on average. So s(x):g brings g with it, which lets the curves lie at different heights."""
        texts, plain = [], [self.columns_of(term) for term in terms if not self.smooth_call(term)]
        for term in terms:
            if call := self.smooth_call(term):
                others = ":".join(factor.expr for factor in term.factors if factor.expr != call)
                if (columns := self.columns_of(others)) and columns not in plain:
                    texts.append(others)
                    plain.append(columns)
            texts.append(str(term))
        return formulaic.Formula(" + ".join(["0", *texts]), _ordering="none") if len(texts) > len(terms) else terms

    def _with_periods_first(self, terms: formulaic.SimpleFormula) -> formulaic.SimpleFormula:
        """Time's own effect is the baseline's. So g:period(...) is coded as if period(...) stood before it."""
        texts, used = list(map(str, terms)), {factor.expr for term in terms for factor in term.factors}
        unseen = [name for name, tree in self.calls.items() if _is_period(tree.body) and name in used - set(texts)]
        if not unseen:
            return terms
        self.unseen_terms = len(unseen)
        return formulaic.Formula(" + ".join(["1", *unseen, *texts]), _ordering="none")

    def _without_calls(self, term: str) -> str:
        start = next((match for match in _CALL_START.finditer(term) if match["call"]), None)
        if start is None:
            return term
        opening = start.end() - 1
        end = opening + next(match.end() for match, depth in _pieces(term[opening:]) if depth == 0)
        name = self._named_call(term[start.start() : end])
        return f"{term[: start.start()]} {name} {self._without_calls(term[end:])}"

    def _fixed_terms(self, parts: list[str]) -> formulaic.SimpleFormula:
        code = " ".join(["1", *(self._without_calls(part if part[0] == "-" else f"+ {part}") for part in parts)])
        remedy = "Cross fewer terms."
        _arguments.require_within(
            _products(code.replace("**", "^")), _arguments.MOST_FORMULA_PRODUCTS, "it crosses too many terms", remedy
        )
        if stray := re.search(r"[^\w\s+\-*/:()%.]", code):
            raise ValueError(f"cannot read {stray[0]!r} here. Put a calculation in I(...), and a name in `backticks`.")
        terms = formulaic.Formula(code, _ordering="none")
        _arguments.require_within(len(terms), _arguments.MOST_DESIGN_COLUMNS, "it has too many terms", remedy)
        for factor in (factor for term in terms for factor in term.factors):
            if factor.eval_method is Factor.EvalMethod.PYTHON or not re.fullmatch(r"[vf]\d+_|[\d.]+", factor.expr):
                raise ValueError(f"{self.show(factor.expr)!r} is not allowed in a formula")
        return self._with_periods_first(self._with_levels_of_curves(terms))

    def _takes(self, term: str) -> bool:
        """Whether the term is an offset or holds group effects, and so is noted here."""
        if match := re.fullmatch(r"offset\s*\((.*)\)", term, re.DOTALL):
            self.offsets.append(Expression(match[1], self.aliases))
            return True
        if len(_split(term, "|")) > 1:
            raise ValueError("a random intercept needs its brackets: (1 | g)")
        if not (match := re.fullmatch(r"\((.*)\)", term, re.DOTALL)) or len(sides := _split(match[1], "|")) == 1:
            return False
        if sides[1:-1] not in ([], [""]) or not re.fullmatch(r"v\d+_(\s*[:/]\s*v\d+_)*", sides[-1]):
            raise ValueError(f"in {self.aliases.show(term)} the groups must be columns: g, a/b or a:b")
        names: list[str] = []
        for part in _split(sides[-1], "/"):
            names = names + self.aliases.columns(part)
            self._note_group(names, self.aliases.show(sides[0], quoted=True), is_correlated=len(sides) == 2)
        return True

    def _note_group(self, columns: list[str], terms: str, is_correlated: bool) -> None:
        name = ":".join(columns).replace("/", "_")
        slopes = None if terms == "1" else Formula(f"~ {terms}", f"the slopes of {name!r}")
        if slopes and (slopes.groups or slopes.offsets or slopes.smooths or slopes.has_dot or not len(slopes.terms)):
            raise ValueError(f"({terms} | {name}) must have plain terms before its bar")
        if name in self.groups and (slopes or self.groups[name].slopes):
            raise ValueError(f"it has two terms for {name!r}. Write (x | {name}), or (x || {name}) for no correlation.")
        self.groups[name] = GroupTerm(columns, slopes, is_correlated)

    def response(self) -> Expression:
        if self._left.startswith(("Surv", "Interval")):
            raise ValueError("a GLM's response is one column, or cbind(successes, failures). Use CureModel for times.")
        return Expression(self._left, self.aliases)

    def response_call(self) -> "ResponseCall":
        match = re.fullmatch(r"(?:v\d+_::)?(\w+)\s*\((.*)\)", self._left, re.DOTALL)
        call = ResponseCall(match[1] if match else "", [], {})
        for code in _split(match[2], ",") if match else ():
            if named := re.fullmatch(r"(\w+)\s*=(?!=)(.*)", code, re.DOTALL):
                call.named[named[1]] = Expression(named[2], self.aliases)
            else:
                call.arguments.append(Expression(code, self.aliases))
        return call


class GroupTerm(NamedTuple):
    """A term (slopes | columns). Without slopes it is a random intercept."""

    columns: list[str]
    slopes: Formula | None
    is_correlated: bool


class ResponseCall(NamedTuple):
    name: str
    arguments: list[Expression]
    named: dict[str, Expression]


def _is_period(node: ast.AST) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and ast.unparse(node.func) == "period"


def _is_smooth(node: ast.AST) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and ast.unparse(node.func) == "s"


def _knots(call: ast.Call) -> int:
    match call:
        case ast.Call(args=[_], keywords=[]):
            return USUAL_KNOTS
        case ast.Call(args=[_], keywords=[ast.keyword("k", ast.Constant(int(k)))]) if FEWEST_KNOTS <= k <= MOST_KNOTS:
            return k
    raise ValueError(
        f"a smooth is written s(x), s(x, by=g) or s(x, k=10), with one covariate, "
        f"and {FEWEST_KNOTS} to {MOST_KNOTS} knots"
    )


def _checked_by(call: ast.Call) -> str | None:
    """Take any `by` out of a call of `s`, and return it as a factor. Numbers there are levels, and no multipliers."""
    by = next((keyword.value for keyword in call.keywords if keyword.arg == "by"), None)
    call.keywords = [keyword for keyword in call.keywords if keyword.arg != "by"]
    _knots(call)
    if by is None:
        return None
    return text if (text := ast.unparse(by)).startswith("C(") else f"C({text})"


def _with_dots_as(text: str, replacement: str) -> str:
    return _DOT.sub(lambda match: replacement if match["dot"] else match[0], text)
