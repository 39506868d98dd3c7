"""The draws of several fits as one mixture: the models of an average, or the completed data sets of a pooled fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..runtime import Draws, random_stream
from ._adjustments import Adjustments
from ._record import Record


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
        """A record's own draws, in their order. Those of a pooled one each go with their own completed data set."""
        if record.parts:
            parts = [replace(part, peers=record.peers) for part in record.parts]
            return cls.of_shares(parts, np.full(len(parts), 1 / len(parts)), record.draw_shape)
        return cls([record], np.arange(record.draw_count), record.draw_shape)

    @classmethod
    def of_shares(cls, records: Sequence[Record], weights: np.ndarray, shape: tuple[int, int]) -> "Mixture":
        """Each record gives its share of the draws, evenly spaced. Their order is random, and always the same."""
        counts = np.diff(np.round(np.cumsum(weights) * math.prod(shape)), prepend=0).astype(int)
        thinned = (cls.of(record).thinned(count) for record, count in zip(records, counts, strict=True) if count)
        parts = [part for own in thinned for number, part in enumerate(own.parts) if number in own.sources[0]]
        return cls(parts, random_stream(0).permutation(counts.sum()), shape)

    def _in_order(self, each: Sequence[np.ndarray]) -> np.ndarray:
        is_as_it_stands = len(each) == 1 and np.array_equal(self.order, np.arange(len(each[0])))  # it may be large
        values = each[0] if is_as_it_stands else np.concatenate(each)[self.order]
        return values.reshape(*self.shape, *values.shape[1:])

    def joined(self, of_part: Callable[[Record], np.ndarray]) -> np.ndarray:
        """From each part's values, with its draws on the first axis, to the mixture's, of shape (chain, draw, ...)."""
        return self._in_order(list(map(of_part, self.parts)))

    def joined_draws(self, of_part: Callable[[Record], Draws]) -> Draws:
        """The same for several arrays by name, where those of a thinned part have the shape (1, draw, ...)."""
        each = list(map(of_part, self.parts))
        return {name: self._in_order([own[name][0] for own in each]) for name in each[0]}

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
