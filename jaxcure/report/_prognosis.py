"""Plots for a prognostic study: a covariate's effect, a forest of ratios, and calibration."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from .._numbers import readable
from .._plain import Plain
from ..data import level_label
from ._style import COLOURS, GREY, axes, band, plain

_POINTS_A_CHARACTER = 5.8  # of text at size 9, or a little more


def plot_effect(table: pd.DataFrame, values: np.ndarray, label: str, ax: Axes | None) -> Axes:
    """The table's settings end with the covariate, and each combination of the others is a curve. `values` is a rug."""
    ax, (*others, covariate) = axes(ax), table.columns[: table.columns.get_loc("mean")]
    ax.axhline(0, color=GREY, linewidth=0.7, linestyle=":")
    curves = table.groupby(others, sort=False) if others else [((), table)]
    for (levels, curve), colour in zip(curves, cycle(COLOURS)):
        name = ", ".join(f"{name} = {level_label(level)}" for name, level in zip(others, levels, strict=True))
        band(ax, curve.assign(x=curve[covariate]), colour, plain(name))
    ax.plot(values, np.full(len(values), 0.015), "|", color=GREY, alpha=0.4, transform=ax.get_xaxis_transform())
    ax.set(xlabel=plain(covariate), ylabel=label)
    if others:
        ax.legend(frameon=False)
    return ax


def _lines(table: pd.DataFrame) -> list[tuple[str, pd.Series | None]]:
    """The plot's lines, each a label and its row. If the kinds of ratio differ, each has a heading, with no row."""
    kinds = table["kind"].where(table["low"].notna()).bfill()  # a reference goes with the levels that follow it
    lines: list[tuple[str, pd.Series | None]] = []
    for kind, rows in table.groupby(kinds, sort=False):
        lines += [(str(kind).capitalize(), None)] if kinds.nunique() > 1 else []
        lines += [(f"{row['term']}: {row['level']}", row) for _, row in rows.iterrows()]
    return lines


def _with_interval(row: pd.Series) -> str:
    """Two decimals, or as many as it takes to tell the ends from each other and from 0."""
    decimals = int(np.clip(-np.floor(np.log10(min(row["high"] - row["low"], row["low"]) + 1e-6)), 2, 6))
    return "{:,.{n}f} ({:,.{n}f} to {:,.{n}f})".format(row["median"], row["low"], row["high"], n=decimals)


def plot_ratios(table: pd.DataFrame, prob: float, ax: Axes | None) -> Axes:
    """The ratios on a log scale, with the numbers of the table beside them."""
    lines = _lines(table)
    ax = axes(ax, 5.6 + max(len(text) for text, _ in lines) * _POINTS_A_CHARACTER / 72, 1.3 + 0.3 * len(lines))
    ax.axvline(1, color=GREY, linewidth=0.7, linestyle=":")
    cells = {-1: ("Events / n", f"Ratio ({prob * 100:g}% interval)")}
    for place, (_, row) in enumerate(lines):
        if row is not None:
            has_interval = pd.notna(row["low"])
            ax.hlines(place, row["low"], row["high"], color=COLOURS[0], linewidth=1.4)
            ax.plot(row["median"], place, "s", color=COLOURS[0], markerfacecolor=None if has_interval else "white")
            cells[place] = f"{row['events']:,} / {row['n']:,}", _with_interval(row) if has_interval else "reference"
    second = 22 + max(len(counts) for counts, _ in cells.values()) * _POINTS_A_CHARACTER
    for place, texts in cells.items():
        style: Plain = {
            "va": "center",
            "fontsize": 9,
            "weight": "bold" if place < 0 else "normal",
            "annotation_clip": False,
        }
        for text, offset in zip(texts, (10, second), strict=True):
            ax.annotate(text, (1, place), (offset, 0), ("axes fraction", "data"), "offset points", **style)
    ax.set(xscale="log", ylim=(len(lines) - 0.4, -1.4))
    ax.set_yticks(range(len(lines)), [plain(text) for text, _ in lines], fontsize=9)
    for label, (_, row) in zip(ax.get_yticklabels(), lines, strict=True):
        label.set_fontweight("bold" if row is None else "normal")
    span = np.divide(*ax.get_xlim()[::-1])
    steps = (1,) if span > 300 else (1, 2, 5) if span > 6 else (1, 1.5, 2, 3, 5, 7)
    ax.xaxis.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    kinds = table["kind"][table["low"].notna()].unique()
    ax.set_xlabel(f"{kinds[0].capitalize() if len(kinds) == 1 else 'Ratio'} (log scale)")
    return ax


def plot_calibration(groups: pd.DataFrame, ax: Axes | None) -> Axes:
    """For each time, the groups' observed risks against their expected ones."""
    ax = axes(ax, 4.8, 4.6)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    for (time, own), colour in zip(groups.groupby("time"), cycle(COLOURS)):
        ax.vlines(own["expected"], own["low"], own["high"], color=colour, linewidth=1, alpha=0.7)
        ax.plot(
            own["expected"], own["observed"], "o-", color=colour, markersize=4, label=f"By time {readable(time, 6)}"
        )
    top = min(1.05 * groups[["expected", "high"]].max(axis=None), 1.0)
    ax.set(xlim=(0, top), ylim=(0, top), xlabel="Expected risk", ylabel="Observed risk, with 95% interval")
    ax.legend(frameon=False, loc="upper left")
    return ax
