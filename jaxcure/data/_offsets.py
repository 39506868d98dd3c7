"""Finding an exposure that stands in an offset without its log."""

import re

import numpy as np
from scipy import special

from ._columns import Table
from ._expression import Expression
from ._formula import Formula

_NAMES_A_LOG = re.compile(r"log|(?<![a-z])ln", re.IGNORECASE)
_LARGEST_LOG = 25.0  # the log of 70,000 million: no exposure is larger
_WIDEST = 100.0  # the log of a ratio that no two exposures have, and that no sampler gets over
_CLEARLY_BETTER = 4.0  # in log-likelihood


def _remedy(offset: Expression) -> str:
    return f"An offset is added to the predictor as it is. For an exposure, write offset(log({offset.text}))."


def _log_likelihood(offset: np.ndarray, counts: np.ndarray) -> float:
    """Of Poisson counts whose means are in proportion to e^offset, given their total."""
    return float(counts @ special.log_softmax(offset))


def offset_cautions(formula: Formula, table: Table, counts: np.ndarray | None = None) -> list[str]:
    """A caution for each offset that is too large for a log, or whose own log suits the counts clearly better."""
    cautions = []
    for offset in formula.offsets:
        values = offset.numbers(table)
        is_doubtful = values.max() > _LARGEST_LOG
        if counts is not None and values.min() >= 0 and values.any() and not _NAMES_A_LOG.search(offset.text):
            exposure, own = values[values > 0], counts[values > 0]
            is_doubtful |= _log_likelihood(np.log(exposure), own) > _log_likelihood(exposure, own) + _CLEARLY_BETTER
        if is_doubtful:
            cautions.append(f"{offset.text!r} does not look like a log. {_remedy(offset)}")
    return cautions


def refuse_impossible_offsets(formula: Formula, table: Table) -> None:
    for offset in formula.offsets:
        if np.ptp(values := offset.numbers(table)) > _WIDEST:
            raise ValueError(f"{offset.text!r} reaches {values.max():,.0f}, too far for a log. {_remedy(offset)}")
