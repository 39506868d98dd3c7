"""Making JAX read a NumPy constant as it is now, in the precision of now.

JAX 0.10 and 0.12 remember the conversion of an array by its identity, for as long as any trace holds the result. So
data that were once traced in float32 come back rounded in a float64 program, and a change in place goes unseen. JAX has
no setting for this, so its conversion is wrapped. The wrapper acts only inside `fresh_constants`, where it hands over a
copy of each array: an identity that JAX has not seen, and values that no later change in place can reach.

That conversion is private, and this is the package's one use of a private name. It is looked up only if JAX shows the
fault. If the fault then remains, nothing fails: a warning says how to stay clear of it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import NamedTuple

import jax
import numpy as np

from .._warnings import warn


class _Seen(NamedTuple):
    array: np.ndarray  # held so that no other object gets its id
    copy: np.ndarray


# By the array's id and whether float64 is on. With one copy for each, data that are used twice are still one constant.
_seen: ContextVar[dict[tuple[int, bool], _Seen] | None] = ContextVar("seen", default=None)


def _on_copies(convert: Callable[[object], object]) -> Callable[[object], object]:
    def converted(value: object) -> object:
        if type(value) is not np.ndarray or (seen := _seen.get()) is None:
            return convert(value)
        key = id(value), jax.enable_x64.value
        if key not in seen:
            seen[key] = _Seen(value, value.copy())
        return convert(seen[key].copy)

    return converted


@contextmanager
def _seeing_afresh() -> Iterator[None]:
    outer = _seen.get()
    token = _seen.set({} if outer is None else outer)
    try:
        yield
    finally:
        _seen.reset(token)


def _reads_stale_constants() -> bool:
    """Whether a second trace misses a change to an array that a first one still holds in float32."""
    array = np.zeros(2)
    with jax.enable_x64(False):
        first = jax.make_jaxpr(lambda: jax.lax.neg(array))()
        array[0] = 1
        with _seeing_afresh():
            second = jax.make_jaxpr(lambda: jax.lax.neg(array))()
    return bool(first.consts) and not np.any(second.consts)


@cache
def _mend_if_needed() -> None:
    if _reads_stale_constants():
        with suppress(ImportError, AttributeError):
            dtypes = import_module("jax._src.dtypes")
            dtypes.canonicalize_value = _on_copies(dtypes.canonicalize_value)  # type: ignore[attr-defined]
    if _reads_stale_constants():
        warn(
            f"JAX {jax.__version__} keeps the float32 copy of a NumPy array that it has traced, and jaxcure cannot "
            "stop it. If you have run your own density in float32, give jaxcure copies of its arrays.",
            UserWarning,
        )


@contextmanager
def fresh_constants() -> Iterator[None]:
    """What this thread traces here owes nothing to earlier conversions of its arrays."""
    _mend_if_needed()
    with _seeing_afresh():
        yield
