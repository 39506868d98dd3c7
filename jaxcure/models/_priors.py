"""Priors: the defaults, and the checks on a user's own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from scipy import special

from .._arguments import suggest
from ._site import Site

_INTERVALS = (
    type(constraints.real), constraints.greater_than, constraints.less_than, constraints.interval,
)  # fmt: skip


@dataclass(frozen=True)
class Coefficients:
    """A default prior for a linear predictor, in multiples of `unit`.

    Its average over the rows is N(centre, level^2), and each orthonormal direction about that is N(0, slope^2).
    So shifting, scaling or recoding the covariates changes nothing (it is Zellner's g-prior).
    """

    level: float
    slope: float
    centre: float = 0.0
    unit: float = 1.0


@dataclass(frozen=True)
class Scalar:
    """A default prior, a typical value to start from, and the value that the parameter must exceed."""

    prior: dist.Distribution
    typical: float
    lowest: float = -np.inf


def is_positive(name: str) -> bool:
    """Whether the parameter is a scale or a precision."""
    return name == "sigma" or name.startswith(("sd_", "precision_"))


def parameter_of(name: str) -> str:
    """The parameter that a name stands for: sd_g for precision_g, and otherwise itself."""
    return "sd_" + name.removeprefix("precision_") if name.startswith("precision_") else name


def bounds(support: Any) -> tuple[np.ndarray, np.ndarray]:
    """The ends of an elementwise support."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if not isinstance(support, _INTERVALS):
        raise ValueError(f"its support is {support}, but it must be continuous, on an interval")
    return np.asarray(getattr(support, "lower_bound", -np.inf), float), np.asarray(
        getattr(support, "upper_bound", np.inf), float
    )


def moments(prior: dist.Distribution) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation; NaN where NumPyro does not give them."""
    if type(prior) is dist.Normal:  # the usual cases, without waiting for JAX to compile their arithmetic
        return np.asarray(prior.loc, float), np.asarray(prior.scale, float)
    if type(prior) is dist.Uniform:
        low, high = bounds(prior.support)
        return (low + high) / 2, (high - low) / np.sqrt(12)
    if type(prior) is dist.MultivariateNormal:
        return np.asarray(prior.loc, float), np.linalg.norm(np.asarray(prior.scale_tril, float), axis=-1)
    try:
        return np.asarray(prior.mean, float), np.sqrt(np.asarray(prior.variance, float))
    except NotImplementedError:
        return np.array(np.nan), np.array(np.nan)


def checked_priors(priors: Mapping[str, Any] | None, names: list[str]) -> dict[str, Any]:
    """The user's priors, each a distribution or the array that fixes the parameter."""
    if priors is not None and not isinstance(priors, Mapping):
        raise ValueError(f"priors must be a dict, with keys among {', '.join(names)}")
    checked = {}
    for name, prior in (priors or {}).items():
        if name not in names:
            raise ValueError(f"priors names {name!r}, which is not a parameter of this model. {suggest(name, names)}")
        if name.startswith("precision_") and parameter_of(name) in (priors or ()):
            raise ValueError(f"priors gives both {name!r} and its standard deviation. Keep one.")
        try:
            if isinstance(prior, dist.Distribution):
                low, high = bounds(prior.support)
                if isinstance(prior, dist.ImproperUniform | dist.Delta):
                    raise ValueError("it must be a proper density; give a number to fix a parameter")
                if is_positive(name) and (low < 0).any():
                    raise ValueError("its support must be positive, as that of HalfNormal or LogNormal is")
                if not (low < high).all() or any(np.isnan(leaf).any() for leaf in jax.tree.leaves(prior)):
                    raise ValueError("its arguments are not valid")
                checked[name] = prior
            else:
                checked[name] = checked_value(name, prior)
        except ValueError as error:
            raise ValueError(f"the prior of {name!r} cannot be used: {error}") from None
    return checked


def checked_value(name: str, value: Any) -> np.ndarray:
    """A parameter's value as floats."""
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric, or in priors a NumPyro distribution, not {value!r}") from None
    if not np.isfinite(array).all() or (is_positive(name) and (array <= 0).any()):
        raise ValueError(f"{name} must be finite{' and positive' * is_positive(name)}, not {value!r}")
    return array


def require_shape(what: str, shape: tuple[int, ...], labels: list[str] | None, may_be_scalar: bool = True) -> None:
    """Refuse a shape that does not fit a scalar parameter, or a vector with these labels."""
    size = 1 if labels is None else len(labels)
    if shape != (size,) and not (shape == () and (may_be_scalar or size == 1)):
        wanted = "a scalar" if labels is None else f"{size} values, for {', '.join(labels[:12])}{', ...' * (size > 12)}"
        raise ValueError(f"{what} has shape {shape}, but needs {wanted}")


def in_floats(prior: dist.Distribution) -> dist.Distribution:
    """With NumPy floats for arguments, so that Uniform(-1, 1) and Uniform(-1.0, 1.0) compile to one program."""
    return jax.tree.map(lambda a: np.asarray(a) if np.asarray(a).dtype == bool else np.asarray(a, float), prior)


def between(low: Any, high: Any) -> Any:
    """The inverse of `bounds`."""
    below, above = np.isfinite(low).all(), np.isfinite(high).all()
    if below and above:
        return constraints.interval(low, high)
    return constraints.greater_than(low) if below else constraints.less_than(high) if above else constraints.real


def constrained(name: str, shape: tuple[int, ...], prior: Any, prior_on: str, low: Any, high: Any) -> Site:
    """A site with an elementwise support."""
    if any(np.isfinite(end).any() != np.isfinite(end).all() for end in (low, high)):
        raise ValueError(f"the prior of {name!r} must bound all of its elements on a side, or none")
    low, high = (np.broadcast_to(end, shape) if shape else np.reshape(end, ()) for end in (low, high))
    return Site(name, shape, prior_on, prior, between(low, high))


def free_start(site: Site, typical: Any, scale: Any) -> np.ndarray:
    """The part of x at the `typical` coordinates, or a fraction of `scale` inside the support's nearest end."""
    low, high = getattr(site.support, "lower_bound", -np.inf), getattr(site.support, "upper_bound", np.inf)
    margin = np.minimum(0.1 * scale, (high - low) / 4)
    inside = np.clip(typical, low + margin, high - margin)
    if np.isfinite(high - low).all():
        return np.ravel(special.logit((inside - low) / (high - low)))
    distance = np.minimum(inside - low, high - inside)
    return np.ravel(np.log(distance) if np.isfinite(distance).all() else inside)


def on_user_scale(site: Any) -> Any:
    """A site's prior, as one on its value. What the user gave stays as it is."""
    if not isinstance(site, Site):
        return site
    if site.prior_on != "coordinates":
        return site.prior
    mean, factor = site.basis @ site.prior.loc, np.asarray(np.linalg.qr((site.basis * site.prior.scale).T, "r")).T
    if len(mean) == 1:
        return dist.Normal(mean[0], abs(factor[0, 0]), validate_args=False)
    with jax.enable_x64(True):
        return in_floats(
            dist.MultivariateNormal(mean, scale_tril=factor * np.sign(np.diag(factor)), validate_args=False)
        )
