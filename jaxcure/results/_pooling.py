"""Fits of several completed data sets as one: the mixture of their posteriors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._plain import Plain
from ..diagnostics import Mixing
from ..runtime import Run
from ._mixture import Mixture
from ._note_kinds import IMPUTATION_NOTE, named_within
from ._record import Record

_SHARED = ("warmup", "structured", "superchains")  # of the first part's report
_MOST_LACKING = 0.1  # of a variance, for want of more imputations


def _spreads(parts: Sequence[Record], name: str) -> tuple[np.ndarray, np.ndarray]:
    """For each element, Rubin's W and B: the mean of the parts' variances, and the variance of their means."""
    draws = [part.values[name].reshape(part.draw_count, -1) for part in parts]
    return np.mean([own.var(0) for own in draws], 0), np.var([own.mean(0) for own in draws], 0, ddof=1)


def missing_information(record: Record) -> np.ndarray:
    """For each element, the share of its variance that the missing values cause, by Rubin's rules.

    With m parts, that is (1 + 1 / m) B / (W + (1 + 1 / m) B).
    """
    within, between = map(np.concatenate, zip(*(_spreads(record.parts, name) for name in record.draws), strict=True))
    between = (1 + 1 / len(record.parts)) * between
    return between / np.maximum(within + between, 1e-300)


def imputation_notes(record: Record) -> list[str]:
    """The mixture's variance is W + (1 - 1 / m) B. So it lacks 2 / (m + 1) of the missing share of Rubin's."""
    problem, count = record.problem, len(record.parts)
    shares = dict(zip(problem.elements(record.draws), missing_information(record), strict=True))
    shown = problem.distinct_elements([name for name in record.draws if name not in problem.incidental])
    if not (short := [label for label in shown if 2 * shares[label] / (count + 1) > _MOST_LACKING]):
        return []
    text = f"{count} imputations are too few for what is missing of {named_within(short, 90)}, so the intervals are too"
    return [IMPUTATION_NOTE.note(f"{text} narrow. Take 20 or more.")]


def _diagnostics(parts: Sequence[Record], name: str, draw_count: int) -> np.ndarray:
    """Each element's worst ESS and R-hat. Its Monte Carlo error includes that of having only so many parts."""
    each = Mixing(*np.transpose([(part.diagnosed.tables or {})[name] for part in parts], (2, 0, 1)))
    within, between = _spreads(parts, name)
    variance = np.maximum(np.mean(each.mcse**2, 0) / len(parts), within / draw_count) + between / len(parts)
    return np.column_stack([np.sqrt(variance), each.ess_bulk.min(0), each.ess_tail.min(0), each.r_hat.max(0)])


def pooled(parts: Sequence[Record], shape: tuple[int, int]) -> Record:
    """A record with so many chains and draws, of which each part gives an equal share."""
    parts = tuple(replace(part, imputation=number) for number, part in enumerate(parts))
    first, mixture = parts[0], Mixture.of_shares(parts, np.full(len(parts), 1 / len(parts)), shape)
    draws, stats = mixture.joined_draws(lambda part: part.draws), mixture.joined_draws(lambda part: part.run.stats)
    report: Plain = {name: value for name, value in first.run.report.items() if name in _SHARED}
    samplers = dict.fromkeys(part.run.report["sampler"] for part in parts)
    report |= {"sampler": ", ".join(samplers), "imputations": len(parts)}
    if first.variance_ratios:
        report["variance_ratios"] = first.variance_ratios
    tables = {name: _diagnostics(parts, name, len(mixture.order)) for name in draws}
    job = replace(first.job, settings=replace(first.job.settings, chains=shape[0], draws=shape[1]))
    return replace(first, job=job, run=Run(draws, stats, report, tables), extras={}, parts=parts)
