"""Plots of a coverage study."""

import math
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from ._style import COLOURS, GREY, axes, new_figure, plain


def plot_coverage(table: pd.DataFrame, count: int, ax: Axes | None) -> Axes:
    """Actual against nominal coverage, over the band that holds a calibrated curve 95 times in 100."""
    ax, levels = axes(ax, 5.2, 5.0), np.arange(1, 100) / 100
    low, high = np.array(stats.binom(count, levels).interval(0.95)) / count
    ax.fill_between(levels, low, high, color=GREY, alpha=0.18, linewidth=0, label="95% binomial band")
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.7)
    for name, colour in zip(table.index.unique("parameter"), cycle(COLOURS)):
        ax.plot(levels, table.loc[name, "coverage"], color=colour, linewidth=1.3, label=plain(name))
    ax.set(
        xlim=(0, 1),
        ylim=(0, 1),
        aspect=1,
        xlabel="Posterior percentile",
        ylabel="Share of replicates with the truth under it",
    )
    ax.legend(frameon=False, fontsize=9)
    return ax


def plot_ranks(counts: pd.DataFrame, tests: pd.Series) -> Figure:
    """A histogram for each parameter, over the range that holds a bin 99 times in 100."""
    columns, rows = min(len(tests), 3), math.ceil(len(tests) / 3)
    figure = new_figure(2.9 * columns, 2.2 * rows)
    for i, name in enumerate(counts):
        ax = axes(figure.add_subplot(rows, columns, i + 1))
        ax.axhspan(
            *stats.binom(counts[name].sum(), 1 / len(counts)).interval(0.99), color=GREY, alpha=0.18, linewidth=0
        )
        ax.bar(10 * counts.index, counts[name], 9.4, align="edge", color=COLOURS[0], alpha=0.8)
        ax.set_title(f"{plain(name)}, p = {tests[name]:.2g}", fontsize=10)
    figure.supxlabel("Rank of the truth among posterior draws", fontsize=10)
    return figure
