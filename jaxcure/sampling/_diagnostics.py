"""Rank-normalised R-hat and effective sizes (Vehtari and others 2021), HPD intervals, and the Pareto k.

ArviZ has these too, but takes seconds to import and works one variable at a time. A batch needs them for every fit.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft, special

from .._arguments import probability

COLUMNS = ("mcse", "ess_bulk", "ess_tail", "r_hat")
SUMMARY_COLUMNS = ("mean", "sd", "hpd_low", "hpd_high", *COLUMNS)
MAX_R_HAT, MIN_ESS = 1.01, 400


def flatten(draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """(chain, draw, ...) arrays side by side, as (chain, draw, element)."""
    parts = [value.reshape(*value.shape[:2], -1) for value in draws.values()]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, 2)


def _variances(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and the pooled estimate, of (element, chain, draw)."""
    within, n = x.var(2, ddof=1).mean(1), x.shape[2]
    return within, within * (n - 1) / n + x.mean(2).var(1, ddof=1)


def _ess(x: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence, for (element, chain, draw)."""
    n, total = x.shape[2], x[0].size
    means = x.mean(2, keepdims=True)
    size = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(x - means, size)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), size)[:, :n] / n
    within, pooled = covariance[:, :1] * n / (n - 1), covariance[:, :1] + means.var(1, ddof=1)
    rho = 1 - (within - covariance) / pooled
    rho[:, 0] = 1
    pairs = np.minimum.accumulate(np.maximum(rho[:, : n - 1 : 2] + rho[:, 1::2], 0), 1)
    return total / np.maximum(2 * pairs.sum(1) - 1, 1 / np.log10(total))


@lru_cache(4)
def _scores(count: int) -> np.ndarray:
    """Normal scores of the ranks 1, 1.5, 2, ..."""
    return special.ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25)).astype(np.float32)


def _normalised(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's normal scores, with ties averaged, and the sorted rows."""
    count = x.shape[1]
    order = (np.argsort(x) + count * np.arange(len(x))[:, None]).ravel()
    ordered = x.ravel()[order]
    first = np.append(True, ordered[1:] != ordered[:-1])
    first[::count] = True
    starts = np.flatnonzero(first)
    lengths = np.diff(starts, append=x.size)
    scores = np.empty(x.size, np.float32)
    scores[order] = np.repeat(_scores(count)[2 * (starts % count) + lengths - 1], lengths)
    return scores.reshape(x.shape), ordered.reshape(x.shape)


def _diagnose(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1)
    shape, x = split.shape, np.ascontiguousarray(split, float).reshape(len(split), -1)
    scores, ordered = _normalised(x)
    low, middle, high = (ordered[:, [int(level * (x.shape[1] - 1))]] for level in (0.05, 0.5, 0.95))
    folded = _normalised(np.abs(x - middle))[0]
    sd = x.std(1, ddof=1, keepdims=True)
    series = np.stack([(x - middle) / sd, scores, x <= low, x <= high], dtype=np.float32)
    mean, bulk, *tails = _ess(series.reshape(-1, *shape[1:])).reshape(4, -1)
    ratios = [pooled / within for within, pooled in (_variances(z.reshape(shape)) for z in (scores, folded))]
    return np.stack([sd[:, 0] / np.sqrt(mean), bulk, np.fmin(*tails), np.sqrt(np.fmax(*ratios))], 1)


def diagnose(draws: np.ndarray) -> np.ndarray:
    """The `COLUMNS` for each element of (chain, draw, element); NaN where it never moves or draws are too few."""
    if draws.shape[1] < 4:
        return np.full((draws.shape[2], len(COLUMNS)), np.nan)
    step = max(1, 200_000 // draws[..., 0].size)
    with np.errstate(all="ignore"):
        return np.concatenate([_diagnose(draws[..., i : i + step]) for i in range(0, draws.shape[2], step)])


def diagnose_each(draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """`diagnose` for the elements of each variable."""
    return {name: diagnose(values.reshape(*values.shape[:2], -1)) for name, values in draws.items()}


def summarise(draws: Mapping[str, np.ndarray], table: Any, prob: float) -> np.ndarray:
    """The `SUMMARY_COLUMNS` for each element, given their rows from `diagnose`."""
    prob, parts = probability("prob", prob), []
    for values in draws.values():
        columns = values.reshape(values.shape[0] * values.shape[1], -1).T
        for start in range(0, len(columns), 256):
            block = np.ascontiguousarray(columns[start : start + 256], float)
            parts.append(np.stack([block.mean(1), block.std(1, ddof=block.shape[1] > 1), *hpd(block, prob)], 1))
    return np.hstack([np.vstack(parts), table])


def hpd(draws: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """The shortest interval that holds `prob` of the draws, along the last axis. Draws may be infinite."""
    ordered = np.sort(draws)
    count = ordered.shape[-1]
    inside = min(int(prob * count), count - 1)
    low, high = ordered[..., : count - inside], ordered[..., inside:]
    with np.errstate(invalid="ignore"):
        best = np.where(low == high, 0, high - low).argmin(-1)[..., None]
    return np.take_along_axis(low, best, -1)[..., 0], np.take_along_axis(high, best, -1)[..., 0]


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' upper tail, by the estimate of Zhang and Stephens (2009)."""
    count = int(np.ceil(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights)))))
    top = np.sort(np.partition(log_weights, -count - 1)[-count - 1 :]).astype(float)
    excess = np.exp(top[1:] - top[-1]) - np.exp(top[0] - top[-1])
    quartile = excess[max(int(count / 4 + 0.5) - 1, 0)]
    if not quartile > 0:
        return np.inf if excess[-1] > 0.5 else -np.inf
    points = 30 + int(np.sqrt(count))
    theta = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-theta[:, None] * excess).mean(1)
    best = theta @ special.softmax(count * (np.log(-theta / shapes) - shapes - 1))
    return float((count * np.log1p(-best * excess).mean() + 5) / (count + 10))


def problems(labels: list[str], table: np.ndarray, divergences: int) -> list[str]:
    """What is wrong with a run, in plain words, given the table from `diagnose`."""

    def named(failing: np.ndarray, badness: np.ndarray) -> str:
        rows = sorted(np.flatnonzero(failing), key=lambda i: -badness[i])
        return ", ".join(labels[i] for i in rows[:3]) + (f" and {len(rows) - 3} more" if len(rows) > 3 else "")

    found, ess, r_hat = [], table[:, 1:3].min(1), table[:, 3]
    if (unknown := np.isnan(ess) | np.isnan(r_hat)).any():
        found.append(
            f"The draws of {named(unknown, unknown * 1.0)} are too few to judge, or never moved. Take more draws."
        )
    if (high := r_hat > MAX_R_HAT).any():
        found.append(
            f"The chains disagree on {named(high, r_hat)}: R-hat reaches {np.nanmax(r_hat):.3f}, above {MAX_R_HAT}. "
            "Raise draws or thin; if it stays, tighten the priors or simplify the model."
        )
    if (low := ess < MIN_ESS).any():
        found.append(
            f"There are too few effective draws of {named(low, -ess)}: as few as {np.nanmin(ess):.0f}, "
            f"under {MIN_ESS}. Raise draws or thin."
        )
    if divergences:
        found.append(
            f"{divergences} draws diverged, so part of the posterior may be missed. "
            "Tighten the priors, or try another sampler."
        )
    return found
