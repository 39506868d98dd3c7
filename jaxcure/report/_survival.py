"""Plots of a cure fit."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._plain import Plain
from ..data import Formula, SurvivalResponse, Times, level_label
from ..models import Predictors
from ..models.cure import (
    PREDICTIONS,
    at_risk,
    covariate_column,
    cure_fraction,
    discrete_covariates,
    groups_by,
    kaplan_meier,
    levels_of,
    likelihood_of,
    members,
    observed_times,
    replicated_curves,
    turnbull,
)
from ..results import Record
from ..runtime import random_stream
from ._style import COLOURS, axes, band, plain

_ROWS = 60  # that stand for a group


def time_axis(record: Record, ax: Axes) -> np.ndarray:
    """Label it, and return a grid that is finer early on, where curves bend most."""
    end = observed_times(record.problem)[0].last
    response = SurvivalResponse(Formula(record.description.formula, "formula", True))
    ax.set(xlim=(0, end), xlabel="Time" if response.interval else plain(response.first.text))
    return end * np.linspace(0, 1, 51) ** 1.5


def _legend(ax: Axes, by: str | None) -> None:
    if by is not None:
        ax.legend(title=plain(by), frameon=False, alignment="left")


def draw_observed(ax: Axes, times: Times, weights: np.ndarray, colour: str) -> None:
    """The model-free curve."""
    intervals = times.bracketed.any()
    if intervals and times.entry.any():
        return  # there is no simple model-free curve for both at once
    steps = (turnbull if intervals else kaplan_meier)(times, weights)
    when = np.concatenate([[0], steps.time, [times.last]])
    ax.step(when, steps.at(when), where="post", color=colour, linewidth=0.9)
    if not intervals and len(censored := times.left[np.isinf(times.right)]) <= 300:
        ax.plot(censored, steps.at(censored), "|", color=colour, markersize=4, markeredgewidth=0.6)


def plot_survival(
    record: Record, by: str | None, prob: float = 0.95, with_counts: bool = True, ax: Axes | None = None
) -> Axes:
    """Each group's averaged curve over its Kaplan-Meier or Turnbull estimate."""
    groups, relative = groups_by(record, by), likelihood_of(record.problem).background
    ax = axes(ax, height=4.2 + 0.2 * (len(groups) + 1) if with_counts else 4.2)
    grid, (times, weights) = time_axis(record, ax), observed_times(record.problem)
    ticks = np.array([tick for tick in ax.get_xticks() if 0 <= tick <= grid[-1]])
    below: Plain = {"textcoords": "offset points", "fontsize": 9, "annotation_clip": False}
    for i, ((name, rows), colour) in enumerate(zip(groups.items(), COLOURS, strict=False)):
        curve = PREDICTIONS["survival"](record, members(record, rows, _ROWS), grid, average=True, prob=prob)
        band(ax, grid, curve, colour, plain(name))
        own = Times(*(column[rows] for column in times))
        if not relative:  # the observed curve would count the background deaths too
            draw_observed(ax, own, weights[rows], colour)
        if with_counts:
            line = -56 - 13 * i
            ax.annotate(plain(name), (0, 0), (-20, line), "axes fraction", ha="right", color=colour, **below)
            for tick, count in zip(ticks, at_risk(own, weights[rows], ticks), strict=True):
                ax.annotate(
                    f"{count:,.0f}", (tick, 0), (0, line), ("data", "axes fraction"), ha="center", color=colour, **below
                )
    if with_counts:
        ax.annotate("At risk", (0, 0), (-20, -43), "axes fraction", ha="right", weight="bold", **below)
    ax.set(ylim=(0, 1.02), ylabel="Relative survival" if relative else "Survival")
    _legend(ax, by)
    return ax


def plot_hazard(record: Record, by: str | None, prob: float = 0.95, ax: Axes | None = None) -> Axes:
    """Each group's posterior median hazard."""
    grid = time_axis(record, ax := axes(ax))[1:]
    for (name, rows), colour in zip(groups_by(record, by).items(), COLOURS, strict=False):
        curve = PREDICTIONS["hazard"](record, members(record, rows, _ROWS), grid, average=True, prob=prob)
        band(ax, grid, curve, colour, plain(name), "median")
    ax.set(ylim=(0, None), ylabel="Excess hazard" if likelihood_of(record.problem).background else "Hazard")
    _legend(ax, by)
    return ax


def plot_cure_fraction(
    record: Record, covariate: str, by: str | None, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """A curve for a continuous covariate, with a rug of its values; points for a discrete one."""
    column, groups, ax = covariate_column(record, covariate, "covariate"), groups_by(record, by), axes(ax)
    discrete = (
        column.dtype == "category"
        or covariate in Predictors.of(record.problem).factors
        or covariate in discrete_covariates(record)
    )
    grid: Sequence[Hashable] | np.ndarray = (
        levels_of(column)
        if discrete
        else np.unique(
            np.quantile(column, np.linspace(0, 1, 15)).tolist() + np.linspace(column.min(), column.max(), 15).tolist()
        )
    )
    for i, ((name, rows), colour) in enumerate(zip(groups.items(), COLOURS, strict=False)):
        sample = members(record, rows, _ROWS)
        table = pd.concat(cure_fraction(record, sample.assign(**{covariate: x}), average=True, prob=prob) for x in grid)
        if discrete:
            places = np.arange(len(grid)) + 0.1 * (i - (len(groups) - 1) / 2)
            ax.vlines(places, table["hpd_low"], table["hpd_high"], color=colour)
            ax.plot(places, table["mean"], "o", color=colour, label=plain(name))
            ax.set(
                xticks=range(len(grid)), xticklabels=[plain(level_label(x)) for x in grid], xlim=(-0.5, len(grid) - 0.5)
            )
        else:
            band(ax, np.asarray(grid), table, colour, plain(name))
            ax.plot(rug := np.unique(column[rows]), np.full(len(rug), 0.015), "|", color=colour, alpha=0.5)
    ax.set(ylim=(0, 1), xlabel=plain(covariate), ylabel="Cure fraction")
    _legend(ax, by)
    return ax


def plot_predictive(record: Record, replicates: int = 50, seed: int = 0, ax: Axes | None = None) -> Axes:
    """The observed curve among replicated ones."""
    grid = np.linspace(0, observed_times(record.problem)[0].last, 300)
    observed, copies = replicated_curves(record, grid, replicates, random_stream(seed))
    time_axis(record, ax := axes(ax))
    ax.step(grid, copies, where="post", color=COLOURS[0], alpha=0.2, linewidth=0.7)
    ax.plot([], color=COLOURS[0], alpha=0.5, label="Replicated from the posterior")
    ax.step(grid, observed, where="post", color="black", linewidth=1.5, label="Observed")
    ax.set(ylim=(0, 1.02), ylabel="Kaplan–Meier survival")
    ax.legend(frameon=False)
    return ax
