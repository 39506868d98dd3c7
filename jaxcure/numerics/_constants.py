"""Making JAX read a NumPy constant as it is now, in the precision of now.

JAX 0.10 and 0.12 remember the conversion of an array by its identity, for as long as any trace holds the result. So
data that were once traced in float32 come back rounded in a float64 program, and a change in place goes unseen. JAX has
no setting for this, so its conversion is wrapped. The wrapper acts only inside `fresh_constants`, where it hands over a
view of each array: an identity that JAX has not seen.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import jax
import numpy as np
from jax._src import dtypes


class _Seen(NamedTuple):
    array: np.ndarray  # held so that no other object gets its id
    view: np.ndarray


# By the array's id and whether float64 is on. With one view for each, data that are used twice are still one constant.
_seen: ContextVar[dict[tuple[int, bool], _Seen] | None] = ContextVar("seen", default=None)


def _on_views(convert: Callable[[object], object]) -> Callable[[object], object]:
    def converted(value: object) -> object:
        if type(value) is not np.ndarray or (seen := _seen.get()) is None:
            return convert(value)
        key = id(value), jax.enable_x64.value
        if key not in seen:
            seen[key] = _Seen(value, value.view())
        return convert(seen[key].view)

    return converted


if hasattr(dtypes, "canonicalize_value"):
    dtypes.canonicalize_value = _on_views(dtypes.canonicalize_value)


@contextmanager
def fresh_constants() -> Iterator[None]:
    """What this thread traces here owes nothing to earlier conversions of its arrays."""
    outer = _seen.get()
    token = _seen.set({} if outer is None else outer)
    try:
        yield
    finally:
        _seen.reset(token)
