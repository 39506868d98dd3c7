"""From what a file holds to a record again."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jax import Array

from .._warnings import DataWarning, warn
from ..data import RULES, Data, Table, by_rules
from ..numerics import Values
from ..posterior import USERS_KERNEL, Declared, MakeKernel, Prior, Problem, checked_maker
from ..results import Outline, Record, SavedFit, pooled
from ._definition import NO_CODE, Definition


class _NoLikelihood:
    has_loop = False

    def __call__(self, values: Values, rows: Values) -> Array:
        raise ValueError(NO_CODE)


def bare_problem(outline: Outline, table: Table, priors: Mapping[str, Prior]) -> Problem:
    """The problem of a user's own model, with parameters but no likelihood: before there are data, or from a file."""
    rows, declared = {"weight": np.ones(len(table.frame))}, dict[str, Declared](outline.declared)
    rows["weight"][list(outline.masked)] = 0
    return Problem(
        table, {}, _NoLikelihood(), rows, outline.observed, declared, priors, table.readings, response=outline.response
    )


def warn_if_meaning_changed(definition: Definition, problem: Problem, data: Data | None = None) -> None:
    """Warn if the problem keeps an earlier release's meaning, and a new fit would have another or be refused.

    That would be a fit of the `data`, or without them of the problem's own table.
    """
    if problem.table.rules == RULES or not (problem.designs or data is not None):
        return
    formula, change = definition.description.formula, "differ. docs/formats.md lists the changes."
    try:
        given = problem.table._replace(rules=RULES) if data is None else data
        outside = problem.outside.table if problem.outside else None
        definition.check(today := definition.problem_with(given, outside, bool(problem.table.dropped)))
        if today.labels == problem.labels and all(np.array_equal(a, today.rows[k]) for k, a in problem.rows.items()):
            return
    except ValueError as error:
        change = f"be refused: {error}"
    warn(
        f"This was saved by a release that read {formula!r} in another way. It keeps that meaning, but a new fit "
        f"would {change}",
        DataWarning,
    )


def restored(definition: Definition, saved: SavedFit) -> Record:
    if saved.parts:
        parts = [restored(definition, part) for part in saved.parts]
        return replace(pooled(parts, (saved.job.settings.chains, saved.job.settings.draws)), extras=saved.extras)
    if saved.outline:
        problem = bare_problem(saved.outline, saved.table, saved.priors)
    else:
        problem = replace(definition.problem_with(saved.table, saved.outside), priors=saved.priors)
    if problem.labels != saved.labels:
        raise ValueError("its formulas no longer give the terms that were fitted")
    warn_if_meaning_changed(definition, problem)
    return Record(saved.description, problem, saved.job, saved.run, saved.stored, saved.extras)


def with_code(record: Record, definition: Definition, make_kernel: MakeKernel | None, data: Data | None) -> Record:
    """The record, ready to be sampled again. A loaded one gets back the user's code, which its file lacks."""
    job, problem = record.job, record.problem
    if make_kernel is not None:
        if job.sampler != USERS_KERNEL:
            raise ValueError(
                "sampler is only for a loaded fit of your own kernel. This fit goes on with the one it had."
            )
        job = replace(job, make_kernel=checked_maker(make_kernel))
    if job.sampler == USERS_KERNEL and job.make_kernel is None:
        raise ValueError("your own kernel made this fit, and a saved fit holds no code. Give it again as sampler=.")
    if isinstance(problem.likelihood, _NoLikelihood):
        if data is None:
            raise ValueError("a saved fit holds no code. Give your model and its data again, as model= and data=.")
        problem = definition.problem(by_rules(data, problem.table.rules), bool(problem.table.dropped))
        fingerprint = record.run.report.get("origin", {}).get("fingerprint")
        if problem.labels != record.problem.labels or fingerprint not in (None, problem.fingerprint(fingerprint)):
            raise ValueError("the model or the data are not those of the fit, or JAX or its kind of device is another")
    elif data is not None or definition.description != record.description:
        raise ValueError("model and data are only for a loaded fit of a model of your own. This fit has its own.")
    return replace(record, job=job, problem=problem)
