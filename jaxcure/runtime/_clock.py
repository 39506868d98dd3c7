"""A clock for each thread, which stands still while that waits for a program to be traced, compiled or loaded."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Waits(threading.local):
    seconds = 0.0


_waits = _Waits()


@contextmanager
def compiling() -> Iterator[None]:
    before, start = _waits.seconds, time.perf_counter()
    try:
        yield
    finally:
        _waits.seconds = before + time.perf_counter() - start


def working_seconds() -> float:
    """The clock's reading. Only differences on one thread mean anything."""
    return time.perf_counter() - _waits.seconds
