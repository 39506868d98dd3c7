"""The effects' part of a predictor on the host, for predictions and simulation. Parts have the shape (row, draw)."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from ..data import Table, design_keys, smooths_in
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


def whole_design(predictor: str, values: HostValues, rows: HostValues) -> tuple[np.ndarray, np.ndarray]:
    """A predictor's coefficients as (draw, term), and its design as ([step, ]term, row), with those of its smooths.

    Once they are drawn, a smooth's effects are coefficients like any others.
    """
    if not (smooths := smooths_in(rows, predictor)):
        return values[predictor], rows[predictor]
    coefficients = np.hstack([values[predictor], *(values[smooth.effects] for smooth in smooths)])
    return coefficients, np.concatenate([rows[key] for key in design_keys(rows, predictor)], -2)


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
            indices = [
                known.get(label, -1 - int(hashlib.sha256(label.encode()).hexdigest()[:12], 16)) for label in labels
            ]
            rows[grouping.effects] = np.array(indices)[codes]
    return rows


def variance_terms(
    problem: Problem, groupings: Iterable[Grouping], values: HostValues, rows: HostValues
) -> tuple[HostValues, HostValues]:
    """A predictor's effects add up to one normal. Its variance is the sum of z' Sigma z over their groupings.

    That is linear in the elements of Sigma. So for each predictor, this gives coefficients of shape (draw, term) and a
    design of shape (term, row), whose product is the variance.
    """
    coefficients, designs = dict[str, list[np.ndarray]](), dict[str, list[np.ndarray]]()
    for grouping in groupings:
        roots, z = _roots(problem.effects[grouping.effects], values), _design(grouping, rows)
        coefficients.setdefault(grouping.predictor, []).append((roots @ roots.mT).reshape(len(roots), -1))
        designs.setdefault(grouping.predictor, []).append((z[:, None] * z).reshape(-1, z.shape[1]))
    return (
        {name: np.hstack(own) for name, own in coefficients.items()},
        {name: np.vstack(own) for name, own in designs.items()},
    )


def _spreads(problem: Problem, groupings: Iterable[Grouping], rows: HostValues, values: HostValues) -> HostValues:
    """The standard deviation of the effects' part of each predictor."""
    coefficients, designs = variance_terms(problem, groupings, values, rows)
    return {name: np.sqrt(np.maximum(own @ designs[name], 0)).T for name, own in coefficients.items()}


def pilot_indices(
    problem: Problem, groupings: Sequence[Grouping], rows: HostValues, values: HostValues
) -> tuple[np.ndarray, np.ndarray]:
    """The few draws and rows on which a quadrature is refined. The rows run from the least spread to the most."""

    def spaced(count: int, most: int) -> np.ndarray:
        return np.unique(np.linspace(0, count - 1, most).astype(int))

    draws = spaced(len(next(iter(values.values()))), _PILOT_DRAWS)
    spreads = _spreads(problem, groupings, rows, {name: a[draws] for name, a in values.items()})
    by_spread = np.argsort(np.sum(list(spreads.values()), (0, 2)), kind="stable")
    return draws, by_spread[spaced(len(by_spread), _PILOT_ROWS)]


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
    draws, indices = pilot_indices(problem, groupings, rows, values)
    values = {name: a[draws] for name, a in values.items() if name not in problem.group_effects}
    rows = {name: a[..., indices] for name, a in rows.items()}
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


def own_groups(
    problem: Problem, groupings: Sequence[Grouping], values: HostValues, rows: HostValues, seed: int
) -> tuple[HostValues, HostValues]:
    """The effects of just those groups that the rows have, and each row's place among them, with its slopes' design.

    A new group's effects are drawn from their law, and depend only on the seed and the group.
    """
    effects, indices = HostValues(), {g.slopes: rows[g.slopes] for g in groupings if g.has_slopes}
    for number, grouping in enumerate(groupings, 1):
        groups, indices[grouping.effects] = np.unique(rows[grouping.effects], return_inverse=True)
        own = effects[grouping.effects] = values[grouping.effects][:, np.maximum(groups, 0)]
        roots = _roots(problem.effects[grouping.effects], values) if groups[0] < 0 else np.empty(0)
        for place in np.flatnonzero(groups < 0):
            normals = random_stream(seed, int(-groups[place]), number).standard_normal((*roots.shape[:2], 1))
            own[:, place] = (roots @ normals).reshape(own[:, place].shape)
    return effects, indices


def chosen_effects(
    problem: Problem,
    groupings: Sequence[Grouping],
    rows: HostValues,
    values: HostValues,
    choice: str | Nodes,
    seed: int,
) -> Iterator[tuple[HostValues, float]]:
    """The effects' part of each predictor, with a weight. There are several only if the `choice` is a quadrature."""
    if isinstance(choice, Nodes):
        spreads = _spreads(problem, groupings, rows, values)
        for point, weight in zip(*choice, strict=True):
            yield {name: sd * z for (name, sd), z in zip(spreads.items(), point, strict=True)}, float(weight)
    elif choice == "zero":
        yield {}, 1.0
    else:
        effects, indices = own_groups(problem, groupings, values, rows, seed)
        yield fitted_effects(groupings, indices, effects), 1.0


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
