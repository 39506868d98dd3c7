"""A column of weights: numbers of people, or sampling weights, which say only how much each row matters."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._arguments import one_of
from ..data import Expression, Table
from ..posterior import Problem

_KINDS = ("frequency", "sampling")
_BETWEEN_GROUPS = 0.5  # of the weights' variance


class Weights(NamedTuple):
    """Each row's weight in the likelihood, and how the column was understood."""

    values: np.ndarray
    are_sampling: bool
    reading: str

    @classmethod
    def of(cls, column: Expression, kind: str | None, table: Table) -> "Weights":
        """Sampling weights w are scaled to add up to their effective number of rows, (sum w)^2 / sum w^2.

        Before format 4, all weights were frequencies.
        """
        if not (given := column.non_negative(table)).any():
            raise ValueError(f"the weights {column.text!r} are all 0")
        are_whole = np.allclose(given, given.round(), rtol=1e-9, atol=0)
        if kind == "frequency" or (kind is None and (are_whole or table.rules < 4)):
            return cls(given, False, f"{column.text} holds frequencies, of {given.sum():,.0f} in all")
        shares = given / given.sum()
        size = 1 / (shares @ shares)
        return cls(size * shares, True, f"{column.text} holds sampling weights, worth {size:,.0f} rows")


def check_weight_kind(kind: str | None, weights: str | None) -> None:
    if kind is not None:
        one_of("weight_kind", kind, _KINDS)
        if weights is None:
            raise ValueError("weight_kind goes with weights, which names their column")


def _share_between(weights: np.ndarray, groups: np.ndarray) -> float:
    """The share of the weights' variance that lies between groups, beyond what chance would put there."""
    if np.allclose(weights, weights[0]):
        return 0.0
    _, codes, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    within = weights - (np.bincount(codes, weights) / sizes)[codes]
    return 1 - within @ within / max(len(weights) - len(sizes), 1) / weights.var(ddof=1)


def refuse_weights_of_groups(problem: Problem) -> None:
    """A group's own effect takes up whatever its rows share, so a sampling weight that they share would do nothing."""
    if not problem.has_sampling_weights:
        return
    counts = problem.rows["weight"] > 0
    for name in problem.group_effects:
        if _share_between(problem.rows["weight"][counts], problem.rows[name][counts]) > _BETWEEN_GROUPS:
            group = name.removeprefix("u_")
            raise ValueError(
                f"the sampling weights differ mostly between the levels of {group!r}, whose effects would undo them. "
                f"Remove the effects of {group!r}, or put what the weights were made from in the formula instead."
            )


def refuse_mixed_kinds(problems: Iterable[Problem]) -> None:
    """In a batch, one data set's sampling weights may be whole by chance. Weights of 1 are the same either way."""
    weighted = [problem for problem in problems if not np.isin(problem.observed.get("weight", 1), (0, 1)).all()]
    if len({problem.has_sampling_weights for problem in weighted}) > 1:
        raise ValueError(
            "the weights are whole numbers in some data sets and not in others. Say which they are, with "
            "weight_kind='sampling' or 'frequency' (--weight-kind)."
        )
