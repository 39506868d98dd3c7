"""Priors as plain data, for files, and as text. Only NumPyro's own classes are ever built from a file."""

import inspect
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from ..sampling._checkpoint import digest
from ._priors import between, bounds, in_floats

_ATTRIBUTES = {"base_distribution": "base_dist"}
_FACTORIES = {"TruncatedNormal": dist.TruncatedNormal, "Bernoulli": dist.Bernoulli, "Binomial": dist.Binomial}
_REDUNDANT = {"validate_args", "covariance_matrix", "precision_matrix", "support"}


class UnsavedPrior(dist.Distribution):
    """Stands for a prior of the user's own class in a loaded fit, which cannot bring code with it."""

    def __init__(self, name: str) -> None:
        self.name = name
        super().__init__()

    @property
    def support(self) -> Any:  # type: ignore[override]
        raise ValueError(f"{self.name} is not one of NumPyro's classes, so it was not saved. Build the model anew.")


def _class_named(name: str) -> Any:
    for module, base in ((dist, dist.Distribution), (transforms, transforms.Transform)):
        if inspect.isclass(found := getattr(module, name, None)) and issubclass(found, base):
            return found
    return None


def _encode(value: Any) -> Any:
    if isinstance(value, dist.Distribution | transforms.Transform):
        if _class_named(type(value).__name__) is not type(value):
            raise TypeError
        names = [
            name for name in inspect.signature(type(value).__init__).parameters if name not in {"self", *_REDUNDANT}
        ]
        arguments = {name: _encode(getattr(value, _ATTRIBUTES.get(name, name))) for name in names}
        return {"class": type(value).__name__, "arguments": arguments}
    if isinstance(value, constraints.Constraint):
        return {"between": [_encode(end) for end in bounds(value)]}
    if isinstance(value, list | tuple):
        return {"items": [_encode(item) for item in value]}
    if np.asarray(value).dtype == object and value is not None:
        raise TypeError
    return np.asarray(value).tolist()


def encode(prior: Any) -> Any:
    """A distribution as its class and arguments; a fixed value as it is."""
    try:
        return _encode(prior)
    except (TypeError, AttributeError, ValueError):
        return {"unsaved": getattr(prior, "name", type(prior).__name__), "digest": digest(prior)}


def _decode(data: Any) -> Any:
    if not isinstance(data, dict):
        return np.asarray(data, float) if isinstance(data, list | float) else data
    if "between" in data:
        return between(*map(_decode, data["between"]))
    if "items" in data:
        items = [_decode(item) for item in data["items"]]
        return tuple(items) if all(isinstance(item, int) for item in items) else items
    if (kind := _class_named(data["class"]) or _FACTORIES.get(data["class"])) is None:
        raise ValueError(f"{data['class']!r} is not one of NumPyro's distributions")
    return kind(
        *map(_decode, data.get("positional", ())), **{name: _decode(value) for name, value in data["arguments"].items()}
    )


def decode(data: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(data, dict) and "unsaved" in data:
        return UnsavedPrior(data["unsaved"])
    with jax.enable_x64(True):
        prior = _decode(data)
    return in_floats(prior) if isinstance(prior, dist.Distribution) else prior


def _text(data: Any) -> str:
    if not isinstance(data, dict):
        return np.array2string(
            np.asarray(data, float),
            separator=", ",
            formatter={"all": "{:.3g}".format},
            threshold=12,
            max_line_width=999,
        ).replace("\n", "")
    if "between" in data:
        return _text(data["between"])
    if "items" in data:
        return f"[{', '.join(map(_text, data['items']))}]"
    return data.get("unsaved") or f"{data['class']}({', '.join(map(_text, data['arguments'].values()))})"


def describe(prior: Any) -> str:
    """One line."""
    if type(prior) is dist.MultivariateNormal:
        sd = np.linalg.norm(prior.scale_tril, axis=-1)
        return f"MultivariateNormal(mean {_text(prior.loc)}, sd {_text(sd)})"
    return _text(encode(prior)) if isinstance(prior, dist.Distribution) else f"fixed at {_text(prior)}"
