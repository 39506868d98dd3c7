"""Plots of the parameters' draws."""

from collections.abc import Mapping

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from .._arguments import suggest
from ..diagnostics import arviz_plot, to_container
from ..results import Names, Record, summary_of
from ._style import COLOURS, GREY, axes, plain


def _chosen(record: Record, names: Names) -> list[str]:
    if names is None:
        # ArviZ cannot draw the density of an element that is constant.
        varying = [
            name for name, draws in record.draws.items() if (draws.std((0, 1)) > 1e-12 * np.abs(draws[0, 0])).all()
        ]
        return [name for name in varying if name not in record.problem.incidental] or list(record.draws)
    for name in set(chosen := [names] if isinstance(names, str) else list(names)) - set(record.draws):
        raise ValueError(f"names has {name!r}, which is not in the posterior. {suggest(name, record.draws)}")
    return chosen


def plot_forest(record: Record, names: Names, prob: float, ax: Axes | None) -> Axes:
    """Means, with 50% and `prob` HPD intervals."""
    labels = record.problem.elements(_chosen(record, names))
    outer, inner = summary_of(record, prob).loc[labels], summary_of(record, 0.5).loc[labels]
    ax, places = axes(ax, height=1.0 + 0.32 * len(labels)), np.arange(len(labels))
    ax.axvline(0, color=GREY, linewidth=0.7, linestyle=":")
    ax.hlines(places, outer["hpd_low"], outer["hpd_high"], color=COLOURS[0], linewidth=1.2)
    ax.hlines(places, inner["hpd_low"], inner["hpd_high"], color=COLOURS[0], linewidth=3.5)
    ax.plot(outer["mean"], places, "o", color=COLOURS[0], markerfacecolor="white", markersize=5)
    ax.set_yticks(places, map(plain, labels))
    ax.set(ylim=(len(labels) - 0.4, -0.6), xlabel=f"Mean, with 50% and {prob:.0%} HPD intervals")
    return ax


def plot_by_arviz(kind: str, record: Record, names: Names, options: Mapping[str, object]) -> Figure:
    """One of ArviZ's plots, as a figure."""
    pyplot.close(pyplot.figure())  # start the backend now: what a notebook's sets inside the context would be undone
    with matplotlib.rc_context({"text.parse_math": False, "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS)}):
        figure = arviz_plot(kind, to_container(record.groups()), _chosen(record, names), options)
    for text in figure.findobj(Text):
        text.set_wrap(False)  # wrapping parses mathematics, whatever the setting
    return figure
