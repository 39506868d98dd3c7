"""What a plot of outside counts shows: for each kind of people that they count, the curves and the counts."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from ...data import Survivors, level_label
from ...models.cure import external_ratios, last_time, observed_spells
from ...results import INTERVAL_COLUMNS, Chart, Group, Prediction, Record, intervals
from .. import PREDICTIONS, discrete_covariates
from ._charts import curve_label, time_label

_MOST_PANELS, _POINTS = 6, 61
AT_THEIR_RATIO = "At the counts' own hazard ratio"


def _shares(counts: pd.DataFrame) -> pd.DataFrame:
    """Each row's share of survivors, with Jeffreys' 95% interval."""
    n, r = counts["n"], counts["r"]
    low, high = (special.betaincinv(r + 0.5, n - r + 0.5, q) for q in (0.025, 0.975))
    return counts[["start", "stop"]].assign(share=r / n, low=low, high=high)


def _like_subjects(record: Record, people: pd.DataFrame) -> np.ndarray:
    """The trial's subjects with these very values. With a continuous covariate or a life table, there are none."""
    frame = record.problem.table.frame
    if record.problem.table.episodes or not set(people) <= set(discrete_covariates(record)):
        return np.zeros(0, int)
    return np.flatnonzero((frame[list(people)].to_numpy(object) == people.to_numpy(object)).all(1))


def outside_survival(
    record: Record, people: pd.DataFrame, times: np.ndarray, *, average: bool, draws: bool = False
) -> Prediction:
    """Survival at the outside rows' hazard ratio. That leaves a life table's hazard as it is."""
    survival = partial(PREDICTIONS["survival"], record, people, times, average=average, draws=True)
    ratios = record.by_chain(external_ratios(record))[..., None, None]
    relative = survival(all_cause=False)
    of_table = np.divide(survival(), relative, out=np.zeros_like(relative), where=relative > 0)
    found = relative**ratios * of_table
    if draws:
        return found
    return pd.DataFrame(intervals(found.reshape(-1, len(times)).T, 0.95), columns=INTERVAL_COLUMNS).assign(time=times)


def outside_chart(lead: Record, frame: pd.DataFrame, survivals: Mapping[str, Callable[..., Prediction]]) -> Chart:
    """`frame` has the counts with their covariates. The panels are for the kinds of people of whom most are counted.

    The counts are drawn from the last of the `survivals`.
    """
    columns = [name for name in frame if name not in Survivors._fields]
    kinds = [part for _, part in frame.groupby(columns, observed=True)] if columns else [frame]
    kinds.sort(key=lambda part: -part["n"].sum())
    end, groups = max(frame["stop"].max(), last_time(lead.problem)), {}
    for counts in kinds[:_MOST_PANELS]:
        people, grid = counts[columns][:1], np.union1d(end * np.linspace(0, 1, _POINTS) ** 2, counts["start"])
        tables = {
            name: survival(people, grid, average=True).rename(columns={"time": "x"})
            for name, survival in survivals.items()
        }
        label = ", ".join(f"{name} = {level_label(people[name].tolist()[0])}" for name in columns)
        spells = observed_spells(lead.problem, _like_subjects(lead, people))
        groups[label] = Group(tables, *spells, counts=_shares(counts))
    y_label = curve_label(lead, "survival", None)
    return Chart(groups, "" if columns else None, time_label(lead), y_label, are_subgroups=False)


def outside_caption(chart: Chart) -> str:
    most = f" The panels are for at most {_MOST_PANELS} kinds of people." if len(chart.groups) == _MOST_PANELS else ""
    return (
        "Outside counts. Each dashed line leaves the black curve at its row's start and falls by the row's own share, "
        f"to a point with its 95% interval.{most}"
    )
