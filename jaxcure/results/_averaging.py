"""Averages of several fits of the same data: their weights, and the mixture of their draws."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arguments import probability
from ..runtime import random_stream
from ._adjustments import Adjustments
from ._record import Record
from ._tables import INTERVAL_COLUMNS, Prediction, intervals

_SMALL_GAP, _STANDARD_ERRORS = 4.0, 2.0  # a fit is ruled out if its log score falls short of the best by more than both
_LEAST_SD = 1e-4  # of an answer, which without cure is exactly 0


def stacking_weights(elpd: np.ndarray) -> np.ndarray:
    """The weights whose mixture predicts best (Yao, Vehtari, Simpson and Gelman 2018).

    `elpd` has the shape (row, fit), with the log of each row's leave-one-out density. The weights are at least 0, sum
    to 1, and maximise sum_i log(sum_k w_k exp(elpd_ik)).
    """
    from scipy.optimize import LinearConstraint, minimize  # slow to import

    densities, count = np.exp(elpd - elpd.max(1, keepdims=True)), elpd.shape[1]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = densities @ weights + 1e-300
        return -np.log(mixed).mean(), -(densities / mixed[:, None]).mean(0)

    simplex = {"bounds": [(0, 1)] * count, "constraints": LinearConstraint(np.ones(count), 1, 1)}
    best = minimize(
        loss, np.full(count, 1 / count), jac=True, method="SLSQP", tol=1e-13, options={"maxiter": 1000}, **simplex
    )
    weights = np.maximum(best.x, 0)
    return weights / weights.sum()


def cautious_weights(scores: np.ndarray, answers: np.ndarray | None = None) -> np.ndarray:
    """Weights that keep every fit which the data cannot rule out. The rule is this package's own.

    `scores` has the shape (row, fit), with each row's log score. Let d_ik be the best fit's score in row i, less that
    of fit k. With n rows, fit k is kept if

        sum_i d_ik <= max(4, 2 sqrt(n) sd(d_k)).

    Each fit that is kept has one vote. With `answers` of shape (draw, fit), such as cure fractions, fits share their
    vote as far as they agree, so that many like tails cannot outvote one that differs. Fit k then has the vote 1 /
    sum_j B_jk over the kept fits j. B is Bhattacharyya's (1943) overlap of two normals with the answers' means m and
    standard deviations s:

        B_jk = sqrt(2 s_j s_k / (s_j^2 + s_k^2)) exp(-(m_j - m_k)^2 / (4 (s_j^2 + s_k^2))).

    The weights are the votes, scaled to a sum of 1.
    """
    gaps = scores[:, [scores.sum(0).argmax()]] - scores
    is_kept = gaps.sum(0) <= np.maximum(_SMALL_GAP, _STANDARD_ERRORS * np.sqrt(len(gaps)) * gaps.std(0))
    votes = is_kept.astype(float)
    if answers is not None:
        mean, sd = answers.mean(0), np.maximum(answers.std(0), _LEAST_SD)
        variance = sd[:, None] ** 2 + sd**2
        overlap = np.sqrt(2 * np.outer(sd, sd) / variance) * np.exp(-((mean[:, None] - mean) ** 2) / (4 * variance))
        votes[is_kept] /= overlap[np.ix_(is_kept, is_kept)].sum(1)
    return votes / votes.sum()


def evenly_spaced(draws: np.ndarray, count: int) -> np.ndarray:
    """So many of the draws, thinned or repeated. Draws of one unknown stay in step wherever they are taken so."""
    return draws[np.arange(count) * len(draws) // count]


class Mixture(NamedTuple):
    """The draws of one fit, or of several that are mixed.

    Lay the draws of the `parts` end to end. Then draw i of the mixture is the one at `order[i]`.
    """

    parts: list[Record]
    order: np.ndarray
    shape: tuple[int, int]  # as chains and draws

    @classmethod
    def of(cls, record: Record) -> "Mixture":
        return cls([record], np.arange(record.draw_count), record.draw_shape)

    @property
    def sources(self) -> tuple[np.ndarray, np.ndarray]:
        """For each draw, the number of its part, and its place in that."""
        starts = np.cumsum([0, *(part.draw_count for part in self.parts)])
        parts = np.searchsorted(starts, self.order, "right") - 1
        return parts, self.order - starts[parts]

    def spread(self, count: int) -> np.ndarray:
        """The indices of so many draws, of which each part has about its share."""
        return np.argsort(self.order)[((np.arange(count) + 0.5) * len(self.order) / count).astype(int)]

    def at(self, indices: np.ndarray) -> "Mixture":
        """The draws at these indices, in one chain. A part with none of them keeps one draw, which is not used."""
        numbers, draws = (array[indices] for array in self.sources)
        parts, order = list[Record](), np.empty(len(indices), int)
        for number, part in enumerate(self.parts):
            is_from_part = numbers == number
            order[is_from_part] = sum(earlier.draw_count for earlier in parts) + np.arange(is_from_part.sum())
            parts.append(part.at(draws[is_from_part] if is_from_part.any() else np.zeros(1, int)))
        return Mixture(parts, order, (1, len(indices)))

    def thinned(self, count: int) -> "Mixture":
        return self.at(self.spread(count))

    def adjusted(self, adjustments: Adjustments, first_order: np.ndarray | None = None) -> "Mixture":
        """With the adjustments in each part. If the draws have been shuffled, `first_order` is the order they had.

        Draw i gets the i-th of evenly spaced draws of each ratio. So mixtures of one size agree on a ratio's value in
        every draw, however they were shuffled. But a tied ratio follows the draws that it belongs to.
        """
        count, ends = len(self.order), np.cumsum([part.draw_count for part in self.parts])
        first_indices = np.arange(count) if first_order is None else np.argsort(first_order)[self.order]
        ratios = []
        for ratio in adjustments.ratios:
            by_part = np.ones(ends[-1])
            by_part[self.order] = ratio.draws[first_indices] if ratio.is_tied else evenly_spaced(ratio.draws, count)
            ratios.append(ratio._replace(draws=by_part))
        whole = adjustments._replace(ratios=tuple(ratios))
        indices = np.split(np.arange(ends[-1]), ends[:-1])
        parts = [
            replace(part, adjustments=whole.at(of_part)) for part, of_part in zip(self.parts, indices, strict=True)
        ]
        return self._replace(parts=parts)


class WeightedFits:
    """Fits with weights. Each gives its share of the draws, in an order that is the same for every prediction."""

    def __init__(self, records: Mapping[str, Record], weights: np.ndarray) -> None:
        peers = {
            name: record.problem.table.by_row().frame[name]
            for record in records.values()
            for design in record.problem.designs.values()
            for name in (*design.formula.columns, *design.formula.grouping_columns)
        }
        self.records = records = {name: replace(record, peers=peers) for name, record in records.items()}
        shape = min(records.values(), key=lambda record: record.draw_count).draw_shape
        counts = np.diff(np.round(np.cumsum(weights) * math.prod(shape)), prepend=0).astype(int)
        parts = [record.thinned(count) for record, count in zip(records.values(), counts, strict=True) if count]
        self.mixture = Mixture(parts, random_stream(0).permutation(counts.sum()), shape)

    def predict(
        self,
        prediction: Callable[..., Prediction],
        /,
        *arguments: object,
        draws: bool = False,
        prob: float = 0.95,
        **options: object,
    ) -> Prediction:
        """`prediction(record, *arguments, **options)`, over the draws of all the fits."""
        parts, order, shape = self.mixture
        each = [prediction(part, *arguments, draws=True, **options)[0] for part in parts]
        mixed = np.concatenate(each)[order]
        if draws:
            return mixed.reshape(*shape, *mixed.shape[1:])
        table = prediction(parts[0].thinned(1), *arguments, **options)
        table[INTERVAL_COLUMNS] = intervals(mixed.reshape(len(mixed), -1).T, probability("prob", prob))
        return table
