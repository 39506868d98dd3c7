"""What is shown of a user's own model, with its code or without."""

from functools import cached_property

import numpy as np
import numpyro.distributions as dist
from jax import lax

from ...numerics import HostValues, on_host
from ...posterior import Prior, pointwise, prior_moments
from ...results import UNUSED_NOTE, Description, Maximum, Presentation, named_within
from ...runtime import Draws, random_key_data, random_stream
from .. import Definition
from ._problem import OwnProblem, own_problem
from ._sampling import OwnSampling
from ._tracing import users_code

_MOST_TO_MAXIMISE = 60  # parameters. With more, most are effects, which AIC would count wrongly.
_NARROWED, _TRIED = 0.8, 16  # a share of the prior's standard deviation, and a number of draws


class OwnPresentation(Presentation):
    def find_notes(self) -> list[str]:
        """A note on parameters that the likelihood ignores. Only those as wide as their prior are tried."""
        problem, values = self.record.problem, self.record.values
        laws = {name: law for name, law in problem.priors.items() if isinstance(law, dist.Distribution)}
        wide = [
            name for name, law in laws.items() if not (values[name].std(0) < _NARROWED * prior_moments(law)[1]).any()
        ]
        ignored = self._ignored(wide) if wide else []
        if not ignored:
            return []
        text = (
            f"log_likelihood does not depend on {named_within(ignored, 100)}, so that is drawn from its prior. Look "
            "for a condition that no row meets."
        )
        return [UNUSED_NOTE.note(text)]

    def _log_priors(self) -> HostValues:
        return own_problem(self.record.problem).log_priors(self.record.values)

    def _ignored(self, names: list[str]) -> list[str]:
        """Those of the parameters that can swap their draws with no change in any row's likelihood."""
        problem = self.record.problem
        values = self.record.thinned(_TRIED).values
        found = []
        before = pointwise(problem.likelihood, problem.rows, values)
        for name in names:
            moved = np.roll(values[name], 1, 0)
            if np.array_equal(moved, values[name]):  # the chains are stuck, which says nothing of the likelihood
                continue
            if np.array_equal(before, pointwise(problem.likelihood, problem.rows, values | {name: moved})):
                found.append(name)
        return found

    @cached_property
    def maximum(self) -> Maximum | None:
        problem = self.record.problem
        if self.record.parts:
            return None
        if self.record.stored:
            return self.record.stored.maximum
        if not isinstance(problem, OwnProblem) or (size := problem.posterior("float64")[0].size) > _MOST_TO_MAXIMISE:
            return None
        try:
            best = OwnSampling().mode(problem, False, random_stream(0))
        except ValueError:  # it has no gradient
            return None
        return Maximum(float(best.log_likelihood), size, float(problem.rows["weight"].sum()), best.converged)

    def prior_draws(self, count: int, rng: np.random.Generator) -> Draws:
        if improper := own_problem(self.record.problem).survey.improper:
            raise ValueError(f"the prior of {improper[0]!r} is improper, so it cannot be drawn from")
        posterior, draw = own_problem(self.record.problem).posterior("float64")
        words = random_key_data(rng, count)
        with users_code():
            drawn = on_host(lax.map(lambda key: posterior.at_prior_draw(draw.function(draw.constants, key)), words))
        return {name: drawn[name][None] for name in self.record.draws}

    def replicated(self, seed: int) -> Draws:
        problem, record = own_problem(self.record.problem), self.record
        values = {
            name: values
            for name, values in record.values.items()
            if name in problem.survey.free_shapes or name in problem.priors
        }
        copies = problem.source.replicated(values, random_stream(record.seed_of(seed)))
        return {name: record.by_chain(copy) for name, copy in copies.items()}


class WithoutCode(Definition):
    presenter = OwnPresentation

    def __init__(self, description: Description, priors: dict[str, Prior]) -> None:
        self.description, self.priors, self.sampling = description, priors, OwnSampling()
