"""Plots of a cure fit."""

from typing import Any

import numpy as np
import pandas as pd

from ..data._design import label
from ..data._survival import Times
from ..models.cure import _checks, _nonparametric
from ..sampling._sample import random_stream
from . import _populations
from ._style import COLOURS, axes, band, plain

_ROWS = 60


def _time_axis(fit: Any, ax: Any) -> np.ndarray:
    """Label it, and return a grid that is finer early on, where curves bend most."""
    end, response = _checks.last_time(_checks.observed_times(fit)[0]), fit.model._response
    ax.set(xlim=(0, end), xlabel="Time" if response.interval else plain(response.first.text))
    return end * np.linspace(0, 1, 51) ** 1.5


def _legend(ax: Any, by: str | None) -> None:
    if by is not None:
        ax.legend(title=plain(by), frameon=False, alignment="left")


def _observed(ax: Any, times: Times, weights: np.ndarray, colour: str) -> None:
    intervals = (np.isfinite(times.right) & (times.left < times.right)).any()
    if intervals and times.entry.any():
        return  # there is no simple model-free curve for both at once
    steps = (_nonparametric.turnbull if intervals else _nonparametric.kaplan_meier)(times, weights)
    when = np.concatenate([[0], steps.time, [_checks.last_time(times)]])
    ax.step(when, steps.at(when), where="post", color=colour, linewidth=0.9)
    if not intervals and len(censored := times.left[np.isinf(times.right)]) <= 300:
        ax.plot(censored, steps.at(censored), "|", color=colour, markersize=4, markeredgewidth=0.6)


def survival(fit: Any, by: str | None, prob: float, at_risk: bool, ax: Any) -> Any:
    """Each group's averaged curve over its Kaplan-Meier or Turnbull estimate."""
    groups, relative = _populations.groups(fit, by), fit._problem.likelihood.background
    ax = axes(ax, height=4.2 + at_risk * 0.2 * (len(groups) + 1))
    grid, (times, weights) = _time_axis(fit, ax), _checks.observed_times(fit)
    ticks = np.array([tick for tick in ax.get_xticks() if 0 <= tick <= grid[-1]])
    below = {"textcoords": "offset points", "fontsize": 9, "annotation_clip": False}
    for i, ((name, rows), colour) in enumerate(zip(groups.items(), COLOURS, strict=False)):
        curve = fit.survival(_populations.members(fit, rows, _ROWS), grid, average=True, prob=prob)
        band(ax, grid, curve, colour, plain(name))
        own = Times(*(column[rows] for column in times))
        if not relative:  # the observed curve would count the background deaths too
            _observed(ax, own, weights[rows], colour)
        if at_risk:
            line = -56 - 13 * i
            ax.annotate(plain(name), (0, 0), (-20, line), "axes fraction", ha="right", color=colour, **below)
            for tick, count in zip(ticks, _nonparametric.at_risk(own, weights[rows], ticks), strict=True):
                ax.annotate(
                    f"{count:,.0f}", (tick, 0), (0, line), ("data", "axes fraction"), ha="center", color=colour, **below
                )
    if at_risk:
        ax.annotate("At risk", (0, 0), (-20, -43), "axes fraction", ha="right", weight="bold", **below)
    ax.set(ylim=(0, 1.02), ylabel="Relative survival" if relative else "Survival")
    _legend(ax, by)
    return ax


def hazard(fit: Any, by: str | None, prob: float, ax: Any) -> Any:
    """Each group's posterior median hazard."""
    grid = _time_axis(fit, ax := axes(ax))[1:]
    for (name, rows), colour in zip(_populations.groups(fit, by).items(), COLOURS, strict=False):
        curve = fit.hazard(_populations.members(fit, rows, _ROWS), grid, average=True, prob=prob)
        band(ax, grid, curve, colour, plain(name), "median")
    ax.set(ylim=(0, None), ylabel="Excess hazard" if fit._problem.likelihood.background else "Hazard")
    _legend(ax, by)
    return ax


def cure_fraction(fit: Any, covariate: str, by: str | None, prob: float, ax: Any) -> Any:
    """A curve for a continuous covariate, with a rug of its values; points for a discrete one."""
    column, groups, ax = _populations.covariate(fit, covariate, "covariate"), _populations.groups(fit, by), axes(ax)
    discrete = column.dtype == "category" or covariate in fit.model._factors or column.nunique() <= 5
    grid: Any = (
        _populations.levels(column)
        if discrete
        else np.unique(
            np.quantile(column, np.linspace(0, 1, 15)).tolist() + np.linspace(column.min(), column.max(), 15).tolist()
        )
    )
    for i, ((name, rows), colour) in enumerate(zip(groups.items(), COLOURS, strict=False)):
        sample = _populations.members(fit, rows, _ROWS)
        table = pd.concat(fit.cure_fraction(sample.assign(**{covariate: x}), average=True, prob=prob) for x in grid)
        if discrete:
            places = np.arange(len(grid)) + 0.1 * (i - (len(groups) - 1) / 2)
            ax.vlines(places, table["hpd_low"], table["hpd_high"], color=colour)
            ax.plot(places, table["mean"], "o", color=colour, label=plain(name))
            ax.set(xticks=range(len(grid)), xticklabels=[plain(label(x)) for x in grid], xlim=(-0.5, len(grid) - 0.5))
        else:
            band(ax, grid, table, colour, plain(name))
            ax.plot(rug := np.unique(column[rows]), np.full(len(rug), 0.015), "|", color=colour, alpha=0.5)
    ax.set(ylim=(0, 1), xlabel=plain(covariate), ylabel="Cure fraction")
    _legend(ax, by)
    return ax


def predictive(fit: Any, replicates: int, seed: int, ax: Any) -> Any:
    """The observed curve among replicated ones."""
    grid = np.linspace(0, _checks.last_time(_checks.observed_times(fit)[0]), 300)
    observed, copies = _checks.replicated_curves(fit, grid, replicates, random_stream(seed))
    _time_axis(fit, ax := axes(ax))
    ax.step(grid, copies, where="post", color=COLOURS[0], alpha=0.2, linewidth=0.7)
    ax.plot([], color=COLOURS[0], alpha=0.5, label="Replicated from the posterior")
    ax.step(grid, observed, where="post", color="black", linewidth=1.5, label="Observed")
    ax.set(ylim=(0, 1.02), ylabel="Kaplan–Meier survival")
    ax.legend(frameon=False)
    return ax
