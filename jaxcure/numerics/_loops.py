"""Machinery for elementwise functions that hold loops: `grad` of any order, and one loop under `vmap`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._elementary import once

Pointwise = Callable[..., tuple[Array, ...]]

_AT_ONCE = 16


def _merging_batches(function: Pointwise) -> Pointwise:
    """Under `vmap`, hand the function all lanes at once, so that no lane waits on another's loop."""
    merged = jax.custom_batching.custom_vmap(function)

    @merged.def_vmap
    def rule(_: int, batched: list[bool], *args: Array) -> tuple[tuple[Array, ...], tuple[bool, ...]]:
        results = merged(*(arg if mapped else arg[None] for arg, mapped in zip(args, batched, strict=True)))
        return results, (True,) * len(results)

    return merged


def _with_partials(function: Pointwise, varying: int) -> Pointwise:
    def extended(*args: Array) -> tuple[Array, ...]:
        partials: tuple[Array, ...] = ()
        for i in range(varying):

            def along(x: Array, i: int = i) -> tuple[Array, ...]:
                return function(*args[:i], x, *args[i + 1 :])

            values, slopes = jax.jvp(along, (args[i],), (jnp.ones_like(args[i]),))
            partials += slopes
        return values + partials

    return extended


def differentiable(function: Pointwise, varying: int, extended: Pointwise | None = None) -> Pointwise:
    """Make an elementwise function differentiable, in both modes, in its first `varying` arguments.

    The arguments have one rank and broadcast. `extended` returns the function's results and then their
    partial derivatives, argument by argument; without it they come from forward mode.
    """
    wrapped = jax.custom_jvp(_merging_batches(function))

    @wrapped.defjvp
    def rule(args: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        results = differentiable(extended or _with_partials(function, varying), varying)(*args)
        k = len(results) // (varying + 1)
        slopes = [[results[(i + 1) * k + j] * tangents[i] for i in range(varying)] for j in range(k)]
        return results[:k], tuple(sum(terms[1:], terms[0]) for terms in slopes)

    def aligned(*args: Array) -> tuple[Array, ...]:
        rank = max(arg.ndim for arg in args)
        return wrapped(*(arg.reshape((1,) * (rank - arg.ndim) + arg.shape) for arg in args))

    return aligned


def with_fallback(fast: Pointwise, general: Pointwise) -> Pointwise:
    """Run `fast` on every element, then `general` on just those whose first result is NaN, a few at a time."""

    def function(*args: Array) -> tuple[Array, ...]:
        results = jnp.stack(fast(*args))
        shape, size = results.shape[1:], results[0].size
        if size == 0:
            return tuple(results)
        at_once = min(size, max(_AT_ONCE, size // 256))

        def mend(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            table, pending = carry[0].reshape(-1, size), carry[1].ravel()
            rows = _true_indices(pending, at_once)
            inputs = (jnp.broadcast_to(arg, shape).ravel().take(rows, mode="clip") for arg in args)
            mended = jnp.stack(general(*map(once, inputs)))
            table, pending = table.at[:, rows].set(mended, mode="drop"), pending.at[rows].set(False, mode="drop")
            return table.reshape(results.shape), pending.reshape(shape)

        # Flattening waits for the loop's body: a kernel that ends in it is not vectorised.
        return tuple(lax.while_loop(lambda carry: carry[1].any(), mend, (results, jnp.isnan(results[0])))[0])

    return function


def _true_indices(mask: Array, count: int) -> Array:
    """The places of `count` of a vector's true values, filled up with its length. `jnp.nonzero` is slow to compile."""
    found, places = lax.top_k(mask.astype(jnp.float32), count)
    return jnp.where(found > 0, places, mask.size)
