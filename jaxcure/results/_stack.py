"""Several fits of the same data, with weights."""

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
    """The weights whose mixture has the best leave-one-out density (Yao and others 2018), for (row, fit)."""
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
    """One vote for each fit that its log scores, of shape (row, fit), do not rule out.

    With `answers` of shape (draw, fit), fits share a vote as far as theirs overlap, so that many like tails cannot
    outvote one that differs. The overlap is Bhattacharyya's, of normals.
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


class Mixture(NamedTuple):
    """Draws from one fit or several. `order` takes them from those of the `parts`, laid end to end."""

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
        """The places of so many draws, of which each part has about its share."""
        return np.argsort(self.order)[((np.arange(count) + 0.5) * len(self.order) / count).astype(int)]

    def at(self, places: np.ndarray) -> "Mixture":
        """The draws at these places, in one chain. A part with none of them keeps one draw, which is not used."""
        numbers, draws = (own[places] for own in self.sources)
        parts, order = list[Record](), np.empty(len(places), int)
        for number, part in enumerate(self.parts):
            is_own = numbers == number
            order[is_own] = sum(earlier.draw_count for earlier in parts) + np.arange(is_own.sum())
            parts.append(part.at(draws[is_own] if is_own.any() else np.zeros(1, int)))
        return Mixture(parts, order, (1, len(places)))

    def thinned(self, count: int) -> "Mixture":
        return self.at(self.spread(count))

    def adjusted(self, adjustments: Adjustments, first_order: np.ndarray | None = None) -> "Mixture":
        """With the adjustments in each part. If the draws have been shuffled, `first_order` is the order they had.

        Draw i gets the i-th of evenly spaced draws of each ratio. So mixtures of one size agree on a ratio's value in
        every draw, however they were shuffled. But a tied ratio follows the draws that it belongs to.
        """
        count, ends = len(self.order), np.cumsum([part.draw_count for part in self.parts])
        own_places = np.arange(count) if first_order is None else np.argsort(first_order)[self.order]
        ratios = []
        for ratio in adjustments.ratios:
            by_part = np.ones(ends[-1])
            by_part[self.order] = ratio.draws[
                own_places if ratio.is_tied else np.arange(count) * len(ratio.draws) // count
            ]
            ratios.append(ratio._replace(draws=by_part))
        whole = adjustments._replace(ratios=tuple(ratios))
        places = np.split(np.arange(ends[-1]), ends[:-1])
        parts = [replace(part, adjustments=whole.at(own)) for part, own in zip(self.parts, places, strict=True)]
        return self._replace(parts=parts)


class Stack:
    """Each fit gives its share of the draws, and has the same places among them in every prediction."""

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
