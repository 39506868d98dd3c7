"""Priors as plain data, for files, and as text. Only NumPyro's own classes are ever built from a file."""

import inspect
import json
from contextlib import suppress
from typing import NoReturn

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from .._numbers import readable
from .._plain import Json
from ..numerics import PyTree, usual_tracing
from ..runtime import digest
from ._priors import Prior, between, bounds, in_floats, lkj_concentration, prior_bounds, prior_moments

_ATTRIBUTES = {"base_distribution": "base_dist"}
_FACTORIES = {"TruncatedNormal": dist.TruncatedNormal, "Bernoulli": dist.Bernoulli, "Binomial": dist.Binomial}
_REDUNDANT = {"validate_args", "covariance_matrix", "precision_matrix", "support"}


class UnsavedPrior(dist.Distribution):
    """Stands for a prior of the user's own class in a loaded fit, which cannot bring code with it."""

    def __init__(self, name: str) -> None:
        self.name = name
        super().__init__()

    @property
    def support(self) -> NoReturn:  # type: ignore[override]
        raise ValueError(f"{self.name} could not be saved, as a file holds no code. Build the model anew.")


def _class_named(name: str) -> type | None:
    for module, base in ((dist, dist.Distribution), (transforms, transforms.Transform)):
        if inspect.isclass(found := getattr(module, name, None)) and issubclass(found, base):
            return found
    return None


def _encode(value: object) -> Json:
    if isinstance(value, dist.LKJ):
        return {
            "class": "LKJ",
            "arguments": {"dimension": value.event_shape[0], "concentration": lkj_concentration(value)},
        }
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


def _comes_back(prior: dist.Distribution, data: Json) -> bool:
    """Whether the data, written and read as JSON, build the same distribution."""
    again = decode_prior(json.loads(json.dumps(data)))
    with suppress(ValueError):  # its support is no interval, and follows from its class
        if not all(map(np.array_equal, prior_bounds(again), prior_bounds(prior))):
            return False
    return isinstance(again, dist.Distribution) and again.shape() == prior.shape() and _encode(again) == data


def encode_prior(prior: Prior) -> Json:
    """A distribution as its class and arguments, if `decode_prior` can build it again, and otherwise as its name alone.

    A fixed value stays as it is.
    """
    with suppress(Exception):  # a constructor may refuse its own arguments in any way
        data = _encode(prior)
        if not isinstance(prior, dist.Distribution) or _comes_back(prior, data):
            return data
    return {"unsaved": getattr(prior, "name", type(prior).__name__), "digest": digest(prior)}


def _decode(data: Json) -> PyTree:
    if not isinstance(data, dict):
        return np.asarray(data, float) if isinstance(data, list | float) else data
    if "between" in data:
        return between(*map(_decode, data["between"]))
    if "items" in data:
        items = [_decode(item) for item in data["items"]]
        return tuple(items) if all(isinstance(item, int) for item in items) else items
    if (
        data.get("class") == "MixtureGeneral"
    ):  # its support is no argument in the file, and the parts may differ in theirs
        parts = _decode(data["arguments"]["component_distributions"])
        lows, highs = zip(*map(prior_bounds, parts), strict=True)
        support = between(np.min(lows, 0), np.max(highs, 0))
        return dist.MixtureGeneral(_decode(data["arguments"]["mixing_distribution"]), parts, support=support)
    if (kind := _class_named(data["class"]) or _FACTORIES.get(data["class"])) is None:
        raise ValueError(f"{data['class']!r} is not one of NumPyro's distributions")
    return kind(
        *map(_decode, data.get("positional", ())), **{name: _decode(value) for name, value in data["arguments"].items()}
    )


def decode_prior(data: Json) -> Prior:
    if isinstance(data, dict) and "unsaved" in data:
        return UnsavedPrior(data["unsaved"])
    with jax.enable_x64(True), usual_tracing():
        prior = _decode(data)
    return in_floats(prior) if isinstance(prior, dist.Distribution) else prior


def _text(data: Json) -> str:
    if not isinstance(data, dict):
        return np.array2string(
            np.asarray(data, float),
            separator=", ",
            formatter={"float": lambda value: readable(float(value))},
            threshold=12,
            max_line_width=999,
        ).replace("\n", "")
    if "between" in data:
        return _text(data["between"])
    if "items" in data:
        return f"[{', '.join(map(_text, data['items']))}]"
    return data.get("unsaved") or f"{data['class']}({', '.join(map(_text, data['arguments'].values()))})"


def describe_prior(prior: Prior) -> str:
    if type(prior) is dist.MultivariateNormal:
        mean, sd = prior_moments(prior)
        return f"MultivariateNormal(mean {_text(mean)}, sd {_text(sd)})"
    return _text(encode_prior(prior)) if isinstance(prior, dist.Distribution) else f"fixed at {_text(prior)}"


def holds_own_class(prior: object) -> bool:
    """Whether it is, or is built from, a class of the user's own, whose code may read anything."""
    if isinstance(prior, list | tuple):
        return any(map(holds_own_class, prior))
    if not isinstance(prior, dist.Distribution | transforms.Transform):
        return False
    is_known = type(prior).__module__.partition(".")[0] in ("numpyro", "jaxcure")
    return not is_known or any(map(holds_own_class, vars(prior).values()))
