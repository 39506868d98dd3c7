"""Plots of survival curves, hazards, cure fractions and states."""

import math
import textwrap
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._plain import Plain
from ..data import Times, at_risk, kaplan_meier, smoothed_hazard, turnbull
from ..results import Chart
from ._style import COLOURS, DASHES, GREY, axes, band, new_figure, plain

_HUES = 6  # the colours after these are black and grey
_TITLE_CHARACTERS = 32
_OF_COUNTS = "#882255"


def _labelled(ax: Axes, chart: Chart) -> Axes:
    ax.set(xlabel=plain(chart.x_label), ylabel=chart.y_label)
    if chart.by is not None:
        ax.legend(title=plain(f"Subgroups by {chart.by}" if chart.by else "Subgroups"), frameon=False, alignment="left")
    return ax


def _title(ax: Axes, chart: Chart, group: str) -> None:
    if chart.by is not None:
        title = f"{chart.by} = {group}" if chart.by else group
        ax.set_title(textwrap.fill(plain(f"Subgroup {title}" if chart.are_subgroups else title), _TITLE_CHARACTERS))


def _draw_observed(ax: Axes, times: Times, weights: np.ndarray, colour: str) -> None:
    intervals = times.bracketed.any()
    if intervals and times.entry.any():
        return  # there is no simple model-free curve for both at once
    steps = (turnbull if intervals else kaplan_meier)(times, weights)
    when = np.concatenate([[0], steps.time, [times.last]])
    ax.step(when, steps.at(when), where="post", color=colour, linewidth=0.9)
    if not intervals and len(censored := times.left[np.isinf(times.right)]) <= 300:
        ax.plot(censored, steps.at(censored), "|", color=colour, markersize=4, markeredgewidth=0.6)


def plot_survival(chart: Chart, with_counts: bool, ax: Axes | None) -> Axes:
    ax = axes(ax, height=4.2 + 0.2 * (len(chart.groups) + 1) if with_counts else 4.2)
    end = max(group.tables[""]["x"].max() for group in chart.groups.values())
    ax.set(xlim=(0, end), ylim=(0, 1.02))
    ticks = np.array([tick for tick in ax.get_xticks() if 0 <= tick <= end])
    below: Plain = {"textcoords": "offset points", "fontsize": 9, "annotation_clip": False}
    for i, ((name, group), colour) in enumerate(zip(chart.groups.items(), COLOURS, strict=False)):
        band(ax, group.tables[""], colour, plain(name))
        if chart.shows_data:
            _draw_observed(ax, group.times, group.weights, colour)
        if with_counts:
            line = -56 - 13 * i
            ax.annotate(plain(name), (0, 0), (-20, line), "axes fraction", ha="right", color=colour, **below)
            for tick, count in zip(ticks, at_risk(*group.followed or (group.times, group.weights), ticks), strict=True):
                ax.annotate(
                    f"{count:,.0f}", (tick, 0), (0, line), ("data", "axes fraction"), ha="center", color=colour, **below
                )
    if with_counts:
        ax.annotate("At risk", (0, 0), (-20, -43), "axes fraction", ha="right", weight="bold", **below)
    return _labelled(ax, chart)


def plot_hazard(chart: Chart, ax: Axes | None) -> Axes:
    ax = axes(ax)
    for (name, group), colour in zip(chart.groups.items(), COLOURS, strict=False):
        band(ax, group.tables[""], colour, plain(name), "median")
    ax.set(xlim=(0, group.tables[""]["x"].max()), ylim=(0, None))
    return _labelled(ax, chart)


def plot_cure_fraction(chart: Chart, ax: Axes | None) -> Axes:
    """A curve for a continuous covariate, with a rug of its values; points for a discrete one."""
    ax = axes(ax)
    for i, ((name, group), colour) in enumerate(zip(chart.groups.items(), COLOURS, strict=False)):
        table = group.tables[""]
        if group.rug is None:
            indices = np.arange(len(table)) + 0.1 * (i - (len(chart.groups) - 1) / 2)
            ax.vlines(indices, table["hpd_low"], table["hpd_high"], color=colour)
            ax.plot(indices, table["mean"], "o", color=colour, label=plain(name))
            ax.set(xticks=range(len(table)), xticklabels=list(map(plain, table["x"])), xlim=(-0.5, len(table) - 0.5))
        else:
            band(ax, table, colour, plain(name))
            ax.plot(group.rug, np.full(len(group.rug), 0.015), "|", color=colour, alpha=0.5)
    ax.set_ylim(0, 1)
    return _labelled(ax, chart)


