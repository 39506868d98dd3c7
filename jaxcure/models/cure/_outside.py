"""Outside counts as further weighted rows of a cure model's likelihood, with delayed entry and interval censoring."""

from dataclasses import replace

import numpy as np

from ..._numbers import readable
from ...data import Gaps, Survivors, Table, Times, joined_designs, refuse
from ...numerics import HostValues
from ...posterior import Outside, Problem
from .. import Predictors
from ._background import BACKGROUND
from ._likelihood import likelihood_of
from ._observed import context_of, gaps_of, observed_times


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


def with_outside(problem: Problem, table: Table) -> Problem:
    """The problem, with a posterior that is also given these counts."""
    _refuse_past_cure(problem, table)
    problem, counts, context = _with_new_groups(problem, table), Survivors.of(table), context_of(problem)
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

    intervals = f"{len(counts.n):,} intervals" if len(counts.n) > 1 else "one interval"
    span = f"from time {readable(counts.start.min(), 4)} to {readable(counts.stop.max(), 4)}"
    return replace(
        problem,
        outside=Outside(table, likelihood, context.with_change_areas(rows)),
        readings=(
            *problem.readings,
            f"outside counts add {(counts.n - counts.r).sum():,.0f} events in {intervals}, {span}",
        ),
    )
