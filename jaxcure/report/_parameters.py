"""Plots of the parameters' draws."""

from collections.abc import Mapping

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from ..diagnostics import ArvizData, arviz_plot
from ._style import COLOURS, GREY, axes, plain


def plot_forest(outer: pd.DataFrame, inner: pd.DataFrame, prob: float, ax: Axes | None) -> Axes:
    """Means, with 50% and `prob` HPD intervals."""
    labels = outer.index
    ax, places = axes(ax, height=1.0 + 0.32 * len(labels)), np.arange(len(labels))
    ax.axvline(0, color=GREY, linewidth=0.7, linestyle=":")
    ax.hlines(places, outer["hpd_low"], outer["hpd_high"], color=COLOURS[0], linewidth=1.2)
    ax.hlines(places, inner["hpd_low"], inner["hpd_high"], color=COLOURS[0], linewidth=3.5)
    ax.plot(outer["mean"], places, "o", color=COLOURS[0], markerfacecolor="white", markersize=5)
    ax.set_yticks(places, map(plain, labels))
    ax.set(ylim=(len(labels) - 0.4, -0.6), xlabel=f"Mean, with 50% and {prob:.0%} HPD intervals")
    return ax


def plot_by_arviz(kind: str, idata: ArvizData, names: list[str], options: Mapping[str, object]) -> Figure:
    pyplot.close(pyplot.figure())  # start the backend now: what a notebook's sets inside the context would be undone
    with matplotlib.rc_context({"text.parse_math": False, "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS)}):
        figure = arviz_plot(kind, idata, names, options)
    for text in figure.findobj(Text):
        text.set_wrap(False)  # wrapping parses mathematics, whatever the setting
    return figure
