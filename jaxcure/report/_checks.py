"""Plots that hold any fit against its data."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from ._style import COLOURS, GREY, axes, plain


def plot_residuals(values: pd.Series, ax: Axes | None) -> Axes:
    ax, expected = axes(ax, 4.6), ndtri((np.arange(len(values)) + 0.5) / len(values))
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    ax.plot(expected, np.sort(values), "o", color=COLOURS[0], markersize=3, alpha=0.7, markeredgewidth=0)
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual")
    return ax


def plot_predictive_check(name: str, observed: float, values: np.ndarray, tail: float, ax: Axes | None) -> Axes:
    ax = axes(ax, height=3.4)
    whole = (values == np.round(values)).all() and np.ptp(values) < 60
    ax.hist(
        values,
        np.arange(values.min() - 0.5, values.max() + 1).tolist() if whole else 40,
        color=COLOURS[0],
        alpha=0.5,
        label="Replicated",
    )
    ax.axvline(observed, color="black", label=f"Observed (tail probability {tail:.2f})")
    ax.set(xlabel=plain(name), ylabel="Replicates", ylim=(0, ax.get_ylim()[1] * 1.25))
    ax.legend(loc="upper right", edgecolor="none", framealpha=0.9)
    return ax


def plot_rootogram(observed: np.ndarray, replicated: np.ndarray, ax: Axes | None) -> Axes:
    """The roots of the observed frequencies hang from those of the expected. The last bar is of all larger counts."""
    ax, counts, expected = axes(ax), np.arange(len(observed)), np.sqrt(replicated.mean(0))
    low, high = np.sqrt(np.quantile(replicated, [0.025, 0.975], axis=0))
    ax.bar(counts, np.sqrt(observed), bottom=expected - np.sqrt(observed), color=GREY, alpha=0.35, label="Observed")
    ax.plot(counts, expected, "o-", color=COLOURS[0], markersize=3, label="Expected")
    ax.vlines(
        counts, expected - high, expected - low, color=COLOURS[1], linewidth=1, label="Where 95% of replicates end"
    )
    ax.axhline(0, color="black", linewidth=0.7)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=f"Count (the last is {counts[-1]} or more)", ylabel="Square root of the frequency")
    ax.legend(frameon=False)
    return ax
