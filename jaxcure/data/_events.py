"""Two-valued responses, in the codings that users have."""

import ast
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._arguments import Ambiguous, listed, shortened
from ..files import EVENT_WORDS
from ._columns import Table, level_label, refuse, refuse_ambiguous
from ._expression import Expression, constants_in, in_formula
from ._labels import spelling_of, stray_codes

_SUCCESS, _ONE_TWO = ("success", "failure"), ("2", "1")
_MOST_CODES = 12  # a column with more values is a measurement
_NEUTRAL = ("1", "true", "t", "yes", "y")  # what these mean depends on the column's name
_NAMES_CENSORING = re.compile(r"(?<!li|un)cens(?!us)|cnsr|alive|living|surv(?!e[yi])|free(?!z)|no.?event", re.I)
_NAMES_THE_EVENT = re.compile(r"(?<!no.)(?<!no)(event|death)$", re.I)  # as progression_free_survival_event does


class OneOrTwo(Ambiguous):
    """Events coded 1 and 2. Then no data set of a batch can be read: one with only 1s may have no event, or all."""


class Events(NamedTuple):
    """Whether each row is an event, and how that was read."""

    happened: np.ndarray
    reading: str
    other_kinds: int = 1  # how many of the column's values are no event


def _literal(value: object) -> str:
    return repr(shortened(value)) if isinstance(value, str) else level_label(value)


def _open_parts(node: ast.AST) -> Iterator[ast.AST]:
    """The tree without the parts that say what becomes of every value: those of `%in%` and of `I()`."""
    match node:
        case ast.Compare(_, [ast.In()]) | ast.Call(ast.Name("I")):
            return
    yield node
    for child in ast.iter_child_nodes(node):
        yield from _open_parts(child)


