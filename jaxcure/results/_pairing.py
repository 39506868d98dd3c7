"""The draws of two fits of the same patients, in pairs that err together as the two fits do.

If a_i and b_i are patient i's influences on the two posterior means, the covariance of those is sum_i a_i b_i'
(Giordano and Broderick 2023). The second fit's draws are put in an order that gives it. No draw changes, so each fit
keeps its posterior.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..posterior import pointwise, row_slopes, standardised
from ..runtime import random_stream
from ._mixture import Mixture
from ._record import Record

_ROWS_FOR_COMPONENTS, _MOST_COMPONENTS, _DRAWS_FOR_A_COMPONENT = 400, 40, 10
# The patients' influences add up to the whole posterior variance only if the model is right. From this share of it on,
# a direction counts as decided by them. Under it, the rest is the prior's, which the two fits do not share.
_DECIDED = 2 / 3
_SLIGHT = 0.05  # a correlation that is not worth matching
# With no noise at all, two fits from one seed would find each other's twin draws, and agree in every direction.
_HIGHEST = 0.998
_DRAWS_MATCHED_AT_ONCE, _ROUNDS = 1000, 3


class Patients(NamedTuple):
    """For each patient that two fits share, the row in one of them, and the number of patients that it stands for."""

    rows: np.ndarray
    sizes: np.ndarray


class _Influences(NamedTuple):
    """The principal components of the rows' log-likelihoods serve as a posterior's coordinates.

    Unlike the parameters, they are straight where the posterior is a curved sheet.
    """

    components: np.ndarray  # of shape (draw, component)
    of_patients: np.ndarray  # of shape (patient, component)

    @classmethod
    def of(cls, record: Record, patients: Patients) -> "_Influences":
        problem, values = record.problem, record.unadjusted_values
        counted = np.flatnonzero(problem.rows["weight"] > 0)
        some = random_stream(0).permutation(counted)[:_ROWS_FOR_COMPONENTS]
        table = pointwise(problem.likelihood, {name: a[..., some] for name, a in problem.rows.items()}, values)
        components = standardised(table, min(_MOST_COMPONENTS, record.draw_count // _DRAWS_FOR_A_COMPONENT))
        influences = row_slopes(problem, values, components)[patients.rows] / patients.sizes[:, None]
        shares, axes = np.linalg.eigh(influences.T @ influences)
        return cls(components @ axes, influences @ axes / np.sqrt(np.maximum(shares, _DECIDED)))


def _nearest(targets: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The order of the points in which they lie nearest to the targets, by least squares."""
    from scipy.optimize import linear_sum_assignment  # slow to import
    from scipy.spatial.distance import cdist

    order, blocks = np.empty(len(targets), int), math.ceil(len(targets) / _DRAWS_MATCHED_AT_ONCE)
    by_first = (np.array_split(np.argsort(a[:, 0]), blocks) for a in (targets, points))
    for own, others in zip(*by_first, strict=True):
        distances = cdist(targets[own], points[others], "sqeuclidean")
        order[own] = others[linear_sum_assignment(distances)[1]]
    return order


def _correlated_order(x: np.ndarray, y: np.ndarray, wanted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An order of y's rows in which each standard column has the `wanted` correlation with that of x.

    Each x gets the y nearest to r x + sqrt(1 - r^2) noise. None is quite there, so r is raised to make up for that.
    """
    noise, aimed = rng.standard_normal(x.shape), wanted
    importance = np.sqrt(wanted / (1 + _SLIGHT - wanted**2))
    for _ in range(_ROUNDS):
        order = _nearest(importance * (aimed * x + np.sqrt(1 - aimed**2) * noise), importance * y)
        aimed = np.clip(aimed + wanted - np.mean(x * y[order], 0), 0, _HIGHEST)
    return order


def _order_of(first: Record, second: Record, patients: tuple[Patients, Patients]) -> np.ndarray:
    """For each draw of the first record, that of the second which goes with it. Both have equally many."""
    if first.draw_count < 2 * _DRAWS_FOR_A_COMPONENT:
        return np.arange(second.draw_count)
    a, b = _Influences.of(first, patients[0]), _Influences.of(second, patients[1])
    left, correlations, right = np.linalg.svd(a.of_patients.T @ b.of_patients, full_matrices=False)
    if not (kept := correlations > _SLIGHT).any():
        return np.arange(second.draw_count)
    x, y = a.components @ left[:, kept], b.components @ right.T[:, kept]
    return _correlated_order(x, y, np.minimum(correlations[kept], _HIGHEST), random_stream(0, purpose=1))


def paired(
    first: Mixture, second: Mixture, patients: tuple[Patients, Patients], height: Callable[[Record], float]
) -> Mixture:
    """The second mixture, in the order that goes with the first. It must come in a random order.

    Of two averages, the models are paired by the rank of their `height`, so that a long tail goes with a long tail.
    """
    shuffled, ranked = random_stream(0).permutation(len(first.order)), []
    for mixture in (first, second):
        heights = np.array(list(map(height, mixture.parts))) if len(mixture.parts) > 1 else np.zeros(1)
        ranked.append(shuffled[np.argsort(heights[mixture.sources[0][shuffled]], kind="stable")])
    (parts, draws), (other_parts, other_draws) = first.sources, second.sources
    models, order = np.stack([parts[ranked[0]], other_parts[ranked[1]]], 1), second.order.copy()
    for part, other_part in np.unique(models, axis=0):
        own, others = (indices[(models == (part, other_part)).all(1)] for indices in ranked)
        records = first.parts[part].at(draws[own]), second.parts[other_part].at(other_draws[others])
        order[own] = second.order[others[_order_of(*records, patients)]]
    return second._replace(order=order)
