"""Which row of overall survival is the same patient as each row of progression-free survival."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data import Times
from ...models import Predictors
from ...models.cure import observed_times
from ...posterior import Problem
from ...results import Patients
from ...runtime import random_stream

OTHER_PATIENTS = "The two fits seem to have other patients, so their draws are taken as independent."
_SLIPS = 0.2  # rows whose progression comes last, as a share of those that a random order would have
_SORTED = 0.05  # of the steps from row to row, that go against the rest
_SHARED = 0.8  # of the patients of the larger fit
# Of matched deaths. Curves do not show how many die without progressing. With none, the time in "progressed" would
# vary too little between patients, and with all, the time alive would depend too little on progression.
_AT_PROGRESSION = 1 / 3


class SamePatients(NamedTuple):
    """The patients in each of the two fits, in one order, and how they were found."""

    patients: tuple[Patients, Patients] | None
    reading: str


def _covariate_groups(free: Problem, overall: Problem) -> list[np.ndarray]:
    """For each fit's rows, a number that is the same where all the covariates that both fits have are."""
    names = [name for name in Predictors.of(free).covariates if name in Predictors.of(overall).covariates]
    names = [name for name in names if name not in {*free.table.imputed, *overall.table.imputed}]  # each drew its own
    both = pd.concat([problem.table.frame[names].astype(object) for problem in (free, overall)])
    codes = both.groupby(names, sort=False).ngroup().to_numpy() if names else np.zeros(len(both), int)
    return np.split(codes, [free.count])


def _is_sorted(times: np.ndarray) -> bool:
    """Whether they run one way, apart from a few fresh starts, as where the rows of several arms are joined."""
    ups, downs = np.sum(np.diff(times) > 0), np.sum(np.diff(times) < 0)
    return bool(min(ups, downs) <= _SORTED * (ups + downs))


def _are_in_one_order(free: Times, overall: Times) -> bool:
    """Whether progression comes first in nearly every row, and not just because both were sorted."""
    if _is_sorted(free.left) and _is_sorted(overall.left):
        return False
    by_chance = np.searchsorted(np.sort(overall.end), free.left).mean() / len(free.left)
    return bool(np.mean(free.left > overall.end) <= _SLIPS * by_chance)


def _matched(free: Times, overall: Times, rng: np.random.Generator) -> np.ndarray:
    """Pairs of indices, of shape (pair, 2), in which progression comes first.

    Whoever is censored while free of progression is censored alive at about that time. Each other exit is that of
    someone who has progressed by then: either the latest, or one at random.
    """
    by_time = [np.argsort(times.end, kind="stable") for times in (free, overall)]
    lost, alive = (order[np.isinf(times.right[order])] for order, times in zip(by_time, (free, overall), strict=True))
    lost = lost[max(len(lost) - len(alive), 0) :]
    steps = np.arange(len(lost))
    skipped = np.maximum.accumulate(np.searchsorted(overall.end[alive], free.end[lost]) - steps)
    alive = alive[steps + np.minimum(skipped, len(alive) - len(lost))]  # each the next that is not yet taken

    pairs, progressed = list(zip(lost, alive, strict=True)), list[int]()
    to_come = list(by_time[0][~np.isin(by_time[0], lost)][::-1])
    free_ends, overall_ends = free.end, overall.end
    for place in by_time[1][~np.isin(by_time[1], alive)]:
        while to_come and (not progressed or free_ends[to_come[-1]] <= overall_ends[place]):
            progressed.append(to_come.pop())
        if progressed:
            who = -1 if rng.random() < _AT_PROGRESSION else rng.integers(len(progressed))
            pairs.append((progressed.pop(who), place))
    return np.array(pairs, int).reshape(-1, 2)


def _sizes(problem: Problem) -> np.ndarray:
    """How many patients each row stands for."""
    weights = observed_times(problem)[1]
    return np.ceil(np.minimum(weights, 1) if problem.has_sampling_weights else weights).astype(int)


def same_patients(free: Problem, overall: Problem) -> SamePatients:
    """Rows in one order are the same patients. Others, such as rebuilt ones, are matched among like covariates."""
    groups, sizes = _covariate_groups(free, overall), (_sizes(free), _sizes(overall))
    times = observed_times(free)[0], observed_times(overall)[0]
    rows = [np.repeat(np.arange(len(own)), own) for own in sizes]
    if all(np.array_equal(own, other) for own, other in (groups, sizes)) and _are_in_one_order(*times):
        reading = "The two fits have the same patients, row by row, and their draws are paired to match."
    else:
        members = [pd.Series(own).groupby(group[own]).indices for own, group in zip(rows, groups, strict=True)]
        rng, found = random_stream(0), [np.zeros((2, 0), int)]
        for group in sorted(members[0].keys() & members[1].keys()):
            own, others = rows[0][members[0][group]], rows[1][members[1][group]]
            pairs = _matched(times[0].of_rows(own), times[1].of_rows(others), rng)
            found.append(np.array([own[pairs[:, 0]], others[pairs[:, 1]]]))
        most, rows = max(map(len, rows)), list(np.hstack(found))
        if len(rows[0]) < _SHARED * most:
            return SamePatients(None, OTHER_PATIENTS)
        reading = "The rows of the two fits are matched so that progression comes first, and their draws to suit."
    return SamePatients((Patients(rows[0], sizes[0][rows[0]]), Patients(rows[1], sizes[1][rows[1]])), reading)
