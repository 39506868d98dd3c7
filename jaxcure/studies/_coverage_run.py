"""One replicate of a coverage study."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data import by_rules
from ..diagnostics import Mixing, estimates, flatten
from ..fitting import Task
from ..models import Definition, Scheme
from ..numerics import HostValues
from ..posterior import Job, Problem
from ..runtime import Engine, Entry, Run, random_stream
from ._execution import fit_each, users_part
from ._scenario import FOR_RESPONSE, Covariates, Simulate, covariates_of

FIELDS = ("truth", "mean", "sd", "hpd_low", "hpd_high", "below", "rank", "ess", "r_hat")
RANKED_DRAWS = 99


@dataclass(frozen=True)
class CoverageRun:
    """Simulate, fit, and keep only a few numbers for each parameter."""

    definition: Definition
    covariates: Covariates
    simulate: Simulate | None  # the user's, in the place of the model's own under the scheme
    scheme: Scheme
    job: Job
    prob: float
    parameters: list[str]
    rows: int
    rules: int  # the saved format by whose rules formulas are read

    @cached_property
    def _fixed_blank(self) -> Problem:
        return self.definition.blank(by_rules(self.covariates, self.rules))

    def problem(self, index: int, truth: HostValues) -> Problem:
        with users_part("the simulation"):
            covariates = copy.copy(covariates_of(self.covariates, self.job.seed, index))
            rng = random_stream(self.job.seed, index, FOR_RESPONSE)
            if self.simulate:
                data = self.simulate(dict(truth), covariates, rng)
            else:
                blank = (
                    self.definition.blank(by_rules(covariates, self.rules))
                    if callable(self.covariates)
                    else self._fixed_blank
                )
                data = self.definition.simulate(truth, covariates, rng, self.scheme, blank)
        return self.definition.problem(by_rules(data, self.rules))

    def readable(self, truths: list[HostValues]) -> Iterator[Problem]:
        """The problem of each replicate that has one. The others are reported when their turn comes."""
        for index, truth in enumerate(truths):
            with suppress(ValueError):
                yield self.problem(index, truth)

    def __call__(self, engine: Engine, truths: Mapping[int, HostValues]) -> dict[int, Entry]:
        def prepare(index: int, truth: HostValues) -> Task:
            self.definition.check(problem := self.problem(index, truth))
            sizes = {"rows": max(self.rows, problem.count)}
            return Task(engine, self.definition.sampling, problem, self.job, index, sizes)

        return fit_each(engine, truths, prepare, lambda i, task, run: self.summary(truths[i], task, run))

    def summary(self, truth: HostValues, task: Task, run: Run) -> Entry:
        problem = task.problem
        kept = {name: values for name, values in run.draws.items() if name not in problem.incidental}
        if (found := problem.distinct_elements(kept)) != self.parameters:
            raise ValueError(f"this replicate has the terms {found}, not those of the study")
        mixing = Mixing.of(run._replace(draws=kept).diagnostics())
        true = np.concatenate([np.ravel(truth[name]) for name in kept])
        draws = flatten(kept).reshape(-1, len(true))
        spaced = np.linspace(0, len(draws) - 1, RANKED_DRAWS).astype(int)
        is_below = draws < true
        if (is_tied := draws == true).any():  # as a discrete unknown is. The truth takes a place among those at random.
            rng = task.stream("ties")
            is_below |= is_tied & (rng.random(draws.shape) < rng.random(len(true)))
        fields = estimates(kept, self.prob)._asdict() | {
            "truth": true,
            "below": is_below.mean(0),
            "rank": is_below[spaced].sum(0),
            "ess": np.fmin(mixing.ess_bulk, mixing.ess_tail),
            "r_hat": mixing.r_hat,
        }
        note = {"converged": not run.problems(problem.elements(run.draws)), "data": problem.fingerprint()[:16]}
        return note, [np.stack([fields[name] for name in FIELDS], 1)[problem.are_distinct(kept)]]
