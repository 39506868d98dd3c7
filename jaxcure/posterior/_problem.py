"""One data set under one model: checked arrays, a likelihood of them, and the parameters with their priors."""

import hashlib
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._arguments import suggest
from ..data import Design, Table, level_label
from ..numerics import HostValues
from ._defaults import Coefficients, Correlation, Declared, Effects, NamedAxes, Shaped
from ._likelihood import Likelihood
from ._prior_text import holds_own_class
from ._priors import Prior, checked_value, parameter_of, require_shape

EXTERNAL_RATIO = "external_ratio"  # the hazard ratio of outside evidence, which the data's own rows do not read


class Outside(NamedTuple):
    """Evidence that only the posterior takes: priors, criteria and averages over rows are those of the data alone."""

    table: Table
    likelihood: Likelihood
    rows: HostValues  # the data's, and then those of the evidence


@dataclass(frozen=True)
class Problem:
    """One data set under one model, before any sampling.

    `rows` has the likelihood's arrays, with the data's rows on their last axis. `observed` has the response as the user
    knows it.
    """

    table: Table
    designs: dict[str, Design]
    likelihood: Likelihood
    rows: HostValues
    observed: HostValues
    declared: dict[str, Declared]  # every parameter, in its order
    priors: Mapping[str, Prior]  # the user's, which take the place of the declared defaults
    readings: tuple[str, ...]  # how the data were understood
    response: str | None = "y"  # the entry of `observed` that the rows' likelihoods are of, if it is known
    context: object = None  # whatever else the model has learnt from these data
    prior_power: float = 1.0  # to which the priors' density is raised. That of group effects is part of the model.
    outside: Outside | None = None
    coded: Mapping[str, pd.Index] = field(default_factory=dict)  # the levels behind the codes in a user's own model
    has_sampling_weights: bool = False  # then the draws get the sandwich's spread

    @property
    def all_rows(self) -> HostValues:
        """The arrays that the posterior is given: the data's rows, and then any outside counts."""
        return self.outside.rows if self.outside else self.rows

    def with_prior_power(self, power: float) -> "Problem":
        return replace(self, prior_power=power)

    @property
    def count(self) -> int:
        return len(self.table.frame)

    @cached_property
    def effects(self) -> dict[str, Effects]:
        return {name: kind for name, kind in self.declared.items() if isinstance(kind, Effects)}

    @cached_property
    def group_effects(self) -> dict[str, Effects]:
        """The effects but those of smooth terms."""
        return {name: kind for name, kind in self.effects.items() if not kind.is_smooth}

    @cached_property
    def incidental(self) -> list[str]:
        """The effects and derived quantities, which tables and plots show only on request."""
        derived = [name for name, kind in self.declared.items() if isinstance(kind, Shaped) and kind.derived]
        return [*self.effects, *derived]

    @cached_property
    def axes(self) -> dict[str, NamedAxes]:

        def own(name: str, kind: Declared) -> NamedAxes:
            if isinstance(kind, Shaped):
                return kind.axes
            if isinstance(kind, Correlation):
                return {f"{name}_term": list(kind.terms), f"{name}_other": list(kind.terms)}
            terms = self.designs[name].labels if isinstance(kind, Coefficients) else kind.terms
            levels = {f"{name}_level": kind.levels} if isinstance(kind, Effects) else {}
            return levels | ({f"{name}_term": list(terms)} if terms else {})

        return {name: own(name, kind) for name, kind in self.declared.items()}

    @cached_property
    def labels(self) -> dict[str, list[str] | None]:
        """Every parameter in its order, with its elements' labels unless it is a scalar."""
        return {
            name: list(map(", ".join, product(*axes.values()))) if axes else None for name, axes in self.axes.items()
        }

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(map(len, self.axes[name].values()))

    @property
    def size(self) -> int:
        """How many numbers the parameters hold, fixed ones included."""
        return len(self.elements(self.labels))

    @property
    def runs_user_code(self) -> bool:
        """Whether its density calls code that may read anything."""
        return any(map(holds_own_class, self.priors.values()))

    def elements(self, names: Iterable[str]) -> list[str]:
        """A label for each element of the named parameters."""
        found = []
        for name in names:
            labels = self.labels[name]
            found += [name] if labels is None else [f"{name}[{label}]" for label in labels]
        return found

    def are_distinct(self, names: Collection[str]) -> np.ndarray:
        """For each element, whether it says something new. In a correlation matrix, the upper triangle does."""
        flags = [np.ones(self.shape(name), bool) for name in names]
        kinds = [self.declared[name] for name in names]
        return np.concatenate(
            [np.ravel(np.triu(f, 1) if isinstance(k, Correlation) else f) for f, k in zip(flags, kinds, strict=True)]
        )

    def distinct_elements(self, names: Collection[str]) -> list[str]:
        return list(compress(self.elements(names), self.are_distinct(names))) if names else []

    def shown_elements(self, names: Collection[str]) -> list[str]:
        """The distinct elements, less the straight parts of smooths, which mean little by themselves."""
        lines = {
            f"{name}[{label}]"
            for name, design in self.designs.items()
            for term in design.formula.smooths.values()
            for label in design.labels_of(term)
        }
        return [label for label in self.distinct_elements(names) if label not in lines]

    def fingerprint(self, stored: str | None = None) -> str:
        """What tells this problem from others. If a file has `stored` it in an earlier form, it is given in that."""
        hasher = hashlib.sha256()
        for name, column in [
            *self.table.by_row().frame.items(),
            *(self.outside.table.frame.items() if self.outside else ()),
        ]:
            if column.dtype == "category":
                content = repr([level_label(value) for value in column]).encode()
            else:
                content = column.to_numpy(float).tobytes()
            hasher.update(str(name).encode() + content)
        return hasher.hexdigest()

    def fixed(self) -> HostValues:
        numbers = {name: value for name, value in self.priors.items() if isinstance(value, np.ndarray)}
        if EXTERNAL_RATIO not in self.declared:  # one model may be fitted with outside evidence and without
            numbers.pop(EXTERNAL_RATIO, None)
        return dict(self._value(name, value, f"the fixed value of {name!r}", True) for name, value in numbers.items())

    def _value(self, name: str, value: np.ndarray, what: str, may_be_scalar: bool) -> tuple[str, np.ndarray]:
        """The parameter that a name stands for, and its value in its full shape."""
        if (own := name if name in self.labels else parameter_of(name)) not in self.labels:
            raise ValueError(f"params names {name!r}, which is not a parameter. {suggest(name, self.labels)}")
        if value.shape != (shape := self.shape(own)):
            require_shape(what, value.shape, self.labels[own], may_be_scalar)
        value = value if own == name else value**-0.5
        return own, value.reshape(shape) if value.size == math.prod(shape) else np.broadcast_to(value, shape)

    def starting_values(self, init: HostValues) -> HostValues:
        """The free parameters that are named, or some of whose elements are, with NaN for any other element."""
        fixed, values = self.fixed(), HostValues()
        for given, number in init.items():
            name = str(given).partition("[")[0]
            if name != given and name in self.labels and given in (elements := self.elements([name])):
                if number.size != 1:
                    raise ValueError(f"init[{given!r}] must be one number")
                value = values.get(name, np.full(self.shape(name), np.nan)).copy()
                value.flat[elements.index(given)] = number.item()
            elif given in self.labels or parameter_of(str(given)) in self.labels:
                name, value = self._value(given, number, f"init[{given!r}]", True)
            else:
                known = [*self.labels, *self.elements(self.labels)] if name != given else self.labels
                raise ValueError(f"init names {given!r}, which is not a parameter. {suggest(given, known)}")
            if name not in fixed:
                values[name] = value
            elif not np.allclose(np.where(np.isnan(value), fixed[name], value), fixed[name], 1e-12, 0):
                raise ValueError(f"init gives {name!r} another value than the one at which the priors fix it")
        return values

    def parameters(self, params: Mapping[str, object], optional: Collection[str] = ()) -> HostValues:
        """A value for every parameter but the `optional`, from the user's and the fixed."""
        values = self.fixed()
        for given, number in params.items():
            name, value = self._value(given, checked_value(given, number), f"params[{given!r}]", False)
            if name in values and not np.allclose(value, values[name], 1e-12, 0):
                raise ValueError(f"params gives {name!r} another value than the one at which the priors fix it")
            values[name] = value
        if missing := [name for name in self.labels if name not in values and name not in optional]:
            raise ValueError(f"params lacks {', '.join(missing)}")
        return values
