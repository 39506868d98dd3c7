"""What a GLM adds to the samplers that serve any model."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ... import kernels
from ...effects import eta_of
from ...fitting import Sampling, Sweep
from ...numerics import Values
from ...posterior import Job, Posterior, Prior, Setup, exchange_moves
from ...samplers import KernelProgram
from ._likelihood import GlmLikelihood


@dataclass(frozen=True)
class _ExchangeSweep(Sweep):
    predictor: GlmLikelihood

    def other_moves(self, posterior: Posterior) -> dict[str, kernels.Kernel]:
        rows = posterior.rows

        def law(position: Values) -> tuple[Array, Array]:
            values = posterior.fixed | position
            return eta_of(self.predictor, values, rows), jnp.exp(-self.predictor.extra(values, rows))

        return exchange_moves(posterior, law, lambda _: rows["y"])


class GlmSampling(Sampling):
    def __init__(
        self, likelihood: GlmLikelihood, is_weighted: bool, has_smooths: bool, priors: Mapping[str, Prior]
    ) -> None:
        self.likelihood, self.is_weighted, self.groupings = likelihood, is_weighted, likelihood.groupings
        are_normal = all(isinstance(p, np.ndarray | dist.Normal | dist.MultivariateNormal) for p in priors.values())
        has_effects = has_smooths or likelihood.groupings
        self.is_concave = are_normal and not (likelihood.family.dispersion or likelihood.zeros or has_effects)
        self.predictor = likelihood if likelihood.has_working and not has_smooths else None
        self.names = (*self.names, "iwls")
        if likelihood.family.is_compoisson and self.predictor:
            self.names = (*self.names, "exchange")

    def check(self, job: Job) -> None:
        if job.sampler == "exchange" and self.is_weighted:
            raise ValueError("sampler='exchange' takes no weights. Use sampler='auto'.")
        super().check(job)

    def program(self, sampler: str, job: Job) -> KernelProgram:
        """Without effects, NUTS and the random walk move everything at once."""
        if sampler == "exchange":
            return _ExchangeSweep(self.likelihood, sampler)
        if sampler == "iwls" or (sampler == "random_walk" and self.groupings):
            return Sweep(self.likelihood, sampler)
        return super().program(sampler, job)

    def starts(self, setup: Setup, rng: np.random.Generator) -> np.ndarray:
        """One start finds the only mode of a concave density."""
        return super().starts(setup, rng)[: 1 if self.is_concave else 4 if self.groupings else 2]
