"""Refusing a comparison of one of JAX's arrays with text.

JAX leaves that to Python, for which `array != "placebo"` is True, whatever the array holds. Nothing of it shows in a
trace. So while a user's model is first traced, the comparison itself is watched.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import jax
import jax.numpy as jnp

_LIBRARIES = ("jax", "numpyro")  # they may ask whether an argument is an option's name


def _watched(compare: Callable[[object, object], object], seen: list[str]) -> Callable[[object, object], object]:
    def watched(array: object, other: object) -> object:
        if isinstance(other, str) and (frame := inspect.currentframe()) and (caller := frame.f_back):
            is_users = caller.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES
            seen.extend([other] if is_users else [])
        return compare(array, other)

    return watched


@contextmanager
def text_comparisons() -> Iterator[list[str]]:
    """Gives a list, which gains each text that an array is compared with. It must be entered within `users_code`."""
    seen: list[str] = []
    with jax.ensure_compile_time_eval():
        concrete = type(jnp.asarray(0))
    with ExitStack() as undo:
        for kind in (concrete, jax.core.Tracer):
            for name in ("__eq__", "__ne__"):
                undo.callback(setattr, kind, name, usual := getattr(kind, name))
                setattr(kind, name, _watched(usual, seen))
        yield seen


def text_doubt(text: str, columns: list[str]) -> str:
    """`columns` are those that hold the text."""
    name = columns[0] if columns else "arm"
    return (
        f"the model compares one of JAX's arrays with {text!r}, which no number ever equals. Compare the column "
        f"itself, as in data[{name!r}] == {text!r}, before jnp.asarray or any arithmetic. It must be a Categorical."
    )