def _unexplained(expression: Expression, name: str, column: pd.Series, known: Sequence[object]) -> Sequence[object]:
    """The column's values that the expression puts on one side, though they may belong to neither."""
    alias, parts = expression.aliases.alias(name), list(_open_parts(expression.tree))
    is_open = any(isinstance(part, ast.Name) and part.id == alias for part in parts)
    named = [*constants_in(expression.tree), *known]
    if column.dtype != "category" or column.cat.categories.dtype.kind in "biuf":
        return [code for code in stray_codes(column.to_numpy(float)) if code not in named] if is_open else []
    counts = column.value_counts()
    others = [value for value in counts.index[counts > 0] if value not in named]
    is_by_order = any(isinstance(part, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for part in parts)
    if is_open and not is_by_order and len(others) > 1:
        return others[1:]
    return [value for value in others if spelling_of(value) in map(spelling_of, named)]


def _refuse_unexplained(expression: Expression, table: Table, happened: np.ndarray, known: Sequence[object]) -> None:
    for name in expression.columns:
        column = table.frame[name]
        if odd := _unexplained(expression, name, column, known):
            side = "an event" if happened[column.isin(odd[:1])].all() else "no event"
            events = ", ".join(map(_literal, column[happened].unique()))
            meant = f"I({expression.source})" if expression.columns[1:] else f"{in_formula(name)} %in% c({events})"
            refuse_ambiguous(
                table.rules,
                f"column {name!r} also holds {listed(list(map(_literal, odd)), 4)}, which {expression.text} would "
                f"count as {side}. If that is a slip, mend it; if it means unknown, empty those cells and use "
                f"dropna=True (--dropna). If it is right, write {meant}.",
            )


def _by_comparison(expression: Expression, table: Table, happened: np.ndarray, known: Sequence[object]) -> Events:
    events, body = Events(happened, f"an event is {expression.text}"), expression.tree.body
    name = expression.columns[0] if len(expression.columns) == 1 else None
    if name and isinstance(body, ast.UnaryOp) and isinstance(body.operand, ast.Name):
        column = table.frame[name]
        refuse(~column.isin([0, 1]), table.frame, f"!{name} needs 0 or 1, but has another value", "Use ==.", column)
        return events._replace(reading=f"{name} is read as 0 = event, 1 = none")
    _refuse_unexplained(expression, table, happened, known)
    if not name or not isinstance(body, ast.Compare | ast.UnaryOp) or table.frame[name].nunique() > _MOST_CODES:
        return events
    column = table.frame[name]
    yes, no = (
        ", ".join(map(level_label, column[side].drop_duplicates().sort_values())) for side in (happened, ~happened)
    )
    reading = f"{name} is read as {yes or 'nothing'} = event; {no or 'nothing'} = none"
    return events._replace(reading=reading, other_kinds=column[~happened].nunique())


def _names_censoring(expression: Expression) -> bool:
    name = expression.column or ""
    return bool(_NAMES_CENSORING.search(name)) and not _NAMES_THE_EVENT.search(name)


def _choice(expression: Expression, values: Sequence[object], template: str | None) -> str:
    """The remedy, with a response for each of the values that may be the event."""
    name = expression.source if expression.column else f"({expression.source})"
    responses = [(template or "{}").replace("{}", f"{name} == {_literal(value)}") for value in values]
    return f"Say which value is the event, as in {' or '.join(responses)}."


def _adds_comparisons(node: ast.AST) -> bool:
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return _adds_comparisons(left) and _adds_comparisons(right)
    return isinstance(node, ast.Compare)


def indicator(expression: Expression, table: Table, template: str | None, known: Sequence[object] = ()) -> Events:
    """The events that an expression marks. `template` is a survival response, with {} in the place of its event.

    The `known` values are those that the model explains elsewhere.
    """
    values, name = expression.values(table), expression.text
    if values.dtype == bool or _adds_comparisons(expression.tree.body):
        return _by_comparison(expression, table, values > 0, known)
    comparable = np.array(list(map(str, values)), object) if values.dtype == object else values
    codes, distinct = pd.factorize(comparable, sort=True, use_na_sentinel=False)
    firsts = np.full(len(distinct), len(codes))
    np.minimum.at(firsts, codes, np.arange(len(codes)))
    levels = values[firsts].tolist()
    words = np.array([level_label(level).lower() for level in distinct.tolist()], object)
    found, is_survival = f"{name!r} holds {listed(list(map(level_label, levels)), 8)}", template is not None

    # A treatment's failure is an event, and so may its success be.
    codings = [*EVENT_WORDS, _ONE_TWO] if is_survival else [*EVENT_WORDS, _SUCCESS]
    for yes, no in [*codings, _SUCCESS] if table.rules == 1 else codings:
        if not set(words) <= {yes, no}:
            continue
        if (yes, no) == _ONE_TWO:
            either = _choice(expression, [2, 1], template)
            refuse_ambiguous(table.rules, f"{found}, and data sets use both orders. {either}", OneOrTwo)
        if is_survival and yes in _NEUTRAL and _names_censoring(expression):
            either = _choice(expression, [0, 1] if yes == "1" else levels, template)
            refuse_ambiguous(table.rules, f"{found}, and its name suggests that {yes} is no event. {either}")
        reading = f"{name} is read as {yes} = event, {no} = {'censored' if is_survival else 'none'}"
        return Events((words == yes)[codes], reading)

    usual = np.argsort(-np.bincount(codes))[:2]
    if len(levels) <= 2:
        unknown = f"{found}, which is not a known coding. {_choice(expression, levels, template)}"
        if is_survival or len(levels) == 1 or not expression.column or table.frame[name].dtype != "category":
            raise ValueError(unknown)
        refuse_ambiguous(table.rules, unknown)
        no, yes = table.frame[name].cat.remove_unused_categories().cat.categories
        return Events(values == yes, f"{name} is read as {yes} = event, {no} = none")
    if is_survival and _names_censoring(expression) and "0" in words:  # CDISC numbers the reasons for censoring
        remedy = _choice(expression, [0], template)
    else:
        remedy = _choice(expression, [levels[list(words).index("1") if "1" in words else usual[-1]]], template)
        remedy += (
            " If they are competing causes, name the others as competing=, or fit each and join them with "
            "jaxcure.multistate."
            if is_survival
            else " For counts of successes, give trials=."
        )
    refuse(~np.isin(codes, usual), table.frame, f"{found}, more than two values:", remedy, values)
    raise AssertionError  # a third value has been refused


def competing_events(expression: Expression, event: Expression, table: Table, happened: np.ndarray) -> Events:
    """The events after which the `event` can no longer come. The reading covers both."""
    others = indicator(expression, table, "competing={}", constants_in(event.tree))
    remedy = f"A row counts only its first event. If that is always {event.text}, write "
    remedy += f'competing="({expression.source}) & !({event.source})".'
    refuse(happened & others.happened, table.frame, "both the event and the competing event are marked", remedy)
    if len(expression.columns) > 1 or expression.columns != event.columns:
        return Events(others.happened, f"an event is {event.text}, and a competing event is {expression.text}")
    name, is_censored = expression.columns[0], ~(happened | others.happened)
    codes = [
        table.frame[name][rows].drop_duplicates().sort_values() for rows in (happened, others.happened, is_censored)
    ]
    if len(codes[2]) > 1 and any(isinstance(part, ast.Name) for part in _open_parts(expression.tree)):
        every = ", ".join(map(_literal, codes[1]))
        raise Ambiguous(
            f"column {name!r} also holds {listed(list(map(_literal, codes[2])), 8)}, which would all count as "
            f'censored. List every competing event, as in competing="{in_formula(name)} %in% c({every})".'
        )
    first, second, third = (", ".join(map(level_label, own)) or "nothing" for own in codes)
    return Events(others.happened, f"{name} is read as {first} = event; {second} = competing event; {third} = censored")
