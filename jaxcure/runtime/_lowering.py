"""What a function computes, as a key: a digest of the module that JAX exports for it.

An exported module must run in another process with nothing beside it. So it holds every constant, however deep, and JAX
refuses to export a function that calls back into Python. The text of a plain lowering would not do, as from JAX 0.12
on it leaves large constants out.
"""

import hashlib
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

import jax
from jax.extend.mlir import ir
from jax.interpreters.mlir import make_ir_context

_tracing_id = jax.make_user_context()
_shared_id: ContextVar[uuid.UUID | None] = ContextVar("shared_id", default=None)


def new_traces() -> AbstractContextManager[object]:
    """Here JAX uses no trace that it made before, except within the same `shared_traces`.

    It otherwise keeps the trace of a function under jit or scan, even after a global that it reads has changed.
    """
    return _tracing_id(_shared_id.get() or uuid.uuid4())


@contextmanager
def shared_traces(shared_id: uuid.UUID | None = None) -> Iterator[None]:
    """For one call of ours that traces a user's code many times, and so need trace its jitted parts only once.

    The threads of one call give the same id. It also serves as a decorator.
    """
    token = _shared_id.set(_shared_id.get() or shared_id or uuid.uuid4())
    try:
        yield
    finally:
        _shared_id.reset(token)


def lowered_key(function: Callable[..., object], *arguments: object, platform: str | None = None) -> str | None:
    """Equal keys mean the same results from the same arguments. None means that JAX cannot say what it computes.

    Only the arguments' shapes and types are used. The platform is by default the one that JAX runs on.
    """
    jitted = jax.jit(lambda *given: function(*given), keep_unused=True)
    try:
        exported = jax.export.export(jitted, platforms=[platform] if platform else None)(*arguments)
    except Exception:  # callbacks, foreign calls and missing derivatives are each refused in their own way
        return None
    with make_ir_context():  # the lines of Python that each operation came from are left out
        text = ir.Module.parse(exported.mlir_module()).operation.get_asm(enable_debug_info=False)
    return hashlib.sha256(repr((exported.in_tree, exported.out_tree, text)).encode()).hexdigest()
