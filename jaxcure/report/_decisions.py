"""Plots of a decision. Each strategy has one colour in all of them, by its place among the `strategies`."""

import math
import textwrap
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from .._numbers import readable
from ._style import COLOURS, DASHES, GREY, axes, band, new_figure, plain

_MOST_POINTS = 1000  # of a strategy, in the plane
_TITLE_CHARACTERS = 30
_MONEY = FuncFormatter(lambda value, _: readable(value, 6).replace("-", "−"))
_THRESHOLD = "Threshold, as a cost for one QALY"


def _looks(strategies: Sequence[Hashable]) -> dict[Hashable, tuple[str, str]]:
    """Each one's colour, and a style of line that changes once the colours run out."""
    return {
        name: (COLOURS[place % len(COLOURS)], DASHES[place // len(COLOURS) % len(DASHES)])
        for place, name in enumerate(strategies)
    }


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    lines = math.ceil(count / columns)
    figure = new_figure(max(3.1 * columns, 6.4), 3.1 * lines + 0.5)
    return figure, [axes(figure.add_subplot(lines, columns, place + 1)) for place in range(count)]


def _legend_below(figure: Figure) -> None:
    lines = {line.get_label(): line for ax in figure.axes for line in ax.get_legend_handles_labels()[0]}
    figure.legend(handles=list(lines.values()), loc="outside lower center", ncols=4, frameon=False)


def plot_plane(
    costs: pd.DataFrame,
    qalys: pd.DataFrame,
    strategies: Sequence[Hashable],
    reference: Hashable,
    threshold: float | None,
    ax: Axes | None,
) -> Axes:
    """The draws of each strategy's extra cost and QALYs over the reference, with their mean."""
    ax, looks, stride = axes(ax, height=4.8), _looks(strategies), math.ceil(len(costs) / _MOST_POINTS)
    ax.axhline(0, color="black", linewidth=0.7)
    ax.axvline(0, color="black", linewidth=0.7)
    for name in costs:
        colour, gain, extra = looks[name][0], qalys[name].to_numpy(), costs[name].to_numpy()
        ax.scatter(gain[::stride], extra[::stride], s=7, color=colour, alpha=0.3, linewidths=0)
        ax.plot(gain.mean(), extra.mean(), "o", color=colour, markeredgecolor="black", zorder=3, label=plain(name))
    if threshold is not None:
        ax.axline((0, 0), slope=threshold, color=GREY, linestyle="--", label=f"{readable(threshold, 6)} for a QALY")
    ax.set(xlabel=plain(f"QALYs gained over {reference}"), ylabel=plain(f"Extra cost over {reference}"))
    ax.yaxis.set_major_formatter(_MONEY)
    ax.legend(frameon=False)
    return ax


def plot_acceptability(shares: pd.DataFrame, best: pd.Series, ax: Axes | None) -> Axes:
    """Each strategy's chance of being best. Its line is thick where its mean net benefit is the highest."""
    ax = axes(ax)
    for name, (colour, style) in _looks(list(shares)).items():
        ax.plot(shares[name], style, color=colour, linewidth=1.3, label=plain(name))
        ax.plot(shares[name].where(best == name), color=colour, linewidth=6, alpha=0.3, solid_capstyle="butt")
    ax.plot([], color=GREY, linewidth=6, alpha=0.3, label="Highest mean net benefit")
    ax.set(ylim=(-0.02, 1.02), xlabel=_THRESHOLD, ylabel="Chance of the highest net benefit")
    ax.margins(x=0)
    ax.xaxis.set_major_formatter(_MONEY)
    ax.legend(frameon=False)
    return ax


def plot_evpi(values: pd.Series, ax: Axes | None) -> Axes:
    ax = axes(ax, height=3.4)
    ax.plot(values, color=COLOURS[0], linewidth=1.8)
    ax.set(ylim=(0, None), xlabel=_THRESHOLD, ylabel="EVPI, for each patient")
    ax.margins(x=0)
    ax.xaxis.set_major_formatter(_MONEY)
    ax.yaxis.set_major_formatter(_MONEY)
    return ax


def plot_strategies(occupancy: pd.DataFrame) -> Figure:
    """A panel for each state, with each strategy's chance of it and its band."""
    by_state, looks = occupancy.groupby("state", sort=False), _looks(occupancy["strategy"].unique().tolist())
    figure, panels = _panels(by_state.ngroups)
    for ax, (state, table) in zip(panels, by_state, strict=True):
        for name, own in table.groupby("strategy", sort=False):
            band(ax, own.rename(columns={"years": "x"}), looks[name][0], plain(name))
        ax.set(xlim=(0, table["years"].max()), ylim=(0, None), xlabel="Years")
        ax.set_title(plain(textwrap.fill(str(state), _TITLE_CHARACTERS)))
    panels[0].set_ylabel("Chance of the state")
    _legend_below(figure)
    return figure


def plot_changes(changes: pd.DataFrame, strategies: Sequence[Hashable]) -> Figure:
    """A panel for each amount that changes with time. Strategies that share it lie in one another's dashes."""
    by_amount, looks = changes.groupby(["amount", "state"], sort=False), _looks(strategies)
    figure, panels = _panels(by_amount.ngroups)
    for ax, ((amount, state), table) in zip(panels, by_amount, strict=True):
        for name, own in table.groupby("strategy", sort=False):
            edges, colour = np.append(own["from_year"], own["to_year"].max()), looks[name][0]
            style = DASHES[list(looks).index(name) % len(DASHES)]
            ax.stairs(own["high"], edges, baseline=own["low"], fill=True, color=colour, alpha=0.18, linewidth=0)
            ax.stairs(
                own["mean"], edges, baseline=None, color=colour, linestyle=style, linewidth=1.8, label=plain(name)
            )
        ax.set(xlim=(0, table["to_year"].max()), xlabel="Years")
        ax.set_title(plain(textwrap.fill(f"{amount.capitalize()} of {state}", _TITLE_CHARACTERS)))
        ax.axhline(0, color=GREY, linewidth=0.7)
        ax.yaxis.set_major_formatter(_MONEY)
    _legend_below(figure)
    return figure
