"""The plots' common look."""

import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C8C8C")
DASHES = ("-", "--", ":", "-.")
GREY = "#666666"


def new_figure(width: float, height: float) -> Figure:
    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.2) -> Axes:
    if ax is None:
        ax = new_figure(width, height).add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: object) -> str:
    """A user's text. matplotlib would take $ for mathematics, and leave a label that starts with _ out of a legend."""
    text = str(text).replace("$", r"\$")
    return f"\u200b{text}" if text.startswith("_") else text


def band(ax: Axes, table: pd.DataFrame, colour: str, label: str | None = None, centre: str = "mean") -> None:
    """A curve against the column `x`, with its interval."""
    ax.fill_between(table["x"], table["hpd_low"], table["hpd_high"], color=colour, alpha=0.18, linewidth=0)
    ax.plot(table["x"], table[centre], color=colour, linewidth=1.8, label=label)
