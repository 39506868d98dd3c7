"""A free parameter with its prior, as a pytree."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Sorted:
    """A distribution with its fields in a dict. NumPyro's own order of them changes from one process to the next,
    and with it the key of JAX's disk cache."""

    kind: Any = field(metadata={"static": True})
    static: Any = field(metadata={"static": True})
    fields: dict[str, Any]


def _sorted(law: Any) -> Any:
    if getattr(type(law), "tree_flatten", None) is not Distribution.tree_flatten:
        return law
    children, static = law.tree_flatten()
    return _Sorted(type(law), static, dict(zip(law.gather_pytree_data_fields(), map(_sorted, children), strict=True)))


def _restored(law: Any) -> Any:
    if not isinstance(law, _Sorted):
        return law
    return law.kind.tree_unflatten(law.static, [_restored(law.fields[k]) for k in law.kind.gather_pytree_data_fields()])


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Site:
    """One free parameter. Its value is `basis @ coordinates`, or the coordinates themselves."""

    name: str
    shape: tuple[int, ...]
    prior_on: str  # "value", "coordinates", "precision", "nothing", or "effects" for N(0, sd^2)
    prior: Any
    support: Any
    basis: Any = None

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (_sorted(self.prior), self.support, self.basis), (self.name, self.shape, self.prior_on)

    @classmethod
    def tree_unflatten(cls, static: tuple[str, tuple[int, ...], str], children: tuple) -> "Site":
        return cls(*static, _restored(children[0]), *children[1:])

    def value(self, coordinates: Array) -> Array:
        """On the user's scale."""
        return coordinates if self.basis is None else (self.basis * coordinates).sum(-1)

    def log_prob(self, coordinates: Array) -> Array:
        """The log prior density, up to a constant."""
        if self.prior_on == "precision":
            return self.prior.log_prob(coordinates**-2).sum() + math.log(2) - 3 * jnp.log(coordinates)
        if self.prior_on in ("value", "coordinates"):
            return self.prior.log_prob(self.value(coordinates) if self.prior_on == "value" else coordinates).sum()
        return jnp.zeros((), coordinates.dtype)

    @property
    def precision_matrix(self) -> Array:
        """That of the prior, for the coordinates; 0 where it has no variance."""
        precision = getattr(self.prior, "precision_matrix", None)
        if precision is None:
            try:
                precision = jnp.diag(jnp.broadcast_to(jnp.nan_to_num(1 / self.prior.variance), self.shape))
            except NotImplementedError:
                precision = jnp.zeros(self.shape * 2)
        return (
            precision if self.basis is None or self.prior_on == "coordinates" else self.basis.T @ precision @ self.basis
        )
