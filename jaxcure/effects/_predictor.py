"""What the samplers of effects need of a likelihood: a view of the one linear predictor that holds them."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from .. import kernels
from ..numerics import HostValues, Values
from ..posterior import Posterior, Site, linear, weighted
from ._grouping import Grouping, plus_effects


class Working(NamedTuple):
    """For each row: its log-likelihood, the slope of that in eta, and a positive weight near its curvature."""

    value: Array
    slope: Array
    weight: Array


class Predictor(Protocol):
    """A hashable recipe for a predictor: an offset, plus a design times its `coefficients`, plus the effects."""

    @property
    def coefficients(self) -> str:
        """The name of the predictor's coefficients."""

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        """The model's group terms."""

    def working(self, eta: Array, values: Values, rows: Values) -> Working:
        """The rows' terms at this value of the predictor, with the other parameters as in `values`."""

    def first_guess(self, rows: HostValues) -> np.ndarray:
        """Each row's predictor, from its own response."""


def fixed_part(predictor: Predictor, values: Values, rows: Values) -> Array:
    return rows.get("offset", 0.0) + linear(values[predictor.coefficients], rows[predictor.coefficients])


def eta_of(predictor: Predictor, values: Values, rows: Values, without: str = "") -> Array:
    has_own_part = without != predictor.coefficients
    eta = fixed_part(predictor, values, rows) if has_own_part else jnp.asarray(rows.get("offset", 0.0))
    return plus_effects(eta, predictor.coefficients, predictor.groupings, values, rows, without)


def iwls_move(predictor: Predictor, posterior: Posterior, site: Site) -> kernels.Kernel:
    """IWLS for the predictor's coefficients, or for all levels of one of its effects at once."""
    rows = posterior.rows

    def working(own_part: Array, position: Values) -> tuple[Array, ...]:
        values = posterior.fixed | position
        parts = predictor.working(own_part + eta_of(predictor, values, rows, site.name), values, rows)
        return tuple(weighted(part, rows) for part in parts)

    def normal(position: Values) -> dist.Normal:
        return dist.Normal(0.0, (posterior.fixed | position)[site.scale], validate_args=False)

    if site.prior_on == "effects":
        return kernels.iwls(working, site.name, derivatives=True, prior=normal, groups=rows[site.name])
    return kernels.iwls(working, site.name, derivatives=True, prior=site, design=rows[site.name].T)
