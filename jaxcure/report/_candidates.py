"""Several cure models of the same data, side by side."""

import math
from collections.abc import Iterator
from typing import cast

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..data import Times, level_label
from ..diagnostics import hpd
from ..models.cure import (
    context_of,
    covariate_column,
    groups_by,
    levels_of,
    likelihood_of,
    member_places,
    observed_times,
    smoothed_hazard,
)
from ..results import Average, Record, presentation_of, record_of, thinned
from ._style import COLOURS, GREY, axes, band, plain
from ._survival import draw_observed, time_axis

_DRAWS, _ROWS = 400, 40  # that stand for a fit and for a group, in a plot
_TABLE_ROWS = 100
_HUES = 6  # the colours after these are black and grey
_RELATIVE = {"survival": "Relative survival", "hazard": "Excess hazard"}
_STYLES = ("-", "--", ":", "-.")


def leading_record(mixed: Average) -> Record:
    """That of the fit with the most covariates, which gives the rows to predict for."""
    records = [record_of(fit) for fit in mixed.fits.values()]
    if not all("survival" in presentation_of(fit).predictions for fit in mixed.fits.values()):
        raise ValueError("plots and reports of an average are for cure models")
    return max(records, key=lambda record: record.problem.table.frame.shape[1])


def _sample(mixed: Average, rows: np.ndarray | slice, most: int) -> pd.DataFrame:
    """With the columns of every fit."""
    lead = leading_record(mixed)
    frame = pd.concat([fit.data.reset_index(drop=True) for fit in mixed.fits.values()], axis=1)
    return frame.loc[member_places(lead, rows, most), ~frame.columns.duplicated()]


def causes(mixed: Average) -> dict[str, bool]:
    """The option that adds other deaths, if every fit has a life table."""
    return {"all_cause": all(context_of(record_of(fit).problem).background for fit in mixed.fits.values())}


def default_horizon(mixed: Average) -> float:
    """Three times the follow-up."""
    return float(f"{3 * observed_times(leading_record(mixed).problem)[0].last:.2g}")


def _panels(mixed: Average, by: str | None, what: str, grid: np.ndarray) -> Iterator[tuple[Axes, Times, np.ndarray]]:
    """Each group's axes with the models on them, and its data if they can be held against those."""
    lead = leading_record(mixed)
    groups, (times, weights), options = groups_by(lead, by), observed_times(lead.problem), causes(mixed)
    is_relative = likelihood_of(lead.problem).background and not options["all_cause"]
    columns, centre = min(len(groups), 3), "mean" if what == "survival" else "median"
    lines = math.ceil(len(groups) / columns)
    height = 3.6 * lines + 0.22 * math.ceil((len(mixed.fits) + 2) / 3)
    figure = pyplot.figure(figsize=(max(3.4 * columns, 7), height), layout="constrained")
    for place, (name, rows) in enumerate(groups.items(), 1):
        ax = axes(figure.add_subplot(lines, columns, place, sharey=next(iter(figure.axes), None)))
        sample = _sample(mixed, rows, _ROWS)
        time_axis(lead, ax)
        for i, (label, fit) in enumerate(mixed.fits.items()):
            curve = getattr(thinned(fit, _DRAWS), what)(sample, grid, average=True, **options)
            style = _STYLES[i // _HUES % len(_STYLES)]
            ax.plot(grid, curve[centre], style, color=COLOURS[i % _HUES], linewidth=1, label=plain(label))
        band(ax, grid, getattr(mixed, what)(sample, grid, average=True, **options), "black", "Average", centre)
        ax.set(xlim=(0, grid[-1]), title="" if by is None else plain(f"{by} = {name}"))
        if (place - 1) % columns == 0:
            ax.set_ylabel(_RELATIVE[what] if is_relative else what.capitalize())
        shown = np.zeros_like(rows) if is_relative else rows  # the data would count the other deaths too
        yield ax, Times(*(part[shown] for part in times)), weights[shown]


def _with_legend(ax: Axes) -> Figure:
    figure = cast(Figure, ax.figure)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, fontsize=9
    )
    return figure


def plot_candidates(mixed: Average, by: str | None, horizon: float | None) -> Figure:
    """Survival, extrapolated."""
    for ax, times, weights in _panels(
        mixed, by, "survival", (horizon or default_horizon(mixed)) * np.linspace(0, 1, 61) ** 2
    ):
        if len(weights):
            draw_observed(ax, times, weights, GREY)
            ax.plot([], color=GREY, linewidth=0.9, label="Observed")
            ax.axvline(times.last, color=GREY, linewidth=0.6, linestyle=":")
        ax.set_ylim(0, 1.02)
    return _with_legend(ax)


def plot_candidate_hazards(mixed: Average, by: str | None) -> Figure:
    """Within follow-up."""
    grid = observed_times(leading_record(mixed).problem)[0].last * np.linspace(0.1, 1, 40) ** 2
    for ax, times, weights in _panels(mixed, by, "hazard", grid):
        if len(weights):
            ax.plot(
                grid,
                smoothed_hazard(times, weights, grid),
                "o",
                color=GREY,
                markersize=3,
                label="Smoothed from the data",
            )
    ax.set_ylim(0, None)
    return _with_legend(ax)


def arms(mixed: Average, by: str | None) -> dict[str, pd.DataFrame]:
    """The sample, with everyone put in each level of `by` in turn."""
    lead, sample = leading_record(mixed), _sample(mixed, slice(None), _TABLE_ROWS)
    if by is None:
        return {"All": sample}
    levels = levels_of(covariate_column(lead, by, "by"))
    if len(levels) > len(COLOURS):
        raise ValueError(f"by={by!r} has {len(levels)} values, too many for arms")
    return {level_label(level): sample.assign(**{by: level}) for level in levels}


def by_arm(
    mixed: Average, by: str | None, what: str, *times: float, factor: float = 1, **options: object
) -> pd.DataFrame:
    """For each model and their average: the mean with its 95% interval in each arm, and the gains over the first.

    `factor` changes the unit.
    """
    samples, rows = arms(mixed, by), {}
    for name, source in {**{label: thinned(fit, 1000) for label, fit in mixed.fits.items()}, "Average": mixed}.items():
        draws = {
            arm: factor * getattr(source, what)(sample, *times, average=True, draws=True, **options).ravel()
            for arm, sample in samples.items()
        }
        first, *others = draws
        draws |= {f"{arm} less {first}": draws[arm] - draws[first] for arm in others}
        rows[name] = {arm: "{:.3g} ({:.3g} to {:.3g})".format(d.mean(), *hpd(d, 0.95)) for arm, d in draws.items()}
    return pd.DataFrame(rows).T
