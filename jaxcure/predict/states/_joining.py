"""Whether fits can be joined into states: their units of time, their clock, and their events."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from ..._numbers import readable
from ...data import Times, kaplan_meier
from ...models.cure import context_of, has_competing, last_time, likelihood_of, observed_spells, observed_times
from ...results import Diagram, Part, Record, Transition, name_of
from .. import background_of, unit_of
from ._course import CURVES
from ._multistate import Key, own_rows

_OTHER_UNIT = 8  # times as long a follow-up. A year has 12 months.
_SAME_PATIENTS = 0.25  # Cohen's kappa of two fits' exit times
_ABOVE = 0.05  # the mean gap between two curves


def refuse_incidences(records: Mapping[Part, Record]) -> None:
    for part in (part for part, record in records.items() if has_competing(record.problem)):
        raise ValueError(
            f"the fit of {name_of(part)} is a cumulative incidence, which allows for the other ways out already. For "
            "states, fit it without competing=, so that those count as censoring."
        )


def refuse_other_units(records: Mapping[Part, Record]) -> None:
    """Where a fit's unit is not known, only the length of its follow-up can show that it is another."""
    for pair in combinations(records, 2):
        names = " and ".join(map(name_of, pair))
        units = [unit_of(records[part]) for part in pair]
        ends = [last_time(records[part].problem) for part in pair]
        if all(units) and units[0] != units[1]:
            raise ValueError(f"the fits of {names} count time in {units[0]} and in {units[1]}. Fit all in one unit.")
        if not all(units) and max(ends) > _OTHER_UNIT * min(ends):
            raise ValueError(
                f"the fits of {names} end at the times {readable(ends[0])} and {readable(ends[1])}, so their units of "
                "time may differ. Fit all in one unit, and give each model its time_unit (--time-unit)."
            )


def _observed(records: Mapping[Key, Record]) -> dict[Key, Times]:
    return {part: observed_times(records[part].problem)[0].of_rows(rows) for part, rows in own_rows(records).items()}


def _events_in_both(first: Times, second: Times) -> int:
    """How many patients have both events, if the rows are those of the same patients."""
    if len(first.left) != len(second.left):
        return 0
    events = [np.isfinite(times.right) for times in (first, second)]
    shares = [pd.Series(times.left).value_counts(normalize=True) for times in (first, second)]
    agreement, by_chance = np.mean(first.left == second.left), (shares[0] * shares[1]).sum()
    if agreement - by_chance >= _SAME_PATIENTS * (1 - by_chance):
        return int(np.sum(events[0] & events[1]))
    if not np.array_equal(np.sort(first.left), np.sort(second.left)):
        return 0
    # They come in another order. Then it shows where a time has more events than patients.
    at_each = pd.Series(np.concatenate(events) - 0.5).groupby(np.append(first.left, second.left)).sum()
    return int(at_each.clip(lower=0).sum())


def refuse_shared_events(records: Mapping[Transition, Record]) -> None:
    """A curve under a hazard ratio is no longer that of its own data's event, and may be one way out beside it."""
    observed = _observed(records)
    for first, second in combinations((part for part in records if not records[part].adjustments.ratios), 2):
        if first[0] == second[0] and (count := _events_in_both(observed[first], observed[second])):
            raise ValueError(
                f"{count:,} patients have the event in both {name_of(first)} and {name_of(second)}, but nobody leaves "
                "a state twice. Fit each way out with the others as censoring, as in Surv(time, status == 1) and "
                "Surv(time, status == 2). From one fit of a long table, take each with at()."
            )


def _has_constant_hazard(record: Record) -> bool:
    if background_of(record) or any(ratio.waning for ratio in record.adjustments.ratios):
        return False
    problem = record.problem
    laws = likelihood_of(problem).laws
    context = context_of(problem)
    hazard = problem.designs.get("theta")
    changes = context.cure_time or problem.group_effects or (hazard and hazard.formula.cuts)
    return (laws.count_name, laws.latency_name) == ("none", "exponential") and not changes


def checked_clock(records: Mapping[Transition, Sequence[Record]], clock: str | None) -> str:
    """The given clock. With none it is "forward", if every later transition shows that, or has a constant hazard.

    A transition has several records if it is an average.
    """
    start = Diagram.of(records).start
    observed = _observed({part: own[0] for part, own in records.items()})
    for (origin, target), members in records.items():
        if origin == start or all(map(_has_constant_hazard, members)):
            continue
        name, entry = name_of((origin, target)), observed[origin, target].entry
        if clock is None and np.mean(entry > 0) <= 0.5:
            raise ValueError(
                f"most rows of {name} have no delayed entry, so its clock is not known. If its time counts from "
                f"entering {origin!r}, say clock='reset' (--clock). If it counts from the start, fit Surv(time of "
                "entering, time, event), or say clock='forward'."
            )
        arrivals = [own.right for (_, to), own in observed.items() if to == origin]
        if clock == "reset" and np.mean((entry > 0) & np.isin(entry, np.concatenate(arrivals))) > 0.5:
            raise ValueError(
                f"the rows of {name} enter at the times at which patients reach {origin!r}, so its time counts from "
                "the start. Say clock='forward' (--clock), or fit Surv(time - time of entering, event)."
            )
    return clock or "forward"


def refuse_swapped(records: Mapping[Part, Record]) -> None:
    """The data's own progression-free survival cannot lie above their overall survival."""
    problems, rows = [records[curve].problem for curve in CURVES], own_rows(records)
    spells = [observed_spells(records[curve].problem, rows[curve]) for curve in CURVES]
    if any(times.bracketed.any() for times, _ in spells):
        return
    grid = np.linspace(0, min(map(last_time, problems)), 200)
    free, alive = (kaplan_meier(*own).at(grid) for own in spells)
    if (gap := np.mean(free - alive)) > _ABOVE:
        raise ValueError(
            f"the data's progression-free survival lies above their overall survival, by {gap:.2f} on average. Give "
            "the fit of progression-free survival first, and both in one unit of time."
        )
