"""A reading of many rows, for each or for their mean. Rows that are alike count once, and go a part at a time."""

from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..results import Mixture
from ..runtime import Engine, Report, part_of, unreported
from ._running import MOST_POINTS, Readout, Runner, mean_of
from ._sides import Pool, Side

_POOLING_GAIN, _FEWEST_TO_POOL = 4, 64  # in the number of rows; and subjects


def distinct_rows(arrays: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first of each distinct row, and each row's place among those."""
    keys = np.vstack([array.reshape(-1, array.shape[-1]) for array in arrays])
    _, first, inverse = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    return first, inverse.ravel()  # NumPy 2.0 gives it another axis


def distinct_subjects(sides: Iterable[Side]) -> tuple[np.ndarray, np.ndarray]:
    """Those that differ in a design, or in where they stand in a life table."""
    return distinct_rows(array for side in sides for array in (*side.designs, *(side.subjects or ())))


def parts_of(count: int, size: int) -> list[np.ndarray]:
    return np.split(np.arange(count), range(size, count, size))


class Population(NamedTuple):
    """The rows under one setting of a contrast: a side for each part of the mixture."""

    mixture: Mixture
    sides: list[Side]

    def in_order(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """The mixture's draws, from those of its parts, along the last axis."""
        if len(parts) == 1 and np.array_equal(self.mixture.order, np.arange(parts[0].shape[-1])):
            return parts[0]
        return np.concatenate(parts, -1).take(self.mixture.order, -1)


def each_row(
    populations: Sequence[Population],
    readout: Readout,
    finish: Callable[[list[np.ndarray]], np.ndarray],
    report: Report,
) -> np.ndarray:
    """Of shape (row, point, ...). `finish` is given each population's draws for a few rows, as (row, point, draw)."""
    distinct, inverse = distinct_subjects(side for population in populations for side in population.sides)
    runner, chunks = Runner.of(len(populations[0].mixture.order), len(distinct)), readout.in_chunks(MOST_POINTS)
    parts, engine = (
        parts_of(len(distinct), runner.tiling(len(chunks[0].points), 0, is_mean=False).call_rows),
        runner.engine,
    )
    if are_many := len(parts) > len(engine.workers):  # then each worker takes whole parts, and finishes them too
        runner = runner._replace(engine=Engine(threads=1))

    def of_part(number: int, places: np.ndarray) -> np.ndarray:
        steps = len(chunks) * sum(len(population.sides) for population in populations)
        reports = (part_of(part_of(report, number, len(parts)), step, steps) for step in range(steps))

        def of_side(side: Side, chunk: Readout) -> np.ndarray:
            inputs = side.inputs(distinct[places], readout.times, readout.is_quick)
            return runner.each_row(chunk, inputs, len(places), unreported if are_many else next(reports))

        found = [
            finish([own.in_order([of_side(side, chunk) for side in own.sides]) for own in populations])
            for chunk in chunks
        ]
        return np.concatenate(found, 1)

    results = []
    for result in (engine.in_order if are_many else map)(lambda part: of_part(*part), enumerate(parts)):
        results.append(result)
        report(len(results) / len(parts))
    return np.concatenate(results)[inverse]


def _mean_of_side(side: Side, readout: Readout, weights: np.ndarray, draws: int, report: Report) -> np.ndarray:
    """Of shape (point, draw). Subjects with one design share their curve, whatever their ages, if that saves much."""
    subjects, of_subject = distinct_subjects([side])
    weights = np.bincount(of_subject, weights)
    subjects, weights = subjects[weights > 0], weights[weights > 0]
    designs, rows = distinct_rows(design[..., subjects] for design in side.designs)
    is_pooled = not side.is_floored and len(subjects) > max(_POOLING_GAIN * len(designs), _FEWEST_TO_POOL)
    places, totals = (subjects[designs], np.bincount(rows, weights)) if is_pooled else (subjects, weights)
    runner, chunks = Runner.of(draws, len(places)), readout.in_chunks(MOST_POINTS)
    # A quantile is no mean of the rows' own, so it takes them all at once.
    parts = parts_of(len(places), runner.tiling(1, 0, is_mean=True).call_rows if readout.reading else len(places))

    means = []
    for step, (chunk, own) in enumerate(product(chunks, parts)):
        is_member = (rows >= own[0]) & (rows <= own[-1])
        pool = Pool(subjects[is_member], rows[is_member] - own[0], weights[is_member]) if is_pooled else None
        inputs = side.inputs(places[own], chunk.times, readout.is_quick, pool)
        means.append(runner.mean(chunk, inputs, totals[own], part_of(report, step, len(chunks) * len(parts))))
    return np.concatenate([mean_of(means[first : first + len(parts)]) for first in range(0, len(means), len(parts))])


def averaged(
    populations: Sequence[Population], readout: Readout, weights: np.ndarray, report: Report
) -> list[np.ndarray]:
    """Each population's draws, of shape (point, draw)."""
    steps = sum(len(population.sides) for population in populations)
    reports = (part_of(report, step, steps) for step in range(steps))
    return [
        own.in_order(
            [_mean_of_side(side, readout, weights, len(own.mixture.order), next(reports)) for side in own.sides]
        )
        for own in populations
    ]
