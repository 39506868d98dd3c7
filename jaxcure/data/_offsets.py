"""Finding an exposure that stands in an offset without its log."""

import ast
import re

import numpy as np

from ._columns import Table, refuse_ambiguous
from ._expression import Expression
from ._formula import Formula
from ._labels import words_of

_LOG = re.compile(r"(log|ln).*")  # as a word of a name, so logpop and years_ln have it, and oncology has not
_LARGEST_LOG = 25.0  # the log of 70,000 million: no exposure is larger
_WIDEST = 100.0  # the log of a ratio that no two exposures have, and that no sampler gets over


def _may_be_exposure(offset: Expression, values: np.ndarray, has_log_link: bool) -> bool:
    if isinstance(body := offset.tree.body, ast.Call) and ast.unparse(body.func) == "I":
        return False
    says_log = any(map(_LOG.fullmatch, words_of(offset.text)))
    is_amount = bool(offset.columns) and values.min() >= 0 and values.any()
    return bool(values.max() > _LARGEST_LOG or (has_log_link and is_amount and not says_log))


def refuse_exposures(formula: Formula, table: Table, has_log_link: bool) -> None:
    """Under a log link, an offset that is never negative must say that it is a log, or that it is meant as it is."""
    for offset in formula.offsets:
        values, text = offset.numbers(table), offset.source
        remedy = f"An offset is added to the predictor as it is. For an exposure, write offset(log({text}))."
        if np.ptp(values) > _WIDEST:
            raise ValueError(f"{offset.text!r} reaches {values.max():,.0f}, too far for a log. {remedy}")
        if _may_be_exposure(offset, values, has_log_link):
            meant = f"If it is meant as it is, write offset(I({text}))."
            refuse_ambiguous(table.rules, f"{offset.text!r} may be an exposure without its log. {remedy} {meant}")
