"""The intervals on which priors live."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import constraints, transforms

from ..numerics import usual_tracing

_INTERVALS = (
    type(constraints.real), constraints.greater_than, constraints.less_than, constraints.interval,
)  # fmt: skip


def bounds(support: constraints.Constraint | None) -> tuple[np.ndarray, np.ndarray]:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if not isinstance(support, _INTERVALS):
        raise ValueError(f"its support is {support}, but it must be continuous, on an interval")
    return np.asarray(getattr(support, "lower_bound", -np.inf), float), np.asarray(
        getattr(support, "upper_bound", np.inf), float
    )


def between(low: ArrayLike, high: ArrayLike) -> constraints.Constraint:
    below, above = np.isfinite(low).all(), np.isfinite(high).all()
    if below and above:
        return constraints.interval(low, high)
    return constraints.greater_than(low) if below else constraints.less_than(high) if above else constraints.real


def prior_bounds(prior: dist.Distribution) -> tuple[np.ndarray, np.ndarray]:
    """The ends of a prior's support.

    NumPyro gives a transformed distribution the whole range of its last transform, whatever its base. So the base's
    ends are taken through the transforms here.
    """
    low, high = bounds(prior.support)
    if isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        return prior_bounds(prior.base_dist)
    if (
        not isinstance(prior, dist.TransformedDistribution)
        or type(prior).support is not dist.TransformedDistribution.support
    ):
        return low, high
    ends = prior_bounds(prior.base_dist)
    with jax.enable_x64(True), usual_tracing():
        for transform in prior.transforms:
            ends = _image(transform, *ends)
    return np.maximum(low, ends[0]), np.minimum(high, ends[1])


def _image(transform: transforms.Transform, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(transform, transforms.ComposeTransform):
        for part in transform.parts:
            low, high = _image(part, low, high)
        return low, high
    if transform.domain.event_dim:
        if np.isfinite([*np.ravel(low), *np.ravel(high)]).any():
            raise ValueError(f"{type(transform).__name__} mixes bounded elements, so its support is not an interval")
        return bounds(transform.codomain)
    first, second = (np.asarray(transform(jnp.asarray(end)), float) for end in (low, high))
    if np.isnan(first).any() or np.isnan(second).any():
        raise ValueError(f"{type(transform).__name__} is not defined over all of its base's support")
    return np.minimum(first, second), np.maximum(first, second)
