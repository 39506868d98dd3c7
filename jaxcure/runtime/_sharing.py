"""What a run shares with the rest of its process and its machine: the threads of BLAS, and a GPU's memory."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import jax
from threadpoolctl import ThreadpoolController

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_limiting = threading.Lock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, as its idle threads would spin on the cores that the workers need.

    The limit is one for the whole process, so only the first caller sets it, and puts it back. A second would take the
    limit of 1 for the user's own, and might put that back last.
    """
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _limiting.release()


def leave_gpu_to_workers() -> None:
    """Start JAX so that it takes a GPU's memory only as it needs it, for the client of a cluster.

    By default JAX reserves three quarters of that memory, which a worker on the same machine then lacks. It reads the
    variable once, when it starts. So the variable is taken away again, and no later worker inherits it.
    """
    if _PREALLOCATE not in os.environ:
        os.environ[_PREALLOCATE] = "false"
        try:
            jax.devices()
        finally:
            del os.environ[_PREALLOCATE]
