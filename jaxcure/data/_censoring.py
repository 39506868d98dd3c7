"""When those who had a competing event would have been censored.

They can never have the event itself, so its cumulative incidence counts them as cured. But they must not be followed
for longer than the others who are cured, or the share of the cured would come out too high. So they stay at risk until
their follow-up would have ended. That time C is unknown, and their log-likelihood is the mean over its law:

    E[log S(C) | C >= the time of the competing event].

These are the weights of Fine and Gray (1999). The law of C is Kaplan and Meier's, with censoring as the event. Where
censoring differs between groups of rows, as it does by year of diagnosis, each group has its own law.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ._nonparametric import Steps, kaplan_meier
from ._survival import Times

_FEWEST_IN_A_GROUP = 30
_CLEAR = 3.5  # standard errors, by which two groups' censoring must differ
_FEWEST_NODES, _MOST_NODES = 4, 64
_GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples spread evenly over the unit interval


def _censoring_curve(time: np.ndarray, is_censored: np.ndarray, weights: np.ndarray) -> Steps:
    """P(C > t). At one time, events come before censoring."""
    left = np.where(is_censored, time, np.nextafter(time, 0))
    return kaplan_meier(Times(np.zeros(len(time)), left, np.where(is_censored, time, np.inf)), weights)


def _splits(covariates: pd.DataFrame) -> Iterator[np.ndarray]:
    """The ways to split the rows in two: at one of a factor's levels, or at a quartile of a number."""
    for name in sorted(covariates):
        column = covariates[name]
        if column.dtype == "category":
            counts = column.value_counts(sort=False)
            yield from ((column == level).to_numpy() for level in counts.index[counts >= _FEWEST_IN_A_GROUP])
        else:
            yield from ((column <= cut).to_numpy() for cut in column.quantile([0.5, 0.25, 0.75], "lower").unique())


def censoring_groups(
    time: np.ndarray, is_censored: np.ndarray, weights: np.ndarray, covariates: pd.DataFrame
) -> list[np.ndarray]:
    """The indices of the rows in each group. A group is split while a log-rank test of its censoring is clear."""
    found, waiting = [], [np.flatnonzero(weights > 0)]
    while waiting:
        rows = waiting.pop()
        curve = _censoring_curve(time[rows], is_censored[rows], weights[rows])
        hazards = 1 - curve.survival / np.append(1, curve.survival)[:-1]
        steps_faced = np.where(
            is_censored[rows], np.searchsorted(curve.time, time[rows], "right"), np.searchsorted(curve.time, time[rows])
        )
        residuals = weights[rows] * (is_censored[rows] - np.append(0, np.cumsum(hazards))[steps_faced])
        best, largest = None, _CLEAR
        for side in _splits(covariates.iloc[rows]):
            terms = residuals * (side - side.mean())
            if min(side.sum(), (~side).sum()) >= _FEWEST_IN_A_GROUP and np.abs(terms).max() > 1e-9:
                z = abs(terms.sum()) / np.linalg.norm(terms)
                best, largest = (side, z) if z > largest + 1e-9 else (best, largest)
        if best is None:
            found.append(rows)
        else:
            waiting += [rows[best], rows[~best]]
    return found


def ends_of_follow_up(
    times: Times, is_competing: np.ndarray, weights: np.ndarray, covariates: pd.DataFrame
) -> tuple[np.ndarray, int]:
    """Equally likely values of C, of shape (node, row), and the number of groups. Other rows keep their own time.

    A row's nodes are evenly spaced quantiles. They begin at another share in each row, so that their errors cancel, and
    so that the first nodes alone are like a sample. Nobody is followed past the last time in their group.
    """
    time, is_censored = times.left, ~times.exact & ~is_competing
    people = max(weights[is_competing].mean(), 1) if is_competing.any() else 1  # a row that stands for many needs more
    count = int(min(_FEWEST_NODES * 2 ** np.ceil(np.log2(people) / 2 - 0.25), _MOST_NODES))
    ends, groups = np.tile(time, (count, 1)), censoring_groups(time, is_censored, weights, covariates)
    ranks = [pd.factorize(covariates[name], sort=True)[0] for name in sorted(covariates)]
    for rows in groups:
        curve, own = _censoring_curve(time[rows], is_censored[rows], weights[rows]), rows[is_competing[rows]]
        own = own[np.lexsort([key[own] for key in (weights, *ranks, time)])]  # whatever the order of the data
        shares = ((np.arange(len(own)) + 0.5) * _GOLDEN + np.arange(count)[:, None] / count) % 1
        reached = curve.at(np.nextafter(time[own], -1))
        ends[:, own] = np.append(curve.time, time[rows].max())[np.searchsorted(-curve.survival, -reached * shares)]
    return ends, len(groups)
