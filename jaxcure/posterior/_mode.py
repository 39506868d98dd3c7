"""Posterior modes and maximum likelihood."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from ..numerics import HostValues, Values
from ..runtime import Call, Pipeline
from ..samplers.tuned import find_peaks
from ._posterior import Posterior


@dataclass(frozen=True)
class Mode:
    """The best point, on the user's scale. Standard errors come from the curvature there."""

    params: HostValues
    standard_errors: HostValues
    log_likelihood: float
    converged: bool


def _at_mode(posterior: Posterior, x: Array) -> tuple[Values, Values, Array]:
    position = posterior.coordinates(x)[0]
    return posterior.values(position), jax.jacfwd(posterior.constrain)(x), posterior.log_prior(position)


def find_mode(posterior: Posterior, starts: np.ndarray, rng: np.random.Generator) -> Pipeline[Mode]:
    """The highest of the modes reached from the starts."""
    best = (yield from find_peaks(posterior, starts, rng, effort=1000, digits=12))[0]
    values, slopes, log_prior = yield Call(_at_mode, posterior, best.x[None])
    names = [site.name for site in posterior.sites]
    errors = {name: np.linalg.norm(slopes[name][0] @ best.root, axis=-1) for name in names}
    errors = errors if best.regular else {name: np.nan * error for name, error in errors.items()}
    return Mode({name: values[name][0] for name in names}, errors, best.value - float(log_prior[0]), best.regular)
