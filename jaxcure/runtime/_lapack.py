"""Keeping batches away from LAPACK on a CPU.

jaxlib splits a batch of factorisations over XLA's thread pool, and waits for the parts. Programs run on that same
pool. With one waiting on each thread, no thread is left for the parts, and all wait for ever. A single matrix is
never split. So each batched call in a program, the user's own too, becomes a loop over single ones.
"""

import math
import operator
from collections.abc import Callable
from typing import cast

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jax.extend.core.primitives import closed_call_p
from jax.stages import Traced

from ..numerics import PyTree

# For each primitive, how many axes of its first operand make one problem.
_RANKS = {"tridiagonal_solve": 1} | dict.fromkeys(
    [
        "cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr", "schur",
        "svd", "triangular_solve", "tridiagonal",
    ],
    2,
)  # fmt: skip


def _operands(equation: JaxprEqn) -> list[jax.core.ShapedArray]:
    return [cast(jax.core.ShapedArray, atom.aval) for atom in equation.invars]


def _as_loop(equation: JaxprEqn, batch: tuple[int, ...]) -> JaxprEqn:
    def single(operands: list[Array]) -> list[Array]:
        results = equation.primitive.bind(*operands, **equation.params)
        return results if equation.primitive.multiple_results else [results]

    def loop(*operands: Array) -> list[Array]:
        results = lax.map(single, [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in operands])
        return [a.reshape(*batch, *a.shape[1:]) for a in results]

    shapes = [jax.ShapeDtypeStruct(operand.shape, operand.dtype) for operand in _operands(equation)]
    return equation.replace(primitive=closed_call_p, params={"call_jaxpr": jax.make_jaxpr(loop)(*shapes)})


def _rewritten(part: PyTree) -> PyTree:
    """Rewrite any part of a jaxpr. One that holds no batched call comes back as the same object."""
    if isinstance(part, Jaxpr):
        equations = [_rewritten(equation) for equation in part.eqns]
        return part if all(map(operator.is_, equations, part.eqns)) else part.replace(eqns=equations)
    if isinstance(part, ClosedJaxpr):
        inner = _rewritten(part.jaxpr)
        return part if inner is part.jaxpr else part.replace(jaxpr=inner)
    if isinstance(part, JaxprEqn):
        if part.primitive.name in _RANKS:
            batch = _operands(part)[0].shape[: -_RANKS[part.primitive.name]]
            return _as_loop(part, batch) if math.prod(batch) > 1 else part
        params = {name: _rewritten(value) for name, value in part.params.items()}
        return part if all(map(operator.is_, params.values(), part.params.values())) else part.replace(params=params)
    if isinstance(part, tuple):  # the branches of a cond, or the solvers of a linear solve
        items = [_rewritten(item) for item in part]
        if not all(map(operator.is_, items, part)):
            return type(part)(*items) if hasattr(part, "_fields") else tuple(items)
    return part


def one_matrix_at_a_time(traced: Traced) -> Callable[..., object] | None:
    """The traced function with no batched LAPACK call, or None if it has none as it is."""
    if (jaxpr := _rewritten(traced.jaxpr)) is traced.jaxpr:
        return None
    results = jax.tree.structure(traced.out_info)
    return lambda *arguments: jax.tree.unflatten(results, jaxpr_as_fun(jaxpr)(*jax.tree.leaves(arguments)))
