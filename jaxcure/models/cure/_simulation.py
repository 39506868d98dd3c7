"""Survival data from the model, under a censoring scheme."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from ...data._survival import SurvivalResponse
from .._posterior import Values
from ._checks import after_entry
from ._curves import Curves
from ._latencies import LATENCIES


def _censoring_times(censoring: Any, rng: np.random.Generator, count: int) -> np.ndarray:
    if isinstance(censoring, dist.Distribution):
        with jax.enable_x64(True):
            censoring = censoring.expand((count,)).sample(jax.random.key(rng.integers(2**31)))
    elif callable(censoring):
        censoring = censoring(rng, count)
    try:
        times = np.broadcast_to(np.asarray(censoring, float), count)
    except (TypeError, ValueError):
        times = np.array([np.nan])
    if not ((times >= 0) & (times < np.inf)).all():
        raise ValueError(f"censoring must give one finite time of at least 0, or one for each of the {count} rows")
    return times


def simulate_response(
    response: SurvivalResponse,
    curves: Curves,
    entry: np.ndarray,
    hazard: Any,
    rng: np.random.Generator,
    censoring: Any,
    visits: Any,
) -> Values:
    """The response's columns, from curves with one draw. `hazard` is each row's constant background hazard, or None."""
    count = len(entry)
    if visits is not None:
        visits = np.atleast_1d(np.asarray(visits, float))
        if not response.interval or response.entry or not (np.diff(visits, prepend=0) > 0).all():
            raise ValueError("visits must be increasing positive times, for an Interval(left, right) response")
        censoring = visits[-1] if censoring is None else censoring
    if censoring is None:
        w = LATENCIES[curves.likelihood.latency].inverse(np.log(1e-3), curves.xi)
        censoring = max(np.exp(np.minimum(curves.location + curves.sigma * w, 700)).max(), 2 * entry.max())

    def draw(curves: Curves, rows: np.ndarray) -> np.ndarray:
        time, end = curves.draw_times(rng)[:, 0], _censoring_times(censoring, rng, count)[rows]
        if hazard is not None:
            with np.errstate(divide="ignore"):
                time = np.minimum(time, entry[rows] + rng.standard_exponential(len(rows)) / hazard[rows])
        return np.stack([np.minimum(time, end), time <= end])

    time, event = after_entry(curves, np.where(entry > 0, entry, -1), draw)
    (first, _), (second, value) = response.first.setting(), response.second.setting()
    if not response.interval:
        other = "censored" if isinstance(value, str) else int(value == 0)
        return {first: time, second: event.astype(int) if value is None else np.where(event > 0, value, other)}
    if visits is None:
        return {first: time, second: np.where(event > 0, time, np.inf)}
    place = np.where(event > 0, np.searchsorted(visits, time), np.searchsorted(visits, time, "right"))
    return {first: np.append(0, visits)[place], second: np.where(event > 0, np.append(visits, np.inf)[place], np.inf)}
