"""What is shown of a user's own model, with its code or without."""

from functools import cached_property

import numpy as np
from jax import lax

from ...fitting import Sampling
from ...numerics import on_host
from ...posterior import Prior
from ...results import Description, Maximum, Presentation
from ...runtime import Draws, key_words, random_stream
from .. import Definition
from ._problem import OwnProblem, own_problem
from ._sampling import OwnSampling
from ._tracing import users_code

_MOST_TO_MAXIMISE = 60  # parameters. With more, most are effects, which AIC would count wrongly.


class OwnPresentation(Presentation):
    def doubts(self) -> list[str]:
        return []

    @cached_property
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


class WithoutCode(Definition):
    presenter = OwnPresentation

    def __init__(self, description: Description, priors: dict[str, Prior]) -> None:
        self.description, self.priors, self.sampling = description, priors, Sampling()


_WithoutCode = WithoutCode  # the name in older pickles
