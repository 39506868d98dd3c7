"""The design of a predictor that may change over time: between a subject's episodes, and at the cuts of `period`."""

from typing import NamedTuple

import numpy as np

from .._machine import require_memory
from .._plan import rounded_up
from ..numerics import HostValues
from ._columns import Table
from ._design import Design
from ._formula import Formula
from ._smooth import design_keys
from ._survival import Times

CHANGES = "changes"  # the rows' array of the log times at which their design changes


class _Pieces(NamedTuple):
    """A row for each stretch of time in which a subject's terms stay the same, by subject and then by time."""

    table: Table
    subject: np.ndarray
    since: np.ndarray

    @classmethod
    def of(cls, table: Table, cuts: list[float]) -> "_Pieces":
        if episodes := table.episodes:
            frame, subject, since, until = episodes.frame, episodes.subject, episodes.since, episodes.until
        else:
            frame, subject = table.frame, np.arange(len(table.frame))
            since, until = np.zeros(len(frame)), np.full(len(frame), np.inf)
        edges = np.array([0, *cuts, np.inf])
        starts = np.maximum(since[:, None], edges[:-1])
        stops = np.minimum(until[:, None], edges[1:])
        row, period = np.nonzero(starts < stops)
        since = starts[row, period]
        return cls(table._replace(frame=frame.iloc[row], episodes=None, since=since), subject[row], since)

    def shares(self, times: Times | None) -> np.ndarray:
        """Each piece's part of its subject's time at risk. With no such time, the pieces count alike."""
        lengths = np.zeros(len(self.since))
        if times is not None:
            entry, end = times.entry[self.subject], times.end[self.subject]
            until = np.append(np.where(self.since[1:] > 0, self.since[1:], np.inf), np.inf)
            lengths = np.clip(until, entry, end) - np.clip(self.since, entry, end)
        lengths = np.where(np.bincount(self.subject, lengths)[self.subject] > 0, lengths, 1)
        return lengths / np.bincount(self.subject, lengths)[self.subject]

    def arrays(self, matrices: HostValues) -> HostValues:
        """The designs, of shape (step, term, subject), and the `CHANGES`, which are infinite in steps that are padding.

        If nobody's design changes, they are plain ones.
        """
        matrix = np.hstack(list(matrices.values()))
        ends = np.cumsum([own.shape[1] for own in matrices.values()])[:-1]
        is_step = (self.since == 0) | (matrix != np.roll(matrix, 1, 0)).any(1)
        matrix, subject, since = matrix[is_step], self.subject[is_step], self.since[is_step]
        step, is_first = np.arange(len(subject)) - np.searchsorted(subject, subject), since == 0
        if is_first.all():
            return dict(zip(matrices, np.split(matrix.T, ends), strict=True))
        most = rounded_up(step.max(), 1, 2)  # a power of 2, so that like data sets share their programs
        what = f"a subject with {step.max():,} changes in hazard"
        require_memory(32.0 * most * matrix[is_first].size, what, "Round the covariates, so that they change less.")
        design = np.tile(matrix[is_first].T, (most + 1, 1, 1))
        changes = np.full((most, is_first.sum()), np.inf)
        design[step, :, subject] = matrix
        changes[step[~is_first] - 1, subject[~is_first]] = np.log(since[~is_first])
        return dict(zip(matrices, np.split(design, ends, 1), strict=True)) | {CHANGES: changes}


class PathDesign(Design):
    """Its `fitted` matrix has a row for each piece of a subject's time, and goes on past the subject's exit."""

    def __init__(self, formula: Formula, table: Table, weights: np.ndarray, times: Times | None) -> None:
        self._pieces = pieces = _Pieces.of(table, formula.cuts)
        self._shares = pieces.shares(times)
        super().__init__(formula, pieces.table, weights[pieces.subject])

    def row_weights(self, weights: np.ndarray) -> np.ndarray:
        return weights[self._pieces.subject] * self._shares

    def counts(self, members: np.ndarray, people: np.ndarray, events: np.ndarray) -> np.ndarray:
        """A subject counts if it is ever at risk in such a piece, and its event if it comes in one."""
        pieces = np.flatnonzero(self._shares > 0)
        subject = self._pieces.subject[pieces]
        last = pieces[np.diff(subject, append=-1) != 0]
        return np.array([people @ (np.bincount(subject, members[pieces]) > 0), events @ members[last]])

    def arrays(self, name: str, table: Table | None = None) -> HostValues:
        if table is None:
            return self._pieces.arrays(self.matrices(name))
        pieces = _Pieces.of(table, self.formula.cuts)
        return pieces.arrays(self.matrices(name, pieces.table))


def _with_steps(rows: HostValues, name: str, count: int) -> HostValues:
    """The named predictor's designs with so many changes, of which those that are padding never come."""
    designs = {key: rows[key] if CHANGES in rows else rows[key][None] for key in design_keys(rows, name)}
    changes = rows.get(CHANGES, np.empty((0, rows[name].shape[-1])))
    lacking = (0, count - len(changes))
    padded = {key: np.pad(design, [lacking, (0, 0), (0, 0)], "edge") for key, design in designs.items()}
    return rows | padded | {CHANGES: np.pad(changes, [lacking, (0, 0)], constant_values=np.inf)}


def joined_designs(first: HostValues, second: HostValues, changing: str) -> HostValues:
    """Each array of the second, after the rows that it has in the first. One design may be `changing` over time."""
    if count := max(len(rows.get(CHANGES, ())) for rows in (first, second)):
        first, second = _with_steps(first, changing, count), _with_steps(second, changing, count)
    return {name: np.concatenate([first[name], own], -1).astype(first[name].dtype) for name, own in second.items()}
