"""The effects' part of a predictor on the host, for predictions and simulation. Parts have the shape (row, draw)."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from itertools import product

import numpy as np
from scipy import special

from ..data import Table
from ..numerics import HostValues
from ..posterior import Effects, Problem
from ..runtime import random_stream
from ._grouping import Grouping

EFFECTS = ("fitted", "new", "zero", "average")
# A large standard deviation makes a survival curve a steep step in the effect, which even nodes follow best.
# They reach far, since a mean under a log link has its mass around the node that equals the standard deviation.
_EVEN_NODES = np.linspace(-10, 10, 68)
# A product over several predictors can afford few nodes in each, and so takes those of Gauss and Hermite.
_NODES_OF_SEVERAL = {2: 12, 3: 6}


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


def _normal_quadrature(predictors: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the mean over one standard normal, of as many as there are predictors."""
    if predictors == 1:
        return _EVEN_NODES, special.softmax(-(_EVEN_NODES**2) / 2)
    nodes, weights = special.roots_hermitenorm(_NODES_OF_SEVERAL[predictors])
    return nodes, weights / weights.sum()


def chosen_effects(
    problem: Problem,
    groupings: Sequence[Grouping],
    rows: HostValues,
    values: HostValues,
    choice: str,
    seed: int,
    first: int = 0,
) -> list[tuple[HostValues, float]]:
    """The effects' part of each predictor, with a weight. There are several only if they are averaged over.

    The values may be those from the `first` draw on, which then get the fresh effects that they have among all.
    """
    if not groupings or choice == "zero":
        return [({}, 1.0)]

    def drawn(grouping: Grouping) -> np.ndarray:
        places, fitted = rows[grouping.effects], values[grouping.effects]
        own = fitted[:, np.maximum(places, 0)].reshape(len(fitted), len(places), -1)
        for place in np.unique(places[places < 0]):
            rng = random_stream(seed, int(-place), 1 + groupings.index(grouping))
            roots = _roots(problem.effects[grouping.effects], values)
            normals = rng.standard_normal((first + len(roots), roots.shape[1], 1))[first:]
            own[:, places == place] = (roots @ normals).mT
        return _weighted(grouping, rows, own)

    def variance(grouping: Grouping) -> np.ndarray:
        return ((_roots(problem.effects[grouping.effects], values).mT @ _design(grouping, rows)) ** 2).sum(1).T

    if choice != "average":
        return [(_summed(groupings, drawn), 1.0)]
    variances = _summed(groupings, variance)  # a predictor's effects add up to one normal
    if len(variances) > max(_NODES_OF_SEVERAL):
        raise ValueError("effects='average' is for effects in at most three predictors. Use effects='new'.")
    nodes, weights = _normal_quadrature(len(variances))
    weighted_parts = []
    for places in product(range(len(nodes)), repeat=len(variances)):
        parts = {name: np.sqrt(v) * nodes[i] for (name, v), i in zip(variances.items(), places, strict=True)}
        weighted_parts.append((parts, float(np.prod(weights[list(places)]))))
    return weighted_parts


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
