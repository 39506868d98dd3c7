"""Plots that hold any fit against its data."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from ._style import COLOURS, GREY, axes, plain


def residuals(values: Any, ax: Any) -> Any:
    """A normal quantile plot."""
    ax, expected = axes(ax, 4.6), ndtri((np.arange(len(values)) + 0.5) / len(values))
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    ax.plot(expected, np.sort(values), "o", color=COLOURS[0], markersize=3, alpha=0.7, markeredgewidth=0)
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual")
    return ax


def predictive_check(check: Any, ax: Any) -> Any:
    """A statistic's replicates, with its observed value."""
    ax, values = axes(ax, height=3.4), check.replicated
    whole = (values == np.round(values)).all() and np.ptp(values) < 60
    ax.hist(
        values,
        np.arange(values.min() - 0.5, values.max() + 1) if whole else 40,
        color=COLOURS[0],
        alpha=0.5,
        label="Replicated",
    )
    ax.axvline(check.observed, color="black", label=f"Observed (tail probability {check.tail_probability:.2f})")
    ax.set(xlabel=plain(check.name), ylabel="Replicates", ylim=(0, ax.get_ylim()[1] * 1.25))
    ax.legend(loc="upper right", edgecolor="none", framealpha=0.9)
    return ax