def plot_predictive(when: np.ndarray, observed: np.ndarray, copies: np.ndarray, label: str, ax: Axes | None) -> Axes:
    ax = axes(ax)
    ax.step(when, copies, where="post", color=COLOURS[0], alpha=0.2, linewidth=0.7)
    ax.plot([], color=COLOURS[0], alpha=0.5, label="Replicated from the posterior")
    ax.step(when, observed, where="post", color="black", linewidth=1.5, label="Observed")
    ax.set(xlim=(0, when[-1]), ylim=(0, 1.02), xlabel=plain(label), ylabel="Kaplan–Meier survival")
    ax.legend(frameon=False)
    return ax


def _draw_counts(ax: Axes, counts: pd.DataFrame, curve: pd.DataFrame) -> None:
    """A count is of those who reached its start, so it is drawn from the curve's own height there."""
    height, stop = np.interp(counts["start"], curve["x"], curve["mean"]), counts["stop"]
    style: Plain = {"color": _OF_COUNTS, "linewidth": 1.2, "clip_on": False, "zorder": 3}
    ax.plot([counts["start"], stop], [height, height * counts["share"]], "--", **style)
    ax.vlines(stop, height * counts["low"], height * counts["high"], **style)
    ax.plot(stop, height * counts["share"], "D", markersize=4, label="Outside counts", **style)


def plot_candidates(chart: Chart) -> Figure:
    """A panel for each group, with every model's curve, their average with its band, and the data."""
    is_hazard, columns = chart.y_label.lower().endswith("hazard"), min(len(chart.groups), 3)
    lines, centre = math.ceil(len(chart.groups) / columns), "median" if is_hazard else "mean"
    legend_lines = math.ceil((len(next(iter(chart.groups.values())).tables) + 2) / 3)
    figure = new_figure(max(3.4 * columns, 7), 3.6 * lines + 0.22 * legend_lines)
    for place, (name, (tables, times, weights, *_, counts, _)) in enumerate(chart.groups.items()):
        ax = axes(figure.add_subplot(lines, columns, place + 1, sharey=next(iter(figure.axes), None)))
        *models, (label, average) = tables.items()
        for i, (model, table) in enumerate(models):
            style = DASHES[i // _HUES % len(DASHES)]
            ax.plot(table["x"], table[centre], style, color=COLOURS[i % _HUES], linewidth=1, label=plain(model))
        band(ax, average, "black", label, centre)
        if counts is not None:
            _draw_counts(ax, counts, average)
        grid = average["x"].to_numpy()
        ax.set(
            xlim=(0, grid[-1]),
            xlabel=plain(chart.x_label),
            ylabel="" if place % columns else chart.y_label,
        )
        _title(ax, chart, name)
        if chart.shows_data and is_hazard:
            ax.plot(grid, smoothed_hazard(times, weights, grid), "o", color=GREY, ms=3, label="Smoothed from the data")
        elif chart.shows_data and len(weights):
            _draw_observed(ax, times, weights, GREY)
            ax.plot([], color=GREY, linewidth=0.9, label="Observed")
            ax.axvline(times.last, color=GREY, linewidth=0.6, linestyle=":")
    ax.set_ylim(0, None if is_hazard else 1.02)
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def plot_states(chart: Chart, estimate: str) -> Figure:
    """A panel for each group, with every state's chance and its band, over the steps of the data's own `estimate`."""
    columns = min(len(chart.groups), 3)
    lines = math.ceil(len(chart.groups) / columns)
    figure = new_figure(max(3.4 * columns, 6.4), 3.6 * lines + 0.4)
    for place, (name, group) in enumerate(chart.groups.items()):
        ax = axes(figure.add_subplot(lines, columns, place + 1, sharey=next(iter(figure.axes), None)))
        for (state, table), colour in zip(group.tables.items(), cycle(COLOURS)):
            band(ax, table, colour, plain(state))
            if group.steps is not None:
                ax.step(group.steps.index, group.steps[state], where="post", color=colour, linewidth=0.9)
        if group.steps is not None:
            ax.plot([], color=GREY, linewidth=0.9, label=estimate)
        ax.set(xlim=(0, table["x"].max()), ylim=(0, 1.02), xlabel=plain(chart.x_label))
        ax.set_ylabel("" if place % columns else chart.y_label)
        _title(ax, chart, name)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure
