"""One fit from those of several completed data sets."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

from .._arguments import errors_in, listed
from .._machine import PathLike
from .._plain import Plain
from .._warnings import DataWarning, warn
from ..data import Data
from ..diagnostics import MIN_ESS
from ..models import Definition, completed_tables, with_differences_marked
from ..posterior import Job, Problem
from ..results import Record, pooled
from ..studies import fitted_parts
from ._fit import Fit, record_of, warn_if_unconverged, with_more_draws

SomeFit = TypeVar("SomeFit", bound=Fit)


def imputed_fit(
    definition: Definition,
    problem: Problem,
    job: Job,
    count: int,
    progress: bool,
    checkpoint: PathLike | None,
    identity: Callable[[], Plain],
    source: Data,
) -> Record:
    """Complete the problem's table so many times, fit each, and pool the fits.

    A part gives only its share of the draws. So it gets no more than a verdict on its convergence needs,
    unless that verdict fails.
    """
    problems, outside = [], problem.outside.table if problem.outside else None
    for number, table in enumerate(completed_tables(definition, problem, count, job.seed), 1):
        with errors_in(f"completed data set {number}"):
            definition.check(own := definition.problem_with(table, outside))
        problems.append(own)
    chains, draws = job.settings.chains, job.settings.draws
    fewer = min(draws, max(math.ceil(draws / count), MIN_ESS, math.ceil(4 * MIN_ESS / chains)))
    of_part = replace(job, settings=replace(job.settings, draws=fewer))
    parts = fitted_parts(
        definition.description, definition.sampling, problems, of_part, progress, checkpoint, identity, source
    )
    for number, part in enumerate(parts):
        if part.problems and fewer < draws:
            parts[number] = with_more_draws(part, definition.sampling, draws - fewer, progress)
    return pooled(parts, (chains, draws))


def _require_alike(records: list[Record]) -> None:
    first = records[0]
    model = first.description.plain(first.problem.priors)
    for number, record in enumerate(records, 1):
        if record.parts:
            raise ValueError(f"fit {number} is pooled already. Give its imputations instead.")
        if record.description.plain(record.problem.priors) != model:
            raise ValueError(
                f"fits 1 and {number} have different models or priors. To average models, use jaxcure.average."
            )
        if record.problem.labels != first.problem.labels:
            ours, theirs = (set(own.problem.elements(own.problem.labels)) for own in (first, record))
            raise ValueError(
                f"fits 1 and {number} differ in {listed(sorted(ours ^ theirs), 6) or 'the order of their terms'}. Give "
                "each factor the same levels in all the data sets."
            )
        if len(record.fitted_frame) != len(first.fitted_frame):
            raise ValueError(
                f"fits 1 and {number} have {len(first.fitted_frame):,} and {len(record.fitted_frame):,} rows. Each "
                "must be of the same rows, with other values in the cells that were missing."
            )


def pool(fits: Iterable[SomeFit] | Mapping[object, SomeFit]) -> SomeFit:
    """Pool one model's fits of several completed data sets, so that intervals hold the doubt about what was missing.

    Each fit gives an equal share of the draws. The result has converged if each of the fits has.

    Args:
        fits: Two or more fits of the same rows in the same order: a list, a dict, or the batch that `fit_many` gives.

    Returns:
        A fit like the others, whose `summary()` also has each parameter's share of `missing_information`.

    >>> sets = [bids.assign(whtknght=[guess, *bids["whtknght"][1:]]) for guess in (0, 1)]
    >>> pooled = jc.pool(jc.fit_many(fit.model, sets, progress=False))
    >>> pooled.converged, len(pooled.imputations)
    (True, 2)
    """
    every = list(fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Iterable) else [])
    if any(fit is None for fit in every):
        raise ValueError("some of the batch's data sets could not be fitted, and the others alone would be biased")
    if len(every) < 2 or not all(isinstance(fit, Fit) for fit in every):
        raise ValueError("fits must be two or more fits of one model, each to a completed data set")
    _require_alike(records := list(map(record_of, every)))
    tables = with_differences_marked([record.problem.table for record in records])
    parts = [
        replace(record, problem=replace(record.problem, table=table), extras={})
        for record, table in zip(records, tables, strict=True)
    ]
    fit = type(every[0])(every[0].model, pooled(parts, min((part.draw_shape for part in parts), key=math.prod)))
    warn_if_unconverged(fit)
    for note in (note for note in fit.notes if note not in every[0].notes):
        warn(note, DataWarning)
    return fit
