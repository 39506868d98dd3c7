"""A fit's sensitivity to its prior: the draws of its estimands, and the refits that uneven weights call for."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from .._warnings import ConvergenceWarning, warn
from ..fitting import Sampling, fitted_one
from ..results import Presentation, Record, pooled, sensitivity_table
from ..studies import Estimand, fitted_parts, unchecked_draws

Estimands = Mapping[str, Estimand]


def _parameters(record: Record) -> tuple[list[str], np.ndarray]:
    problem = record.problem
    names = [name for name in record.draws if name not in problem.incidental] or list(record.draws)
    draws = np.hstack([record.values[name].reshape(record.draw_count, -1) for name in names])
    return problem.distinct_elements(names), draws[:, problem.are_distinct(names)]


def _estimands(estimands: Estimands, record: Record, fit: object) -> tuple[list[str], np.ndarray]:
    """One with several numbers in each draw gets a label for each."""
    labels, columns = [], []
    for name, estimand in estimands.items():
        draws = unchecked_draws(estimand, record, fit)
        if not len(draws) or len(draws) % record.draw_count:
            raise ValueError(
                f"the estimand {name!r} must give an array of shape (chain, draw, ...), for {record.draw_count} "
                f"draws in all, but gave {len(draws)} numbers"
            )
        columns.append(draws.reshape(record.draw_count, -1))
        count = columns[-1].shape[1]
        labels += [name] if count == 1 else [f"{name}[{i}]" for i in range(count)]
    return labels, np.hstack(columns)


class Sensitivity:
    """The tables of a fit's sensitivity to its prior.

    It keeps its refits, so that a second table costs no sampling. `as_fit` turns a record into a fit, for users'
    functions.
    """

    def __init__(self, shown: Presentation, sampling: Sampling, as_fit: Callable[[Record], object]) -> None:
        self._shown, self._sampling, self._as_fit = shown, sampling, as_fit
        self._refits: dict[float, Record] = {}

    def _refit(self, power: float, progress: bool) -> Record:
        """The fit under this power of the prior, by the default sampler, which needs no code of the user's."""
        if power not in self._refits:
            record = self._shown.record
            job = record.one_data_set.job
            if job.sampler != "auto":
                settings = replace(job.settings, warmup=None, thin=1)
                job = replace(job, settings=settings, sampler="auto", make_kernel=None, keep_latent=False)
            job = replace(job, choose_stride=True)
            if record.parts:
                problems = [part.problem.with_prior_power(power) for part in record.parts]
                parts = fitted_parts(record.description, self._sampling, problems, job, progress, source=record.source)
                self._refits[power] = pooled(parts, record.draw_shape)
            else:
                problem = record.problem.with_prior_power(power)
                run = fitted_one(self._sampling, problem, job, progress)
                self._refits[power] = Record(record.description, problem, job, run, source=record.source)
        return self._refits[power]

    def table(self, estimands: Estimands | None, progress: bool) -> pd.DataFrame:
        if estimands is not None and not (isinstance(estimands, Mapping) and estimands):
            raise ValueError("estimands must be a dict from names to functions of a fit, which return draws")

        def labelled(record: Record) -> tuple[list[str], np.ndarray]:
            return _parameters(record) if estimands is None else _estimands(estimands, record, self._as_fit(record))

        def refitted(power: float) -> np.ndarray | None:
            try:
                record = self._refit(power, progress)
                if not record.problems:
                    return labelled(record)[1]
                reason = f"that has not converged. {record.problems[0]}"
            except ValueError as error:
                reason = str(error)
            warn(
                f"The means under the prior to the power {power:g} are left out. They need a refit, but {reason}",
                ConvergenceWarning,
            )
            return None

        return sensitivity_table(*labelled(self._shown.record), self._shown.log_prior(), refitted)
