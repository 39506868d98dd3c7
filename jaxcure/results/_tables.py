"""Tables of posterior draws."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from ..data import Times
from ..diagnostics import shortest_interval
from ..runtime import random_stream
from ._record import Record

# A frame, or with `draws=True` an array. A union would make every typed caller ask which.
Prediction: TypeAlias = Any
INTERVAL_COLUMNS = ["mean", "sd", "median", "hpd_low", "hpd_high"]


class Group(NamedTuple):
    """What a plot shows of one group of subjects. A table has the column `x` and the `INTERVAL_COLUMNS`."""

    tables: dict[str, pd.DataFrame]  # by model. The last is drawn with its band.
    times: Times
    weights: np.ndarray
    rug: np.ndarray | None = None  # the group's values of a continuous x
    steps: pd.DataFrame | None = None  # the data's own estimate for each table, by x
    counts: pd.DataFrame | None = (
        None  # outside ones: the `share` who last from `start` to `stop`, with `low` and `high`
    )
    followed: tuple[Times, np.ndarray] | None = None  # for numbers at risk, if `times` go on after competing events


class Chart(NamedTuple):
    """All that a plot of curves needs."""

    groups: dict[str, Group]
    by: str | None  # the column that makes the groups
    x_label: str
    y_label: str
    shows_data: bool = True  # false where the data would count other deaths that the curves leave out
    are_subgroups: bool = True  # whether each group's curve is that of its own rows, as they are


def intervals(draws: np.ndarray, prob: float) -> np.ndarray:
    """The `INTERVAL_COLUMNS` along a new last axis, for draws on the last axis. All are NaN where a draw is."""
    ordered, count = np.sort(draws), draws.shape[-1]
    with np.errstate(invalid="ignore", over="ignore"):
        median = ordered[..., [(count - 1) // 2, count // 2]].mean(-1)
        table = np.stack(
            [draws.mean(-1), draws.std(-1, ddof=1 if count > 1 else 0), median, *shortest_interval(ordered, prob)], -1
        )
    return np.where(np.isnan(ordered[..., -1:]), np.nan, table)


def beside(settings: pd.DataFrame, results: Mapping[str, np.ndarray | str]) -> pd.DataFrame:
    """Results to the right of the covariates that they are for. A covariate gives way if the names clash."""
    return settings.rename(columns=lambda name: f"{name}_" if name in results else name).assign(**results)


def rank_residuals(record: Record, blocks: Iterable[np.ndarray], observed: np.ndarray, seed: int) -> pd.Series:
    """Each row's rank among its replicates, which come in blocks of shape (row, draw), on the normal scale.

    Ties are broken at random.
    """
    y, ranks = observed[:, None], []
    for block in blocks:
        own, y = y[: len(block)], y[len(block) :]
        ranks.append([(block < own).sum(1), (block == own).sum(1) + 1])
    below, ties = np.concatenate(ranks, 1)
    shares = (below + ties * random_stream(seed, purpose=1).random(len(ties))) / (record.draw_count + 1)
    return pd.Series(special.ndtri(shares), record.problem.table.frame.index, name="quantile")
