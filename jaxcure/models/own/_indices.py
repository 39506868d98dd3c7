"""Finding an index past an array's end. JAX raises no error, but reads the nearest element or drops the value."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial

import jax
import numpy as np
from jax import Array, lax
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from ...numerics import PyTree, Values
from ...runtime import Pure
from ._terms import Range
from ._tracing import Frozen, Survey

_INDEXING = ("gather", "dynamic_slice", "scatter", "scatter-add")
_LARGEST_FILL = 2**31 - 1  # where the user gives none, JAX fills in NaN or the furthest integer
_LOOPS = ("scan", "while", "cond")
_CALLS = ("jit", "pjit", "closed_call", "checkpoint", "remat", "remat2", "custom_jvp_call", "custom_vjp_call")


def _is_meant(equation: JaxprEqn) -> bool:
    """Whether an index past the end is meant in this operation, or in any within it."""
    name, params = equation.primitive.name, equation.params
    if name == "gather":  # the user's `mode="clip"` or `fill_value`. A slice under vmap clips too, but keeps its axes.
        is_clipped = params["mode"] == lax.GatherScatterMode.CLIP and params["dimension_numbers"].collapsed_slice_dims
        is_filled = params["fill_value"] is not None and abs(float(params["fill_value"])) < _LARGEST_FILL
        return bool(is_clipped or is_filled)
    if name.startswith("scatter"):  # JAX's `nonzero` and `repeat`, and so an LKJ prior, count by dropping whole numbers
        is_count = np.issubdtype(getattr(equation.outvars[0].aval, "dtype", float), np.integer)
        return bool(is_count or params["mode"] == lax.GatherScatterMode.CLIP)
    inner = (own for own in jax.tree.leaves(list(params.values())) if isinstance(own, Jaxpr | ClosedJaxpr))
    return any(_is_meant(own) for jaxpr in inner for own in jaxpr.eqns)


def _evaluated(jaxpr: Jaxpr, constants: Sequence[Array], inputs: Sequence[Array], errors: list[checkify.Error]) -> list:
    """The outputs. Operations are checked one by one, so that a loop which checkify cannot enter hides nothing else."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variables: Sequence) -> list:
        return [own.val if isinstance(own, Literal) else known[own] for own in variables]

    for equation in jaxpr.eqns:
        name, given, results = equation.primitive.name, read(equation.invars), None
        run = partial(equation.primitive.bind, **equation.params)
        if name in _CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            body, own = (inner.jaxpr, inner.consts) if isinstance(inner, ClosedJaxpr) else (inner, [])
            known.update(zip(equation.outvars, _evaluated(body, own, given, errors), strict=True))
            continue
        if name in (*_INDEXING, *_LOOPS) and not _is_meant(equation):
            with suppress(ValueError):  # a loop under vmap, whose length differs between rows
                error, results = checkify.checkify(partial(run, *given), checkify.index_checks)()
                errors.append(error)
        results = run(*given) if results is None else results
        known.update(zip(equation.outvars, results if equation.primitive.multiple_results else [results], strict=True))
    return read(jaxpr.outvars)


@partial(jax.jit, static_argnums=0)
def _errors(function: Pure, constants: tuple[Array, ...], x: Array | Values) -> list[checkify.Error]:
    traced, errors = jax.make_jaxpr(lambda: function(constants, x)[0])(), list[checkify.Error]()
    _evaluated(traced.jaxpr, traced.consts, [], errors)
    return errors


def stray_index(joint: Frozen, survey: Survey, ranges: Mapping[str, Range]) -> str | None:
    """The refusal, if the model has such an index, be it a constant or from a column."""
    if not joint.function.uses(*_INDEXING):
        return None
    x: PyTree = np.zeros(sum(map(math.prod, survey.free_shapes.values())))
    if ranges:  # at their greatest values
        highest = {name: np.nan_to_num(span.high, posinf=max(span.low, 0)) for name, span in ranges.items()}
        x = {name: np.full(shape, highest.get(name, 0), float) for name, shape in survey.free_shapes.items()}
    with suppress(Exception):  # the model may not run at this x, as a callback may not
        for message in filter(None, (error.get() for error in _errors(*joint, x))):
            return (
                f"the model has an {message.strip().splitlines()[0].strip()} Indices count from 0, so take 1 from "
                "groups that count from 1. If the nearest element is meant, write array.at[index].get(mode='clip')."
            )
    return None
