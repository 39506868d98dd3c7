"""Rank-normalised R-hat and effective sizes (Vehtari and others 2021).

ArviZ has these too, but takes seconds to import and works one variable at a time. A batch needs them for every fit.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, special

_NUMBERS_AT_ONCE = 200_000  # their transforms stay in the cache


class Mixing(NamedTuple):
    """The columns of a table from `diagnose`, which has a row for each element."""

    mcse: np.ndarray  # of the mean
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    r_hat: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray) -> "Mixing":
        """By name."""
        return cls(*table.T)

    @property
    def ess(self) -> np.ndarray:
        """The smaller of the two."""
        return np.minimum(self.ess_bulk, self.ess_tail)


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
    tail = np.fmin(*tails)
    tail = np.where(np.isnan(tail), bulk, tail)  # a discrete site may have both quantiles at its largest value
    ratios = [pooled / within for within, pooled in (_variances(z.reshape(shape)) for z in (scores, folded))]
    return np.stack([sd[:, 0] / np.sqrt(mean), bulk, tail, np.sqrt(np.fmax(*ratios))], 1)


def diagnose(draws: np.ndarray) -> np.ndarray:
    """The fields of `Mixing` for each element of (chain, draw, element). NaN if it never moves, or draws are few."""
    if draws.shape[1] < 4:
        return np.full((draws.shape[2], len(Mixing._fields)), np.nan)
    step = max(1, _NUMBERS_AT_ONCE // draws[..., 0].size)
    with np.errstate(all="ignore"):
        return np.concatenate([_diagnose(draws[..., i : i + step]) for i in range(0, draws.shape[2], step)])


def diagnose_each(draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """`diagnose` for the elements of each variable."""
    return {name: diagnose(values.reshape(*values.shape[:2], -1)) for name, values in draws.items()}
