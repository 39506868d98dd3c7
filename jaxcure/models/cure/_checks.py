"""Holding a cure fit against its data: residuals, replicated curves, and the length of follow-up."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._arguments import one_of
from ...data._survival import Times
from . import _curves
from ._curves import Curves
from ._nonparametric import kaplan_meier
from ._prediction import curve_blocks

_STILL_TO_COME = 0.1


def observed_times(fit: Any) -> tuple[Times, np.ndarray]:
    """The fitted times and weights."""
    observed = fit._problem.observed
    return Times(observed["entry"], observed["y"], observed["right"]), observed["weight"]


def last_time(times: Times) -> float:
    """The end of follow-up."""
    return float(np.where(np.isfinite(times.right), times.right, times.left).max())


def _some_curves(fit: Any, rows: np.ndarray, draws: int) -> Curves:
    chosen = np.linspace(0, len(fit._values["alpha"]) - 1, draws).astype(int)
    designs = {name: values[..., rows] for name, values in fit._problem.rows.items()}
    return Curves.of(fit._problem.likelihood, designs, {name: values[chosen] for name, values in fit._values.items()})


def follow_up_notes(fit: Any) -> list[str]:
    """A note if much of the cure fraction rests on the latency's shape past the data."""
    curves = _some_curves(fit, np.linspace(0, fit._problem.count - 1, 64).astype(int), 128)
    end = last_time(observed_times(fit)[0])
    with np.errstate(all="ignore"):
        late = _curves.uncured_survival(_curves.Averaged(lambda: iter([(curves, np.full(64, 1 / 64))])), end).mean()
    message = (
        f"Follow-up may be too short to tell cure from late events: the model puts {late:.0%} of the events after the "
        f"last time, {end:.4g}. The cure fraction then rests on the latency's shape; survival within "
        "follow-up is safer."
    )
    return [message] if late > _STILL_TO_COME else []


def _require_all_cause(fit: Any, what: str) -> None:
    if fit._problem.likelihood.background:
        raise ValueError(
            f"{what} need each row's background hazard over all its follow-up, which the model does not have"
        )


def residuals(fit: Any, kind: str, rng: np.random.Generator) -> pd.Series:
    """From each row's posterior mean survival, given its entry."""
    one_of("kind", kind, ["quantile", "cox_snell", "martingale", "deviance"])
    _require_all_cause(fit, "residuals")
    times, parts = observed_times(fit)[0], []
    event = times.left == times.right
    if kind != "quantile" and (np.isfinite(times.right) & ~event).any():
        raise ValueError(f"kind={kind!r} is not defined under interval censoring. Use kind='quantile'.")
    for at, curves in curve_blocks(fit, fit._problem.rows, np.arange(len(event))):
        with np.errstate(divide="ignore"):
            entry, left, right = (curves.log_survival(np.log(column[at, None])) for column in times)
        parts.append([np.exp(left - entry).mean(1), np.exp(right - entry).mean(1)])
    upper, lower = np.concatenate(parts, 1)
    if kind == "quantile":  # a censored row may also be cured, which is the bottom of the range
        values = -special.ndtri(upper - rng.random(len(upper)) * (upper - np.where(np.isinf(times.right), 0, lower)))
    else:
        martingale = event + np.log(upper)
        deviance = np.sign(martingale) * np.sqrt(-2 * (martingale + special.xlogy(event, event - martingale)))
        values = {"cox_snell": -np.log(upper), "martingale": martingale, "deviance": deviance}[kind]
    return pd.Series(values, fit._problem.table.frame.index, name=kind)


def after_entry(curves: Curves, entry: np.ndarray, draw: Any) -> np.ndarray:
    """`draw(curves)` gives each row's exit on the first axis; rows are drawn again until that is after their entry."""
    result, pending = draw(curves, np.arange(len(entry))), np.arange(len(entry))
    for _ in range(10_000):
        if not len(pending := pending[~(result[0, pending] > entry[pending])]):
            return result
        result[:, pending] = draw(
            curves._replace(eta=curves.eta[pending], delta=curves.delta[pending], location=curves.location[pending]),
            pending,
        )
    raise ValueError(f"row {pending[0]} is almost never still at risk at its entry time, so it cannot be simulated")


def replicated_curves(
    fit: Any, when: np.ndarray, replicates: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The Kaplan-Meier curve of the data, and those of data sets drawn from the posterior, of shape (time, replicate).

    A row keeps its censoring time. One that had the event gets a later one, from the censoring times' own curve.
    """
    _require_all_cause(fit, "replicated curves")
    times, weights = observed_times(fit)
    event = times.left == times.right
    if (np.isfinite(times.right) & ~event).any():
        raise ValueError(
            "replicated curves need the times of every visit under interval censoring. Use plot_survival or residuals."
        )
    censoring = kaplan_meier(times._replace(right=np.where(event, np.inf, times.left)), weights)
    every, curves = _some_curves(fit, np.arange(len(event)), replicates), []
    for i in range(replicates):
        one = Curves(every.likelihood, *(a[..., [i]] if np.ndim(a) else a for a in every[1:]))
        drawn = after_entry(one, times.entry, lambda curves, _: curves.draw_times(rng).T)[0]
        later = np.searchsorted(-censoring.survival, -censoring.at(times.left) * rng.random(len(event)), "right")
        end = np.where(event, np.append(censoring.time, last_time(times))[later], times.left)
        copy = Times(times.entry, np.minimum(drawn, end), np.where(drawn <= end, drawn, np.inf))
        curves.append(kaplan_meier(copy, weights).at(when))
    return kaplan_meier(times, weights).at(when), np.stack(curves, 1)
