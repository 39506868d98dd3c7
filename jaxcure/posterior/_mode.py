"""Posterior modes and maximum likelihood."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array

from ..numerics import HostValues, Values
from ..runtime import Call, Engine, Polish, find_peaks
from ._log_density import Parameterised


@dataclass(frozen=True)
class Mode:
    """The best point, on the user's scale. Standard errors come from the curvature there."""

    params: HostValues
    standard_errors: HostValues
    log_likelihood: float
    converged: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _OfValues:
    """A function of x whose mode is that of the values, or of the likelihood alone."""

    posterior: Parameterised
    with_prior: bool = field(metadata={"static": True})

    def log_density(self, x: Array) -> Array:
        log_likelihood, log_prior = self.posterior.log_terms(x)
        return log_likelihood + log_prior if self.with_prior else log_likelihood


def _at_mode(posterior: Parameterised, x: Array) -> tuple[Values, Values, Array]:
    def free(x: Array) -> Values:
        return {name: posterior.constrain(x)[name] for name in posterior.shapes}

    return free(x), jax.jacfwd(free)(x), posterior.log_terms(x)[1]


def find_mode(
    engine: Engine, posterior: Parameterised, starts: np.ndarray, scale: np.ndarray, with_prior: bool
) -> Mode:
    best = find_peaks(engine, _OfValues(posterior, with_prior), starts, scale)[0]
    values, slopes, log_prior = engine.call(Call(_at_mode, posterior, best.x[None], polish=Polish.NONE))
    root = best.root if best.regular else np.full_like(best.root, np.nan)
    return Mode(
        params={name: values[name][0] for name in posterior.shapes},
        standard_errors={name: np.linalg.norm(slopes[name][0] @ root, axis=-1) for name in posterior.shapes},
        log_likelihood=best.log_p - float(log_prior[0]) if with_prior else best.log_p,
        converged=bool(best.regular),
    )
