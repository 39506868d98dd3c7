"""Two-valued responses, in the codings that users have."""

import ast
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._arguments import listed, shortened
from ._columns import Table, level_label, refuse
from ._expression import Expression

_WORDS = [
    ("1", "0"), ("true", "false"), ("t", "f"), ("yes", "no"), ("y", "n"), ("dead", "alive"), ("died", "alive"),
    ("event", "censored"), ("dead", "censored"), ("died", "censored"),
]  # fmt: skip
_SUCCESS, _ONE_TWO = ("success", "failure"), ("2", "1")
_MOST_CODES = 12  # a column with more values is a measurement
_NEUTRAL = ("1", "true", "t", "yes", "y", "2")  # what these mean depends on the column's name
_NAMES_CENSORING = re.compile(
    r"cens(?!us)|cnsr|alive|living|surviv(ed|or)|free|no_?event|^(is_?)?surv(ival|ive)?$", re.IGNORECASE
)


class Events(NamedTuple):
    """Whether each row is an event, and how that was read."""

    happened: np.ndarray
    reading: str
    coded_one_two: frozenset[str] = frozenset()  # the column, if it was read as 2 = event
    cautions: tuple[str, ...] = ()
    other_kinds: int = 1  # how many of the column's values are no event


def _unexplained(expression: Expression, column: pd.Series, happened: np.ndarray) -> list[object]:
    """The values that a comparison puts on one side, though they may belong to neither."""
    if column.dtype != "category":  # codes run on from 0 or 1, and 9 or -1 means something else
        codes = np.unique(column)
        if len(codes) <= 2 or (codes != np.round(codes)).any() or len(codes) > _MOST_CODES:
            return []
        usual = codes[codes >= 0]
        return [*codes[codes < 0], *usual[usual - usual[:1] != np.arange(len(usual))]]
    match expression.tree.body:
        case ast.Compare(_, [ast.Eq()]):
            others = column[~happened]
        case ast.Compare(_, [ast.NotEq()]):
            others = column[happened]
        case _:
            return []
    return list(pd.Series(others.to_numpy()).value_counts().index[1:])


def _by_comparison(expression: Expression, table: Table, happened: np.ndarray) -> Events:
    events = Events(happened, f"an event is {expression.text}")
    if len(expression.columns) != 1 or not isinstance(expression.tree.body, ast.Compare | ast.UnaryOp):
        return events
    name, column = expression.columns[0], table.frame[expression.columns[0]]
    if isinstance(expression.tree.body, ast.UnaryOp) and isinstance(expression.tree.body.operand, ast.Name):
        refuse(~column.isin([0, 1]), table.frame, f"!{name} needs 0 or 1, but has another value", "Use ==.", column)
        return events._replace(reading=f"{name} is read as 0 = event, 1 = none")
    if column.nunique() > _MOST_CODES:
        return events
    yes, no = (
        ", ".join(map(level_label, column[side].drop_duplicates().sort_values())) for side in (happened, ~happened)
    )
    reading = f"{name} is read as {yes or 'nothing'} = event; {no or 'nothing'} = none"
    events = events._replace(reading=reading, other_kinds=column[~happened].nunique())
    if isinstance(expression.tree.body, ast.Compare) and isinstance(expression.tree.body.ops[0], ast.In):
        return events
    if odd := _unexplained(expression, column, happened):
        caution = (
            f"{events.reading}. Check that {listed(list(map(level_label, odd)), 4)} belongs there; to confirm it, list "
            f"the events as {name} %in% c(...)."
        )
        return events._replace(cautions=(caution,))
    return events


def _by_coding(expression: Expression, happened: np.ndarray, yes: str, no: str, is_survival: bool) -> Events:
    name = expression.text
    reading = f"{name} is read as {yes} = event, {no} = {'censored' if is_survival else 'none'}"
    events = Events(happened, reading, frozenset([name] if (yes, no) == _ONE_TWO else []))
    if is_survival and expression.column and yes in _NEUTRAL and _NAMES_CENSORING.search(name):
        other, same = (word if word.isdigit() else repr(word) for word in (no, yes))
        caution = (
            f"{reading}, but its name suggests the opposite. Write {name} == {other} if that is the event, or "
            f"{name} == {same} to confirm this reading."
        )
        return events._replace(cautions=(caution,))
    return events


def _adds_comparisons(node: ast.AST) -> bool:
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return _adds_comparisons(left) and _adds_comparisons(right)
    return isinstance(node, ast.Compare)


def indicator(expression: Expression, table: Table, template: str | None) -> Events:
    """The events that an expression marks.

    `template` is the fix to show for an unknown coding of a survival response. Without one, any two labels do, and
    the second level counts.
    """
    values, name = expression.values(table), expression.text
    if values.dtype == bool or _adds_comparisons(expression.tree.body):
        return _by_comparison(expression, table, values > 0)
    comparable = np.array(list(map(str, values)), object) if values.dtype == object else values
    codes, levels = pd.factorize(comparable, sort=True, use_na_sentinel=False)
    words = np.array([level_label(level).lower() for level in levels.tolist()], object)
    # A treatment's failure is an event, and so may its success be.
    codings = [*_WORDS, _SUCCESS] if template is None else [*_WORDS, _ONE_TWO]
    for yes, no in [*codings, _SUCCESS] if table.rules == 1 else codings:
        if set(words) <= {yes, no}:
            return _by_coding(expression, (words == yes)[codes], yes, no, template is not None)
    if template is None and len(levels) == 2 and expression.column and table.frame[name].dtype == "category":
        no, yes = table.frame[name].cat.remove_unused_categories().cat.categories
        return Events(values == yes, f"{name} is read as {yes} = event, {no} = none")
    usual = np.argsort(-np.bincount(codes))[:2]
    example = "1" if "1" in words or values.dtype != object else repr(shortened(levels[usual[-1]]))
    found = f"{name!r} holds {listed(list(map(level_label, levels.tolist())), 8)}"
    remedy = f"Say which value is the event, as in {(template or '{} ~ ...').format(f'{name} == {example}')}."
    if template is None:
        remedy += " For counts of successes, give trials=."
    elif len(levels) > 2:
        remedy += " If they are competing causes, fit each in that way, and join the fits with jaxcure.multistate."
    refuse(~np.isin(codes, usual), table.frame, f"{found}, more than two values:", remedy, values)
    raise ValueError(f"{found}, which is not a known coding. {remedy}")
