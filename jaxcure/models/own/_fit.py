"""The fit of a user's own model."""

import numpy as np
import pandas as pd
from jax import lax

from ...numerics import on_host
from ...results import Fit, Maximum, Presentation, rank_residuals
from ...runtime import Draws, key_words, random_stream
from ._problem import OwnProblem, own_problem
from ._sampling import OwnSampling
from ._tracing import users_code

_MOST_TO_MAXIMISE = 60  # parameters. With more, most are effects, which AIC would count wrongly.


class _OwnPresentation(Presentation):
    def notes(self) -> list[str]:
        return []

    def maximum(self) -> Maximum | None:
        problem = self.record.problem
        if not isinstance(problem, OwnProblem) or (size := problem.posterior("float64")[0].size) > _MOST_TO_MAXIMISE:
            return None
        try:
            best = OwnSampling().mode(problem, False, random_stream(0))
        except ValueError:  # it has no gradient
            return None
        return Maximum(best.log_likelihood, size, problem.count, best.converged)

    def prior_draws(self, count: int, rng: np.random.Generator) -> Draws:
        if improper := own_problem(self.record.problem).survey.improper:
            raise ValueError(f"the prior of {improper[0]!r} is improper, so it cannot be drawn from")
        posterior, draw = own_problem(self.record.problem).posterior("float64")
        words = key_words(rng, count)
        with users_code():
            drawn = on_host(lax.map(lambda key: posterior.constrain(draw.function(draw.constants, key)), words))
        return {name: drawn[name][None] for name in self.record.draws}

    def replicated(self, seed: int) -> Draws:
        problem, record = own_problem(self.record.problem), self.record
        values = {name: values for name, values in record.values.items() if name not in problem.incidental}
        copies = problem.source.replicated(values, random_stream(seed))
        return {name: record.by_chain(copy) for name, copy in copies.items()}


class OwnFit(Fit):
    """A `Fit` of a `jaxcure.Model`."""

    _presenter = _OwnPresentation

    def residuals(self, *, seed: int = 0) -> pd.Series:
        """Randomised quantile residuals, from each row's rank among its replicates. They need one response.

        >>> len(fit.residuals())
        126
        """
        problem = self._record.problem
        copies = self._record.extras.get("posterior_predictive") or self._presentation.replicated(seed)
        observed = [problem.observed.get(name) for name in copies]
        if len(observed) != 1 or observed[0] is None or observed[0].shape != (problem.count,):
            raise ValueError(f"residuals need one response with a value for each row, but the model has {list(copies)}")
        replicates = next(iter(copies.values())).reshape(-1, problem.count).T
        return rank_residuals(self._record, [replicates], observed[0], seed)
