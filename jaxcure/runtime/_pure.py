"""A user's function, frozen as the operations that it does now.

What it reads from outside becomes explicit arrays. Two tracings that do the same operations are equal, so they share
their compiled programs, and none can go stale.
"""

import hashlib
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun
from jax.tree_util import PyTreeDef

from ..numerics import Numbers, PyTree


class _Digest(NamedTuple):
    key: bytes
    primitives: frozenset[str]


# JAX hands out one jaxpr for each call of a jitted function such as jnp.where, so most are seen again and again.
_digests: WeakKeyDictionary[Jaxpr, _Digest] = WeakKeyDictionary()
_type_name = lru_cache(1024)(str)


def _described(part: object, primitives: set[str]) -> object:
    """All that decides what a parameter of an equation means, as something whose repr says it."""
    if isinstance(part, Jaxpr):
        primitives |= (inner := _digest(part)).primitives
        return inner.key
    if isinstance(part, ClosedJaxpr):
        return _described([part.jaxpr, *map(np.asarray, part.consts)], primitives)
    if isinstance(part, list | tuple):
        return [_described(item, primitives) for item in part]
    if isinstance(part, np.ndarray):
        return part.dtype.str, part.shape, hashlib.sha256(part.tobytes()).digest()
    is_function = (callable(part) and not isinstance(part, type)) or hasattr(part, "call_wrapped")
    return "a rule for derivatives" if is_function else part


def _digest(jaxpr: Jaxpr) -> _Digest:
    if jaxpr in _digests:
        return _digests[jaxpr]
    places: dict[Var, int] = {}
    primitives = {equation.primitive.name for equation in jaxpr.eqns}

    def named(atom: Var | Literal) -> tuple[object, str]:
        own = np.asarray(atom.val).tobytes() if isinstance(atom, Literal) else places.setdefault(atom, len(places))
        return own, _type_name(atom.aval)

    lines: list[object] = [list(map(named, [*jaxpr.constvars, *jaxpr.invars]))]
    for equation in jaxpr.eqns:
        parameters = [(name, _described(value, primitives)) for name, value in sorted(equation.params.items())]
        lines.append((equation.primitive.name, list(map(named, [*equation.invars, *equation.outvars])), parameters))
        if "callback" in equation.primitive.name:  # its Python may read anything
            lines.append(uuid.uuid4())
    lines.append(list(map(named, jaxpr.outvars)))
    _digests[jaxpr] = _Digest(hashlib.sha256(repr(lines).encode()).digest(), frozenset(primitives))
    return _digests[jaxpr]


@dataclass(frozen=True)
class Pure:
    """A frozen function. It is called with its constants, and then the function's own arguments."""

    key: str
    results: PyTreeDef
    primitives: frozenset[str] = field(compare=False)
    jaxpr: Jaxpr = field(compare=False, repr=False)

    def __call__(self, constants: Sequence[Numbers], *arguments: object) -> PyTree:
        """The function's result. Constants get back the types they were traced in, which an inner loop insists on."""
        types = [jax.dtypes.canonicalize_dtype(cast(ShapedArray, v.aval).dtype) for v in self.jaxpr.constvars]
        function = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, list(map(jnp.asarray, constants, types))))
        return self.results.unflatten(function(*jax.tree.leaves(arguments)))

    def uses(self, *primitives: str) -> bool:
        """Whether any of these operations is among its own."""
        return not self.primitives.isdisjoint(primitives)


def frozen(function: Callable[..., object], *arguments: object) -> tuple[Pure, tuple[np.ndarray, ...]]:
    """The function for arguments of these shapes, and its constants."""
    traced, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)  # no cache knows it
    key, primitives = _digest(traced.jaxpr)
    pure = Pure(key.hex(), jax.tree.structure(shapes), primitives, traced.jaxpr)
    return pure, tuple(map(np.array, traced.consts))
