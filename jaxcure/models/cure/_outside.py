"""Outside counts as further weighted rows of a cure model's likelihood, with delayed entry and interval censoring."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist

from ..._numbers import readable
from ...data import Gaps, Survivors, Table, Times, joined_designs, refuse
from ...numerics import HostValues
from ...posterior import EXTERNAL_RATIO, Outside, Problem, Scalar
from ...results import Record
from .. import Predictors
from ._background import BACKGROUND
from ._likelihood import likelihood_of
from ._observed import context_of, gaps_of, observed_times

_RATIO_SD = 0.35  # of the log of the outside rows' hazard ratio: 95% of its prior lies between a half and 2
# People. No model has a registry's shape to three digits, and with more of them that misfit would decide the ratio.
_MOST_IN_A_ROW, _MOST_IN_ALL = 2500, 10_000


def _refuse_past_cure(problem: Problem, table: Table) -> None:
    context, counts = context_of(problem), Survivors.of(table)
    if context.cure_time is None:
        return
    what, remedy = f"cure_time={context.cure_time:g} rules out", "Raise it past the last stop."
    if not likelihood_of(problem).laws.count.allows_cure:
        refuse((counts.stop >= context.cure_time) & (counts.r > 0), table.frame, f"{what} the survivors", remedy)
    if not context.background:
        refuse((counts.start >= context.cure_time) & (counts.r < counts.n), table.frame, f"{what} the events", remedy)


def _with_new_groups(problem: Problem, table: Table) -> Problem:
    """A group that only the outside counts have gets an effect like any other."""
    declared = dict(problem.declared)
    for grouping in likelihood_of(problem).groupings:
        effects = problem.effects[grouping.effects]
        levels = dict.fromkeys([*effects.levels, *grouping.codes(table)[1]])
        declared[grouping.effects] = replace(effects, levels=list(levels))
    return replace(problem, declared=declared)


def other_deaths(problem: Problem, table: Table, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The life table's hazard for each of the table's rows, integrated from its start to its stop."""
    if (background := context_of(problem).background) is None:
        return np.zeros(len(starts))
    return background.between(background.cells.subjects(table), starts, stops)


def _estimates_ratio(problem: Problem) -> bool:
    """Formats 1 to 3 had no ratio."""
    return problem.table.rules >= 4 and not isinstance(problem.priors.get(EXTERNAL_RATIO), np.ndarray)


def as_counted(problem: Problem, table: Table) -> Survivors:
    """The counts as the likelihood takes them. With a fixed ratio, every person counts."""
    counts = Survivors.of(table)
    return counts.at_most(_MOST_IN_A_ROW, _MOST_IN_ALL) if _estimates_ratio(problem) else counts


def external_ratios(record: Record) -> np.ndarray:
    """The outside rows' hazard ratio in each draw."""
    return record.values.get(EXTERNAL_RATIO, np.ones(record.draw_count))


def _reading(given: Survivors, counted: Survivors) -> str:
    intervals = f"{len(given.n):,} intervals" if len(given.n) > 1 else "one interval"
    span = f"from time {readable(given.start.min(), 4)} to {readable(given.stop.max(), 4)}"
    reading = f"outside counts add {(given.n - given.r).sum():,.0f} events in {intervals}, {span}"
    if (counted.n < given.n).any():
        reading += f"; a row counts as at most {counted.n.max():,.0f} people, unless {EXTERNAL_RATIO} is fixed"
    return reading


def with_outside(problem: Problem, table: Table) -> Problem:
    """The problem, with a posterior that is also given these counts."""
    _refuse_past_cure(problem, table)
    problem, counts, context = _with_new_groups(problem, table), as_counted(problem, table), context_of(problem)
    if context.background:
        context.background.refuse_too_old(table, counts.stop)
        context.background.refuse_gaps(table, counts.start, counts.stop)
    theirs, weights = counts.as_subjects()
    twice = table._replace(frame=table.frame.iloc[np.tile(np.arange(len(counts.n)), 2)])
    designs = Predictors.of(problem).new_designs(problem, twice, "fitted")

    likelihood = replace(likelihood_of(problem), interval=True, entry=True)
    gaps = Gaps(*(np.pad(ends, [(0, 0), (0, len(weights))]) for ends in gaps_of(problem)))
    starts, stops, last_spell = gaps.earlier_spells(Times(*map(np.append, observed_times(problem)[0], theirs)))
    rows: HostValues = likelihood.time_rows(last_spell, context) | likelihood.spell_rows(starts, stops, context)
    rows |= joined_designs(problem.rows, designs, "theta") | {"weight": np.append(problem.rows["weight"], weights)}
    if context.background:
        within = other_deaths(problem, twice, theirs.left, theirs.end)
        for name, values in zip(BACKGROUND, (np.zeros(len(weights)), within), strict=True):
            rows[name] = np.append(problem.rows.get(name, np.zeros(problem.count)), values)

    declared = dict(problem.declared)
    if problem.table.rules >= 4:
        rows["outside"] = np.append(np.zeros(problem.count), np.ones(len(weights)))
        declared[EXTERNAL_RATIO] = Scalar(dist.LogNormal(0.0, _RATIO_SD, validate_args=False), typical=1.0, lowest=0.0)
    return replace(
        problem,
        declared=declared,
        outside=Outside(table, likelihood, context.with_change_areas(rows)),
        readings=(*problem.readings, _reading(Survivors.of(table), counts)),
    )
