"""How heavy the tail of importance weights is, and leave-one-out densities with that tail smoothed."""

import numpy as np
from scipy import special

_NUMBERS_AT_ONCE = 200_000


def _tail_length(count: int) -> int:
    return int(np.ceil(min(count / 5, 3 * np.sqrt(count))))


def _fitted_tail(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape and scale of a generalised Pareto, by Zhang and Stephens (2009), for sorted values on the last axis."""
    count = excess.shape[-1]
    points, quartile = 30 + int(np.sqrt(count)), excess[..., [max(int(count / 4 + 0.5) - 1, 0)]]
    theta = 1 / excess[..., -1:] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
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


def _smoothed_elpd(log_likelihood: np.ndarray) -> np.ndarray:
    ordered, count = np.sort(log_likelihood), _tail_length(log_likelihood.shape[1])
    weights = np.exp(ordered[:, :1] - ordered[:, : count + 1])  # the largest first
    with np.errstate(all="ignore"):
        shape, scale = (part[:, None] for part in _fitted_tail((weights[:, :-1] - weights[:, -1:])[:, ::-1]))
        smoothed = weights[:, -1:] + scale * np.expm1(-shape * np.log((np.arange(count) + 0.5) / count)) / shape
    log_weights = ordered[:, :1] - ordered
    has_tail = np.isfinite(smoothed).all(1) & (smoothed > 0).all(1)
    log_weights[has_tail, :count] = np.log(np.minimum(smoothed[has_tail], 1))
    return special.logsumexp(log_weights + ordered, 1) - special.logsumexp(log_weights, 1)


def loo_elpd(log_likelihood: np.ndarray) -> float:
    """PSIS-LOO's total, from nearly independent draws of shape (draw, row). ArviZ's goes one row at a time."""
    step = max(_NUMBERS_AT_ONCE // len(log_likelihood), 1)
    blocks = (log_likelihood[:, start : start + step].T for start in range(0, log_likelihood.shape[1], step))
    return float(sum(_smoothed_elpd(block).sum() for block in blocks))
