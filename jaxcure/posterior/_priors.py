"""The checks on a user's priors, and what is read off them: their supports and their moments."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import constraints, transforms

from .._arguments import listed, suggest
from ..numerics import usual_tracing
from ._box import Box

_INTERVALS = (
    type(constraints.real), constraints.greater_than, constraints.less_than, constraints.interval, Box,
)  # fmt: skip
Prior: TypeAlias = dist.Distribution | np.ndarray  # an array fixes the parameter
GivenPriors: TypeAlias = Mapping[str, dist.Distribution | ArrayLike | Sequence[float]]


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
    if below != np.isfinite(low).any() or above != np.isfinite(high).any():
        return Box(low, high)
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


def is_positive(name: str) -> bool:
    return name in ("sigma", "external_ratio") or name.startswith(("sd_", "precision_"))


def precision_name(name: str) -> str:
    """The other name under which a standard deviation sd_g may get its prior: precision_g."""
    return "precision_" + name.removeprefix("sd_") if name.startswith("sd_") else name


def parameter_of(name: str) -> str:
    """The parameter that a name stands for: sd_g for precision_g, and otherwise itself."""
    return "sd_" + name.removeprefix("precision_") if name.startswith("precision_") else name


def prior_moments(prior: dist.Distribution) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation; NaN where NumPyro does not give them."""
    if type(prior) is dist.Normal:  # the usual cases, without waiting for JAX to compile their arithmetic
        return np.asarray(prior.loc, float), np.asarray(prior.scale, float)
    if type(prior) is dist.Uniform:
        low, high = bounds(prior.support)
        return (low + high) / 2, (high - low) / np.sqrt(12)
    if type(prior) is dist.MultivariateNormal:
        return np.asarray(prior.loc, float), np.linalg.norm(np.asarray(prior.scale_tril, float), axis=-1)
    try:
        with usual_tracing():
            return np.asarray(prior.mean, float), np.sqrt(np.asarray(prior.variance, float))
    except NotImplementedError:
        return np.array(np.nan), np.array(np.nan)


def lkj_concentration(prior: object) -> float:
    """The concentration of an LKJ, on a matrix or on its root."""
    root = prior.base_dist if isinstance(prior, dist.TransformedDistribution) else prior
    assert isinstance(root, dist.LKJCholesky)
    return float(np.asarray(root.concentration))


def _check_element(key: str, prior: object, priors: GivenPriors, names: list[str]) -> None:
    """Refuse the key, unless it can be one element of a parameter. Only the data tell which elements there are."""
    name = str(key).partition("[")[0]
    if name not in names or not key.endswith("]") or name.startswith(("corr_", "precision_")):
        raise ValueError(f"priors names {key!r}, which is not a parameter of this model. {suggest(key, names)}")
    if not isinstance(prior, dist.Distribution) or prior.shape() not in ((), (1,)):
        raise ValueError(
            f"the prior of {key!r} must be a distribution of one number. To fix one coefficient of beta, put its term "
            "in an offset; to fix any at 0, remove its term."
        )
    if name in priors and not isinstance(priors[name], dist.Distribution):
        raise ValueError(f"priors fixes {name!r}, so {key!r} can have no prior. Keep one.")
    if name != precision_name(name) and precision_name(name) in priors:
        raise ValueError(f"priors gives both {precision_name(name)!r} and {key!r}. Keep one.")


def checked_priors(priors: GivenPriors | None, names: list[str]) -> dict[str, Prior]:
    if priors is not None and not isinstance(priors, Mapping):
        raise ValueError(f"priors must be a dict, with keys among {', '.join(names)}")
    checked: dict[str, Prior] = {}
    for name, prior in (priors or {}).items():
        if name not in names:
            _check_element(name, prior, priors or {}, names)
        if name.startswith("precision_") and parameter_of(name) in (priors or ()):
            raise ValueError(f"priors gives both {name!r} and its standard deviation. Keep one.")
        try:
            if name.startswith("corr_") and isinstance(prior, dist.Distribution):
                if not isinstance(prior, dist.LKJ | dist.LKJCholesky):
                    raise ValueError("it must be an LKJ, or a matrix that fixes it")
                checked[name] = dist.LKJ(prior.event_shape[0], lkj_concentration(prior), validate_args=False)
            elif isinstance(prior, dist.Distribution):
                low, high = prior_bounds(prior)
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


def checked_value(name: str, value: object) -> np.ndarray:
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric, or in priors a NumPyro distribution, not {value!r}") from None
    if not np.isfinite(array).all() or (is_positive(name) and (array <= 0).any()):
        raise ValueError(f"{name} must be {'finite and positive' if is_positive(name) else 'finite'}, not {value!r}")
    if name.startswith("corr_") and array.ndim == 2 and not _is_correlation(array):
        raise ValueError(f"{name} must be a correlation matrix, not {value!r}")
    return array


def _is_correlation(matrix: np.ndarray) -> bool:
    if matrix.shape != matrix.T.shape or not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        return False
    return bool(np.linalg.eigvalsh(matrix).min() > 0)


def require_shape(what: str, shape: tuple[int, ...], labels: list[str] | None, may_be_scalar: bool = True) -> None:
    size = 1 if labels is None else len(labels)
    if shape != (size,) and not (shape == () and (may_be_scalar or size == 1)):
        wanted = "a scalar" if labels is None else f"{size} values, for {listed(labels, 12)}"
        raise ValueError(f"{what} has shape {shape}, but needs {wanted}")


def in_floats(prior: dist.Distribution) -> dist.Distribution:
    """The prior with NumPy floats, so that Uniform(-1, 1) and Uniform(-1.0, 1.0) compile to one program."""
    return jax.tree.map(lambda a: np.asarray(a) if np.asarray(a).dtype == bool else np.asarray(a, float), prior)
