"""What a GLM adds to the samplers that serve any model."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import kernels
from ...effects import PredictorSampling, Sweep, eta_of
from ...numerics import Values
from ...posterior import Job, Posterior, Problem, Setup, exchange_moves
from ...samplers import Program
from ._likelihood import GlmLikelihood


@dataclass(frozen=True)
class _ExchangeSweep(Sweep):
    """The COM-Poisson's coefficients by exchange moves, which need no normalising constant."""

    predictor: GlmLikelihood

    def other_moves(self, posterior: Posterior) -> dict[str, kernels.Kernel]:
        rows = posterior.rows

        def law(position: Values) -> tuple[Array, Array]:
            values = posterior.fixed | position
            return eta_of(self.predictor, values, rows), jnp.exp(-self.predictor.extra(values, rows))

        return exchange_moves(posterior, law, lambda _: rows["y"])


class GlmSampling(PredictorSampling):
    """Without a dispersion or a zero part the log-likelihood is concave, so one start finds the only mode."""

    def __init__(self, likelihood: GlmLikelihood, is_weighted: bool) -> None:
        super().__init__(likelihood)
        self.is_weighted = is_weighted
        self.likelihood, self.simple = likelihood, likelihood.family.dispersion is None and not likelihood.zeros
        if likelihood.family.is_compoisson and likelihood.has_working:
            self.names = (*self.names, "exchange")

    def check(self, job: Job) -> None:
        """Refuse the exchange sampler for weighted rows."""
        if job.sampler == "exchange" and self.is_weighted:
            raise ValueError("sampler='exchange' takes no weights. Use sampler='auto'.")
        super().check(job)

    def sweep(self, sampler: str) -> Program:
        """The program of a sampler that moves a block at a time."""
        return _ExchangeSweep(self.likelihood, sampler) if sampler == "exchange" else super().sweep(sampler)

    def starts(self, problem: Problem, setup: Setup, rng: np.random.Generator) -> np.ndarray:
        """The typical x, and a second start if a dispersion or the user's priors may make a second mode."""
        spreads = np.array([0.0] if self.simple and not problem.priors else [0.0, 0.3])
        return setup.start + spreads[:, None] * rng.standard_normal((len(spreads), len(setup.start)))
