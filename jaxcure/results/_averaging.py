"""Averages of several fits of the same data: their weights, and the mixture of their draws."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from .._arguments import probability
from ._mixture import Mixture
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
        self.mixture = Mixture.of_shares(list(records.values()), weights, shape)


def mixed_prediction(
    mixture: Mixture,
    prediction: Callable[..., Prediction],
    /,
    *arguments: object,
    draws: bool = False,
    prob: float = 0.95,
    **options: object,
) -> Prediction:
    """`prediction(record, *arguments, **options)`, over the draws of all the parts."""
    mixed = mixture.joined(lambda part: prediction(part, *arguments, draws=True, **options)[0])
    if draws:
        return mixed
    table = prediction(mixture.parts[0].thinned(1), *arguments, **options)
    table[INTERVAL_COLUMNS] = intervals(mixed.reshape(len(mixture.order), -1).T, probability("prob", prob))
    return table
