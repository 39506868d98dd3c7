"""Formulas: the response, offsets and grouping factors are taken out here, and formulaic reads the rest."""

import re

import formulaic
from formulaic.errors import FormulaicError

from ._expression import LEARNT, STRING, Aliases, Expression


def _split(code: str, separator: str) -> list[str]:
    """At separators outside brackets and quotes. A minus stays with the term that follows it."""
    parts, depth, start = [], 0, 0
    for match in re.finditer(rf"{STRING}|.", code, re.DOTALL):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if depth == 0 and match[0] in separator:
            parts.append(code[start : match.start()].strip())
            start = match.start() + (match[0] != "-")
    if depth:
        raise ValueError("its brackets do not match")
    return [*parts, code[start:].strip()]


class Formula:
    """A parsed `response ~ terms`. It holds no data."""

    def __init__(self, text: str, argument: str, has_response: bool = False) -> None:
        if not isinstance(text, str):
            raise ValueError(f"{argument} must be a string such as {'y ' * has_response + '~ x'!r}")
        self.text, self.argument, self.aliases = text, argument, Aliases()
        self.offsets: list[Expression] = []
        self.groups: dict[str, list[str]] = {}  # each grouping factor's name, and the columns that define it
        try:
            *left, right = _split(self.aliases.hide(text), "~")
            if len(left) > 1 or bool(left and left[0]) != has_response or not right:
                raise ValueError(
                    f"it must have the form {'response ' * has_response + '~ terms'!r}; '~ 1' has no terms"
                )
            self._left = left[0] if has_response else ""
            fixed = " ".join(t if t[0] == "-" else f"+ {t}" for t in _split(right, "+-") if t and not self._takes(t))
            self.terms = formulaic.Formula(f"1 {fixed}", _ordering="none")
            self.codes = list(dict.fromkeys(factor.expr for term in self.terms for factor in term.factors))
            for code in self.codes:
                self.aliases.parse(code, LEARNT)
        except FormulaicError as error:
            reason = self.aliases.show(str(error).splitlines()[0])
            raise ValueError(f"{argument} {text!r}: {reason} Put `backticks` round a name with spaces.") from None
        except SyntaxError:
            raise ValueError(f"{argument} {text!r}: cannot read one of its terms") from None
        except ValueError as error:
            raise ValueError(f"{argument} {text!r}: {error}") from None
        self.fixed_columns = self.aliases.columns(" ".join(self.codes))
        self.grouping_columns = [name for names in self.groups.values() for name in names]
        self.columns = list(
            dict.fromkeys(self.fixed_columns + [name for offset in self.offsets for name in offset.columns])
        )
        self.factors = self.aliases.columns(" ".join(re.findall(r"\bC\((v\d+_)[,)]", " ".join(self.codes))))

    def _takes(self, term: str) -> bool:
        """Whether the term is an offset or a random intercept, which is then noted."""
        if match := re.fullmatch(r"offset\s*\((.*)\)", term, re.DOTALL):
            self.offsets.append(Expression(match[1], self.aliases))
            return True
        if len(_split(term, "|")) > 1:
            raise ValueError("a random intercept needs its brackets: (1 | g)")
        if not (match := re.fullmatch(r"\((.*)\)", term, re.DOTALL)) or len(sides := _split(match[1], "|")) == 1:
            return False
        if sides[0] != "1" or len(sides) > 2:
            raise ValueError(
                f"{self.aliases.show(term)} has a random slope. Only random intercepts, (1 | g), are supported."
            )
        if not re.fullmatch(r"v\d+_(\s*[:/]\s*v\d+_)*", sides[1]):
            raise ValueError(f"in {self.aliases.show(term)} the groups must be columns: g, a/b or a:b")
        names: list[str] = []
        for part in _split(sides[1], "/"):
            names = names + self.aliases.columns(part)
            self.groups[":".join(names).replace("/", "_")] = names
        return True

    def response(self) -> Expression:
        """The left side, as one expression."""
        if self._left.startswith(("Surv", "Interval", "cbind")):
            raise ValueError(
                "a GLM's response is one column. Use CureModel for times, and trials= for a binomial's trials."
            )
        return Expression(self._left, self.aliases)

    def response_call(self) -> tuple[str, list[Expression]]:
        """The left side as a name and its arguments, such as Surv(time, event)."""
        match = re.fullmatch(r"(\w+)\s*\((.*)\)", self._left, re.DOTALL)
        return (match[1], [Expression(code, self.aliases) for code in _split(match[2], ",")]) if match else ("", [])
