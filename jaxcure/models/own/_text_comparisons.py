"""Refusing a comparison of one of JAX's arrays with text.

JAX leaves that to Python, for which `array != "placebo"` is True, whatever the array holds. Nothing of it shows in a
trace. So while a user's model is first traced, the comparison itself is watched.
"""

import inspect
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager

import jax
import jax.numpy as jnp

from ...data import refuse_ambiguous
from ._arguments import factor_of

Comparison = Callable[[object, object], object]
_LIBRARIES = ("jax", "numpyro")  # they may ask whether an argument is an option's name


def _watched(compare: Comparison, refuse: Callable[[str], None]) -> Comparison:
    thread = threading.get_ident()

    def watched(array: object, other: object) -> object:
        frame = inspect.currentframe() if isinstance(other, str) and threading.get_ident() == thread else None
        if frame and frame.f_back and frame.f_back.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            refuse(str(other))
        return compare(array, other)

    return watched


@contextmanager
def refusing_text(rules: int, columns: Mapping[str, object]) -> Iterator[None]:
    """It must be entered within `users_code`. The refusal comes at once, so that JAX keeps no such trace."""

    def refuse(text: str) -> None:
        holding = (name for name, own in columns.items() if (factor := factor_of(own)) and text in factor.categories)
        refuse_ambiguous(
            rules,
            f"the model compares one of JAX's arrays with {text!r}, which no number ever equals. Compare a Categorical "
            f"column itself, as in data[{next(holding, 'arm')!r}] == {text!r}, before jnp.asarray or any arithmetic.",
        )

    with jax.ensure_compile_time_eval():
        concrete = type(jnp.asarray(0))
    with ExitStack() as undo:
        for kind in (concrete, jax.core.Tracer):
            for name in ("__eq__", "__ne__"):
                undo.callback(setattr, kind, name, usual := getattr(kind, name))
                setattr(kind, name, _watched(usual, refuse))
        yield
