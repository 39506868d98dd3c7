"""The effects' part of a predictor on the host, for predictions and simulation. Parts have the shape (row, draw)."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from ..data import Table
from ..numerics import HostValues
from ..posterior import Effects, Problem
from ..runtime import random_stream
from ._grouping import Grouping
from ._quadrature import Nodes, refined_nodes

EFFECTS = ("fitted", "new", "zero", "average")
_PILOT_DRAWS, _PILOT_ROWS, _NODES_AT_ONCE = 16, 3, 1024  # on which a quadrature is refined


def _roots(effects: Effects, values: HostValues) -> np.ndarray:
    """The Cholesky factors of the effects' covariance, of shape (draw, term, term)."""
    sd = values[effects.scale].reshape(len(values[effects.scale]), -1, 1)
    return sd * (np.linalg.cholesky(values[effects.correlation]) if effects.correlation else np.eye(sd.shape[1]))


def _design(grouping: Grouping, rows: HostValues) -> np.ndarray:
    return rows[grouping.slopes] if grouping.has_slopes else np.ones((1, len(rows[grouping.effects])))


def _summed(groupings: Iterable[Grouping], part: Callable[[Grouping], np.ndarray]) -> HostValues:
    total: HostValues = {}
    for grouping in groupings:
        total[grouping.predictor] = total.get(grouping.predictor, 0) + part(grouping)
    return total


def _weighted(grouping: Grouping, rows: HostValues, own: np.ndarray) -> np.ndarray:
    """A predictor's part, from each row's own effects of shape (draw, row[, term])."""
    return np.einsum("drk,kr->rd", own.reshape(*own.shape[:2], -1), _design(grouping, rows))


def fitted_effects(groupings: Iterable[Grouping], rows: HostValues, values: HostValues) -> HostValues:
    """The effects' part of each predictor, for rows whose groups were all fitted."""
    return _summed(groupings, lambda g: _weighted(g, rows, values[g.effects][:, rows[g.effects]]))


def group_rows(problem: Problem, groupings: Iterable[Grouping], table: Table, choice: str) -> HostValues:
    """Each row's fitted level. For a new group it is a negative number that only the group's label decides."""
    rows = {}
    for grouping in groupings:
        if choice in ("zero", "average"):
            rows[grouping.effects] = np.zeros(len(table.frame), int)
        elif not set(grouping.columns) <= set(table.frame):
            rows[grouping.effects] = np.full(len(table.frame), -1)
        else:
            known = {label: i for i, label in enumerate(problem.effects[grouping.effects].levels) if choice == "fitted"}
            codes, labels = grouping.codes(table)
            places = [
                known.get(label, -1 - int(hashlib.sha256(label.encode()).hexdigest()[:12], 16)) for label in labels
            ]
            rows[grouping.effects] = np.array(places)[codes]
    return rows


def _spreads(problem: Problem, groupings: Iterable[Grouping], rows: HostValues, values: HostValues) -> HostValues:
    """The standard deviation of the effects' part of each predictor. Its effects add up to one normal."""

    def variance(grouping: Grouping) -> np.ndarray:
        return ((_roots(problem.effects[grouping.effects], values).mT @ _design(grouping, rows)) ** 2).sum(1).T

    return {name: np.sqrt(total) for name, total in _summed(groupings, variance).items()}


def averaging_nodes(
    problem: Problem,
    groupings: Sequence[Grouping],
    rows: HostValues,
    values: HostValues,
    answers: Callable[[HostValues, HostValues, HostValues], np.ndarray],
) -> Nodes:
    """The quadrature over the effects, as fine as a few of these rows and draws need it.

    `answers(rows, values, effects)` gives what is to be averaged, of shape (..., row, draw).
    """

    def spaced(count: int, most: int) -> np.ndarray:
        return np.unique(np.linspace(0, count - 1, most).astype(int))

    values = {name: a[spaced(len(a), _PILOT_DRAWS)] for name, a in values.items() if name not in problem.effects}
    by_spread = np.argsort(np.sum(list(_spreads(problem, groupings, rows, values).values()), (0, 2)), kind="stable")
    rows = {name: a[..., by_spread[spaced(len(by_spread), _PILOT_ROWS)]] for name, a in rows.items()}
    spreads = _spreads(problem, groupings, rows, values)

    def sum_over(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each draw stands once for each node."""
        repeated = {name: np.repeat(a, len(points), 0) for name, a in values.items()}
        effects = {
            name: (sd[..., None] * z).reshape(len(sd), -1)
            for (name, sd), z in zip(spreads.items(), points.T, strict=True)
        }
        found = answers(rows, repeated, effects)
        return found.reshape(*found.shape[:-1], -1, len(points)) @ weights

    def mean_at(nodes: Nodes) -> np.ndarray:
        cuts = range(_NODES_AT_ONCE, len(nodes.weights), _NODES_AT_ONCE)
        return np.sum(list(map(sum_over, np.split(nodes.points, cuts), np.split(nodes.weights, cuts))), 0)

    with np.errstate(all="ignore"):
        return refined_nodes(len(spreads), mean_at)


def chosen_effects(
    problem: Problem,
    groupings: Sequence[Grouping],
    rows: HostValues,
    values: HostValues,
    choice: str | Nodes,
    seed: int,
    first: int = 0,
) -> Iterator[tuple[HostValues, float]]:
    """The effects' part of each predictor, with a weight. There are several only if the `choice` is a quadrature.

    The values may be those from the `first` draw on, which then get the fresh effects that they have among all.
    """

    def drawn(grouping: Grouping) -> np.ndarray:
        places, fitted = rows[grouping.effects], values[grouping.effects]
        own = fitted[:, np.maximum(places, 0)].reshape(len(fitted), len(places), -1)
        for place in np.unique(places[places < 0]):
            rng = random_stream(seed, int(-place), 1 + groupings.index(grouping))
            roots = _roots(problem.effects[grouping.effects], values)
            normals = rng.standard_normal((first + len(roots), roots.shape[1], 1))[first:]
            own[:, places == place] = (roots @ normals).mT
        return _weighted(grouping, rows, own)

    if isinstance(choice, Nodes):
        spreads = _spreads(problem, groupings, rows, values)
        for point, weight in zip(*choice, strict=True):
            yield {name: sd * z for (name, sd), z in zip(spreads.items(), point, strict=True)}, float(weight)
    else:
        yield {} if choice == "zero" else _summed(groupings, drawn), 1.0


def with_drawn_effects(problem: Problem, values: HostValues, rng: np.random.Generator) -> HostValues:
    """For simulation: the parameters, with any effects that they lack drawn from their law."""
    values = dict(values)
    for name, effects in problem.effects.items():
        if name not in values:
            if lacking := [other for other in effects.law if other not in values]:
                raise ValueError(f"params lacks {lacking[0]}, or the effects {name}")
            root = _roots(effects, {other: values[other][None] for other in effects.law})[0]
            values[name] = (rng.standard_normal((len(effects.levels), len(root))) @ root.T).reshape(problem.shape(name))
    return values
