"""Rank-normalised R-hat and effective sizes (Vehtari and others 2021).

ArviZ has these too, but takes seconds to import and works one variable at a time. A batch needs them for every fit.
`diagnose` is written on the array API, so that a pure sampler and a fit on the host are judged by the same code.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import fft, special

from ..numerics import AnyArray

_NUMBERS_AT_ONCE = 32_000  # their transforms stay in the cache


class Mixing(NamedTuple):
    """The columns of a table from `diagnose`, which has a row for each element."""

    mcse: np.ndarray  # of the mean
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    r_hat: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray) -> "Mixing":
        return cls(*table.T)

    @property
    def ess(self) -> np.ndarray:
        return np.minimum(self.ess_bulk, self.ess_tail)


def flatten(draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """(chain, draw, ...) arrays side by side, as (chain, draw, element)."""
    parts = [value.reshape(*value.shape[:2], -1) for value in draws.values()]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, 2)


def _variance_ratio(x: AnyArray) -> AnyArray:
    """The pooled estimate of the variance over that within chains, for (element, chain, draw)."""
    n = x.shape[2]
    return (n - 1) / n + x.mean(2).var(1, ddof=1) / x.var(2, ddof=1).mean(1)


def _ess(x: AnyArray) -> AnyArray:
    """Geyer's initial monotone sequence, for (element, chain, draw)."""
    xp, n, total = x.__array_namespace__(), x.shape[2], x[0].size
    fourier = fft if isinstance(x, np.ndarray) else jnp.fft  # SciPy's is several times quicker than NumPy's
    means = x.mean(2, keepdims=True)
    size = fft.next_fast_len(2 * n, real=True)
    spectrum = fourier.rfft(x - means, size)
    covariance = fourier.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), size)[:, :n] / n
    within, pooled = covariance[:, :1] * n / (n - 1), covariance[:, :1] + means.var(1, ddof=1)
    rho = xp.where(np.arange(n) == 0, 1, 1 - (within - covariance) / pooled)
    pairs = xp.minimum.accumulate(xp.maximum(rho[:, : n - 1 : 2] + rho[:, 1::2], 0), 1)
    return total / xp.maximum(2 * pairs.sum(1) - 1, 1 / np.log10(total))


@lru_cache(4)
def _scores(count: int) -> np.ndarray:
    return special.ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25)).astype(np.float32)


def _normalised(x: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Each row's normal scores, with ties averaged, and the sorted rows."""
    xp, count = x.__array_namespace__(), x.shape[1]
    places = (xp.argsort(x) + count * np.arange(len(x))[:, None]).ravel()
    ordered, ranks = x.ravel()[places].reshape(x.shape), np.arange(count, dtype=np.int32)
    rises = ordered[:, 1:] != ordered[:, :-1]
    edge = xp.ones_like(rises[:, :1])
    first_of_ties = xp.maximum.accumulate(xp.hstack([edge, rises]) * ranks, 1)
    last_of_ties = count - 1 - xp.maximum.accumulate(xp.hstack([edge, rises[:, ::-1]]) * ranks, 1)[:, ::-1]
    in_order = xp.take(_scores(count), first_of_ties + last_of_ties).ravel()
    if not isinstance(x, np.ndarray):
        return in_order.at[places].set(in_order).reshape(x.shape), ordered
    scores = np.empty_like(in_order)
    scores[places] = in_order
    return scores.reshape(x.shape), ordered


def _diagnose(draws: AnyArray) -> AnyArray:
    xp, half = draws.__array_namespace__(), draws.shape[1] // 2
    split = xp.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1)
    shape, x = split.shape, split.reshape(len(split), -1).astype(float, copy=False)
    scores, ordered = _normalised(x)
    low, middle, high = (ordered[:, int(level * (x.shape[1] - 1)), None] for level in (0.05, 0.5, 0.95))
    folded = _normalised(xp.abs(x - middle))[0]
    sd = x.std(1, ddof=1, keepdims=True)
    series = xp.stack([(x - middle) / sd, scores, x <= low, x <= high], dtype=np.float32)
    mean, bulk, *tails = _ess(series.reshape(-1, *shape[1:])).reshape(4, -1)
    tail = xp.fmin(*tails)
    tail = xp.where(xp.isnan(tail), bulk, tail)  # a discrete site may have both quantiles at its largest value
    r_hat = xp.sqrt(xp.fmax(_variance_ratio(scores.reshape(shape)), _variance_ratio(folded.reshape(shape))))
    return xp.stack([sd[:, 0] / xp.sqrt(mean), bulk, tail, r_hat], 1)


def diagnose(draws: AnyArray) -> AnyArray:
    """The fields of `Mixing` for each element of (chain, draw, element). NaN if it never moves, or draws are few."""
    xp = draws.__array_namespace__()
    if draws.shape[1] < 4:
        return xp.full((draws.shape[2], len(Mixing._fields)), np.nan)
    step = max(1, _NUMBERS_AT_ONCE // draws[..., 0].size) if isinstance(draws, np.ndarray) else draws.shape[2]
    with np.errstate(all="ignore"):
        return xp.concatenate([_diagnose(draws[..., i : i + step]) for i in range(0, draws.shape[2], step)])


def diagnose_each(draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: diagnose(values.reshape(*values.shape[:2], -1)) for name, values in draws.items()}
