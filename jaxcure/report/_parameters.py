"""Plots of the parameters' draws."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot

from .._arguments import suggest
from ..sampling import _arviz
from ._style import COLOURS, GREY, axes, plain


def _chosen(fit: Any, names: str | list[str] | None) -> list[str]:
    if names is None:
        return [name for name in fit._draws if not name.startswith("u_")] or list(fit._draws)
    for name in set(chosen := [names] if isinstance(names, str) else list(names)) - set(fit._draws):
        raise ValueError(f"names has {name!r}, which is not in the posterior. {suggest(name, fit._draws)}")
    return chosen


def forest(fit: Any, names: str | list[str] | None, prob: float, ax: Any) -> Any:
    """Means, with 50% and `prob` HPD intervals."""
    labels = fit._problem.elements(_chosen(fit, names))
    outer, inner = fit.summary(prob).loc[labels], fit.summary(0.5).loc[labels]
    ax, places = axes(ax, height=1.0 + 0.32 * len(labels)), np.arange(len(labels))
    ax.axvline(0, color=GREY, linewidth=0.7, linestyle=":")
    ax.hlines(places, outer["hpd_low"], outer["hpd_high"], color=COLOURS[0], linewidth=1.2)
    ax.hlines(places, inner["hpd_low"], inner["hpd_high"], color=COLOURS[0], linewidth=3.5)
    ax.plot(outer["mean"], places, "o", color=COLOURS[0], markerfacecolor="white", markersize=5)
    ax.set_yticks(places, map(plain, labels))
    ax.set(ylim=(len(labels) - 0.4, -0.6), xlabel=f"Mean, with 50% and {prob:.0%} HPD intervals")
    return ax


def by_arviz(kind: str, fit: Any, names: str | list[str] | None, options: dict[str, Any]) -> Any:
    """One of ArviZ's plots, as a figure."""
    pyplot.close(pyplot.figure())  # start the backend now: what a notebook's sets inside the context would be undone
    with matplotlib.rc_context({"text.parse_math": False, "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS)}):
        return _arviz.plot(kind, fit.idata, _chosen(fit, names), **options)
