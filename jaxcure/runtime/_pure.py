"""A user's function, frozen as the operations that it does now.

The arrays that it reads from outside become explicit constants, so data sets of one shape can share a program. Two
frozen functions are equal, and so share their programs, only if JAX lowers them to the same module.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, Var, jaxpr_as_fun
from jax.tree_util import PyTreeDef

from ..numerics import Numbers, PyTree, usual_tracing
from ._lowering import lowered_key, new_traces


def _primitives(part: object) -> Iterator[str]:
    """The names of the operations in a jaxpr, or in the parameters of one of its equations."""
    if isinstance(part, Jaxpr | ClosedJaxpr):
        for equation in part.eqns:
            yield equation.primitive.name
            yield from _primitives(list(equation.params.values()))
    elif isinstance(part, list | tuple):
        for item in part:
            yield from _primitives(item)


def _shapes(variables: Sequence[Var]) -> list[jax.ShapeDtypeStruct]:
    types = [cast(ShapedArray, variable.aval) for variable in variables]
    return [jax.ShapeDtypeStruct(own.shape, own.dtype) for own in types]


def _floats(arrays: Sequence[Array]) -> list[Array]:
    return [array for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]


@dataclass(frozen=True, eq=False)
class Pure:
    """A frozen function. It is called with its constants, and then the function's own arguments."""

    jaxpr: Jaxpr
    results: PyTreeDef
    x64: bool  # as it was traced
    recipe: bytes | None = None  # all that it was made from, if that holds no code of the user's

    def __call__(self, constants: Sequence[Numbers], *arguments: object) -> PyTree:
        """The function's result. Constants get back the types they were traced in, which an inner loop insists on."""
        types = [jax.dtypes.canonicalize_dtype(shape.dtype) for shape in _shapes(self.jaxpr.constvars)]
        function = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, list(map(jnp.asarray, constants, types))))
        return self.results.unflatten(function(*jax.tree.leaves(arguments)))

    def uses(self, *primitives: str) -> bool:
        """Whether any of these operations is among its own."""
        return not self._primitives.isdisjoint(primitives)

    @cached_property
    def _primitives(self) -> frozenset[str]:
        return frozenset(_primitives(self.jaxpr))

    def _values(self, constants: list[Array], arguments: list[Array]) -> list[Array]:
        return jax.tree.leaves(self(constants, arguments))

    def _with_rules(self, constants: list[Array], arguments: list[Array]) -> list[object]:
        """The values, and what a user's own rules for derivatives and for vmap give, which the values do not show.

        The package takes no second derivative of a frozen function.
        """

        def differentiable(arguments: list[Array]) -> tuple[list[Array], list[Array]]:
            values = self._values(constants, arguments)
            return _floats(values), values

        if not _floats(arguments):
            return [self._values(constants, arguments)]
        results, pull_back, values = jax.vjp(differentiable, arguments, has_aux=True)
        found: list[object] = [values, _floats(*pull_back(results))]
        if self.uses("custom_vmap_call"):
            found.append(jax.vmap(self._values, (None, 0))(constants, [jnp.stack([a, a]) for a in arguments]))
        return found

    def _lowered(self, function: Callable[..., object]) -> str | None:
        with jax.enable_x64(self.x64), usual_tracing():
            return lowered_key(function, _shapes(self.jaxpr.constvars), _shapes(self.jaxpr.invars))

    @cached_property
    def _key(self) -> str | None:
        return self.recipe.hex() if self.recipe else self._lowered(self._with_rules)

    @cached_property
    def fingerprint(self) -> str:
        """The same in any process only for a function with the same values. With a callback, no other has it."""
        return self._key or self._lowered(self._values) or uuid.uuid4().hex

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        is_alike = isinstance(other, Pure) and (self.results, self.x64) == (other.results, other.x64)
        return is_alike and self._key is not None and self._key == cast(Pure, other)._key

    def __hash__(self) -> int:
        return hash(self._key or id(self))


def frozen(function: Callable[..., object], *arguments: object) -> tuple[Pure, tuple[np.ndarray, ...]]:
    """The function for arguments of these shapes, and its constants."""
    with new_traces():
        traced, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    constants = tuple(map(np.array, traced.consts))
    # From JAX 0.11 on a jaxpr holds its constants, and a program that is kept would keep the user's data alive.
    blanks = [np.broadcast_to(np.zeros((), a.dtype), a.shape) for a in constants]
    return Pure(ClosedJaxpr(traced.jaxpr, blanks).jaxpr, jax.tree.structure(shapes), jax.enable_x64.value), constants
