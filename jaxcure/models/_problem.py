"""One data set under one model: checked arrays, and the posterior that priors make of them."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from .._arguments import suggest
from ..data._columns import Table
from ..data._design import Design, label
from . import _priors
from ._posterior import CHUNKED_FROM, ROW_CHUNK, Likelihood, Posterior, Values
from ._priors import Coefficients, Scalar
from ._site import Site


class Setup(NamedTuple):
    """A posterior, a typical x to start from, and the priors as given or defaulted."""

    posterior: Posterior
    start: np.ndarray
    priors: Values


@dataclass(frozen=True)
class Problem:
    """`rows` feeds the likelihood; `observed` is the response as the user would recognise it."""

    table: Table
    designs: dict[str, Design]
    groups: dict[str, list[str]]  # the levels of each grouping factor
    likelihood: Likelihood
    rows: Values
    observed: Values
    defaults: dict[str, Coefficients | Scalar]
    readings: tuple[str, ...]

    @property
    def count(self) -> int:
        """How many rows."""
        return len(self.table.frame)

    @cached_property
    def labels(self) -> dict[str, list[str] | None]:
        """Every parameter in its order, with its elements' labels if it is a vector."""
        own = {name: self.designs[name].labels if name in self.designs else None for name in self.defaults}
        return own | {f"u_{name}": levels for name, levels in self.groups.items()}

    @property
    def size(self) -> int:
        """How many numbers the parameters hold, fixed ones included."""
        return sum(len(labels) if labels else 1 for labels in self.labels.values())

    def elements(self, names: Iterable[str]) -> list[str]:
        """A label for each element of the named parameters."""
        return [f"{name}[{i}]" if self.labels[name] else name for name in names for i in self.labels[name] or [""]]

    def fingerprint(self) -> str:
        """Of the columns in use."""
        hasher = hashlib.sha256()
        for name, column in self.table.frame.items():
            text = repr([label(value) for value in column]) if column.dtype == "category" else None
            hasher.update(name.encode() + (text.encode() if text else column.to_numpy(float).tobytes()))
        return hasher.hexdigest()

    def fixed(self, priors: Mapping[str, Any]) -> Values:
        """The values of the parameters that the priors fix."""
        numbers = {name: value for name, value in priors.items() if not isinstance(value, dist.Distribution)}
        for name in [name for name in numbers if name.startswith("precision_")]:
            numbers[_priors.parameter_of(name)] = numbers.pop(name) ** -0.5
        return {
            name: self._shaped(name, value, f"the fixed value of {name!r}", True) for name, value in numbers.items()
        }

    def _shaped(self, name: str, value: np.ndarray, what: str, may_be_scalar: bool) -> np.ndarray:
        _priors.require_shape(what, value.shape, labels := self.labels[name], may_be_scalar)
        return value.reshape(()) if labels is None else np.broadcast_to(value, len(labels))

    def parameters(
        self, params: Mapping[str, Any], priors: Mapping[str, Any], optional: tuple[str, ...] = ()
    ) -> Values:
        """A value for every parameter, from the user's and the fixed. Names with the `optional` prefixes may lack."""
        values = self.fixed(priors)
        for name, value in params.items():
            value = _priors.checked_value(name, value)
            if name.startswith("precision_") and (scale := _priors.parameter_of(name)) in self.labels:
                name, value = scale, value**-0.5
            if name not in self.labels:
                raise ValueError(f"params names {name!r}, which is not a parameter. {suggest(name, self.labels)}")
            value = self._shaped(name, value, f"params[{name!r}]", False)
            if name in values and not np.allclose(value, values[name], 1e-12, 0):
                raise ValueError(f"params gives {name!r} another value than the one at which the priors fix it")
            values[name] = value
        if missing := [name for name in self.labels if name not in values and not name.startswith(optional)]:
            raise ValueError(f"params lacks {', '.join(missing)}")
        return values

    def _coefficient_site(self, name: str, default: Coefficients, prior: Any, flat: bool) -> tuple[Site, np.ndarray]:
        design, weights = self.designs[name], self.rows["weight"] / self.rows["weight"].sum()
        basis = design.orthonormal_basis(weights)
        mean = default.centre / default.unit * (weights @ design.fitted @ basis)
        basis, shape = basis * default.unit, mean.shape
        if prior is None or flat:
            scales = np.where((np.arange(len(mean)) > 0) & design.has_intercept, default.slope, default.level)
            normal = None if flat else dist.Normal(mean, scales, validate_args=False)
            return Site(name, shape, "nothing" if flat else "coordinates", normal, constraints.real, basis), mean
        site = _priors.constrained(name, shape, _priors.in_floats(prior), "value", *_priors.bounds(prior.support))
        if site.support is constraints.real:
            return replace(site, basis=basis), mean
        return site, _priors.free_start(site, basis @ mean, np.linalg.norm(basis, axis=1))

    def _scalar_site(self, name: str, default: Scalar, prior: Any, on: str) -> tuple[Site, np.ndarray]:
        prior = default.prior if prior is None else prior
        low, high = (default.lowest, np.inf) if on == "nothing" else _priors.bounds(prior.support)
        if on == "precision":
            with np.errstate(divide="ignore"):
                low, high = high**-0.5, low**-0.5
        site = _priors.constrained(name, (), None if on == "nothing" else _priors.in_floats(prior), on, low, high)
        return site, _priors.free_start(site, default.typical, default.typical or 1.0)

    def setup(self, priors: Mapping[str, Any], flat: bool = False, sizes: Mapping[str, int] | None = None) -> Setup:
        """The posterior. `flat` leaves the priors out; `sizes` fills up the "rows" and each "u_g" for a batch."""
        fixed, sizes, made, shown = self.fixed(priors), sizes or {}, [], {}
        for name, default in self.defaults.items():
            key = "precision_" + name[3:] if "precision_" + name[3:] in priors and name.startswith("sd_") else name
            shown[key] = prior = priors.get(key)
            if name in fixed:
                continue
            if prior is not None:
                shape = prior.shape() if prior.event_dim or prior.shape() != (1,) else ()
                _priors.require_shape(f"the prior of {key!r}", shape, self.labels[name])
            if isinstance(default, Coefficients):
                made.append(self._coefficient_site(name, default, prior, flat))
            else:
                on = "nothing" if flat else "value" if key == name else "precision"
                made.append(self._scalar_site(name, default, prior, on))
            shown[key] = made[-1][0] if prior is None else prior
        for name, levels in self.groups.items():
            size = sizes.get(f"u_{name}", len(levels))
            made.append((Site(f"u_{name}", (size,), "effects", None, constraints.real), np.zeros(size)))
        if not made:
            raise ValueError("priors fixes every parameter, so there is nothing to fit")
        sites = tuple(site for site, _ in made)
        rows = self.rows | {site.name: site.basis.T @ self.rows[site.name] for site in sites if site.basis is not None}
        posterior = Posterior(self.likelihood, sites, fixed, _filled(rows, sizes.get("rows", self.count)))
        return Setup(posterior, np.concatenate([start for _, start in made]), shown)


def _filled(rows: Values, count: int) -> Values:
    """At least `count` rows. One of weight 0 is made a copy of a real row, so it can bring in no NaN of its own."""
    count += -count % ROW_CHUNK if count >= CHUNKED_FROM else 0
    weight = np.pad(rows["weight"], (0, count - len(rows["weight"])))
    source = np.where(weight > 0, np.arange(count), np.argmax(weight > 0))
    return {name: values.take(source, -1) for name, values in rows.items()} | {"weight": weight}
