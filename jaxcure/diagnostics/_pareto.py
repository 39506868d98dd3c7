"""How heavy the tail of importance weights is, and leave-one-out densities with that tail smoothed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

_NUMBERS_AT_ONCE = 200_000
_SHORTEST_TAIL = 5
_NO_INFORMATION = 1e-9  # in a row's log-likelihood
_FACTORS = 8  # that share one logarithm


def _tail_length(count: int, efficiency: float = 1.0) -> int:
    return int(np.ceil(min(count / 5, 3 * np.sqrt(count / efficiency))))


@np.errstate(over="ignore")
def _fitted_tail(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape and scale of a generalised Pareto, by Zhang and Stephens (2009), for sorted values on the last axis."""
    count = excess.shape[-1]
    points, quartile = 30 + int(np.sqrt(count)), excess[..., [max(int(count / 4 + 0.5) - 1, 0)]]
    theta = 1 / excess[..., -1:] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    padded = np.append(excess, np.zeros((*excess.shape[:-1], -count % _FACTORS)), -1)
    products = math.prod(1 - theta[..., None] * part[..., None, :] for part in np.split(padded, _FACTORS, -1))
    shapes = np.log(products).sum(-1) / count  # the mean of log(1 - theta excess)
    if not (np.isfinite(shapes) & (shapes != 0)).all():  # a product left the range of floats
        shapes = np.log1p(-theta[..., None] * excess[..., None, :]).mean(-1)
    best = (theta * special.softmax(count * (np.log(-theta / shapes) - shapes - 1), -1)).sum(-1)
    shape = np.log1p(-best[..., None] * excess).mean(-1)
    return (count * shape + 5) / (count + 10), -shape / best


def pareto_k(log_weights: np.ndarray) -> float:
    if (count := _tail_length(len(log_weights))) < 2:
        return np.nan
    top = np.sort(np.partition(log_weights, -count - 1)[-count - 1 :]).astype(float)
    excess = np.exp(top[1:] - top[-1]) - np.exp(top[0] - top[-1])
    if not excess[max(int(count / 4 + 0.5) - 1, 0)] > 0:
        return np.inf if excess[-1] > 0.5 else -np.inf
    return float(_fitted_tail(excess)[0])


class RowScores(NamedTuple):
    """All that criteria need of each row's log-likelihood over the draws."""

    elpd: np.ndarray  # its log density when it is left out, by Pareto-smoothed importance sampling
    pareto_k: np.ndarray
    log_mean: np.ndarray  # of its likelihood
    log_harmonic_mean: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    is_informative: np.ndarray  # if not, its likelihood is 1 in every draw, and its elpd and its k are 0


def _smoothed(ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's ratios with its tail replaced by a generalised Pareto's quantiles, and that tail's shape.

    The ratios fall from 1, and the last is the cutoff. Any that tie with it, as repeated draws do, stay as they are.
    """
    smoothed, shapes = ratios.copy(), np.full(len(ratios), np.inf)
    lengths = (ratios > ratios[:, -1:]).sum(1)
    for length in np.unique(lengths[lengths >= _SHORTEST_TAIL]):
        rows = np.flatnonzero(lengths == length)
        cutoff = ratios[rows, -1:]
        shape, scale = _fitted_tail((ratios[rows, :length] - cutoff)[:, ::-1])
        log_shares = np.log((np.arange(length) + 0.5) / length)
        quantiles = cutoff - scale[:, None] * log_shares * special.exprel(-shape[:, None] * log_shares)
        has_fit = np.isfinite(quantiles).all(1) & (scale > 0)
        smoothed[rows[has_fit], :length], shapes[rows] = (
            np.minimum(quantiles[has_fit], 1),
            np.nan_to_num(shape, nan=np.inf),
        )
    return smoothed, shapes


@np.errstate(all="ignore")
def smoothed_weights(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Importance weights of shape (row, draw) with their tails smoothed and with sums of 1, and each row's Pareto k."""
    weights, count = np.exp(log_weights - log_weights.max(1, keepdims=True)), log_weights.shape[1]
    tail = np.argsort(-weights, 1)[:, : min(_tail_length(count), count - 1) + 1]
    smoothed, shapes = _smoothed(np.take_along_axis(weights, tail, 1))
    np.put_along_axis(weights, tail, smoothed, 1)
    is_even = weights.mean(1) > 1 / 3  # no draw has thrice its share, so the shape of the tail does not matter
    return weights / weights.sum(1, keepdims=True), np.where(is_even, 0, shapes)


@np.errstate(all="ignore")
def _scores(values: np.ndarray, tail: int) -> RowScores:
    count, values = values.shape[1], np.partition(values, tail)
    values[:, :tail].sort()
    lowest, highest = values[:, 0], values.max(1)
    ratios = np.exp(lowest[:, None] - values)  # of importance, in units of the largest
    smoothed, shapes = _smoothed(ratios[:, : tail + 1])
    rest = ratios[:, tail + 1 :].sum(1)
    is_informative = np.maximum(highest, -lowest) > _NO_INFORMATION
    # A draw's likelihood times its own ratio is e^lowest. Only those that were smoothed differ.
    log_gains = np.where(
        smoothed == ratios[:, : tail + 1], 0, np.log(smoothed) + values[:, : tail + 1] - lowest[:, None]
    )
    log_total = np.logaddexp(special.logsumexp(log_gains, 1), np.log(count - tail - 1))
    return RowScores(
        elpd=np.where(is_informative, lowest + log_total - np.log(rest + smoothed.sum(1)), 0),
        pareto_k=np.where(is_informative, shapes, 0),
        log_mean=highest + np.log(np.exp(values - highest[:, None]).mean(1)),
        log_harmonic_mean=lowest - np.log(ratios.mean(1)),
        mean=values.mean(1),
        variance=values.var(1, ddof=1),
        is_informative=is_informative,
    )


def row_scores(log_likelihood: np.ndarray, efficiency: float = 1.0) -> RowScores:
    """The scores of values of shape (draw, row), by Vehtari and others (2024), from draws of this `efficiency`.

    They are ArviZ's, which takes one row at a time.
    """
    count, step = len(log_likelihood), max(_NUMBERS_AT_ONCE // len(log_likelihood), 1)
    tail = min(_tail_length(count, efficiency), count - 1)
    blocks = (log_likelihood[:, start : start + step].T.copy() for start in range(0, log_likelihood.shape[1], step))
    return joined_scores([_scores(block, tail) for block in blocks])


def joined_scores(parts: Sequence[RowScores]) -> RowScores:
    return RowScores(*map(np.concatenate, zip(*parts, strict=True)))
