"""Stages as compiled programs: built once for each shape, precision and device."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Device
from jax._src.interpreters import pxla
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from .._plain import Plain
from ..numerics import PyTree, usual_tracing
from ._lapack import one_matrix_at_a_time

# Newer JAX deprecates the class for a function.
_on_device = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
_KEPT, _KEPT_OF_USERS = 128, 8
_MOST_KEPT_TEXT = 1_000_000  # characters; a longer program has a data set written into it
# Lanes already fill the cores, so XLA splitting each small loop over them only adds waiting.
CPU_OPTIONS: Plain = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

Key = TypeVar("Key")
_tracing = threading.RLock()
_background = ThreadPoolExecutor(3, "jaxcure-compile")


class Layout(NamedTuple):
    """All that decides a program. Its arguments are the plan, then the leaves of (shared, lanes)."""

    stage: Callable[..., PyTree]
    tree: PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]
    width: int  # lanes in one run
    stacked: bool  # whether every leaf has a further first axis, over data sets
    x64: bool


def shapes_of(leaves: Sequence[np.ndarray]) -> tuple[tuple[tuple[int, ...], np.dtype], ...]:
    """The `shapes` of a `Layout`."""
    return tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def function_of(layout: Layout) -> Callable[..., PyTree]:
    """The pure function that a layout stands for."""

    def program(plan: jax.Array, *leaves: jax.Array) -> PyTree:
        def lanewise(shared: PyTree, lanes: PyTree) -> PyTree:
            if layout.width > 1:
                return jax.vmap(lambda lane: layout.stage(shared, lane, *plan))(lanes)
            # Without vmap a lone lane keeps its real branches.
            return jax.tree.map(lambda a: a[None], layout.stage(shared, jax.tree.map(lambda a: a[0], lanes), *plan))

        return (jax.vmap(lanewise) if layout.stacked else lanewise)(*layout.tree.unflatten(leaves))

    return program


def _lowered(layout: Layout, device: Device, keep_unused: bool) -> Lowered:
    function = one_matrix_at_a_time(function_of(layout)) if device.platform == "cpu" else function_of(layout)
    # Threads that trace at once share inner functions in an order left to chance, which defeats JAX's disk cache.
    with _tracing, jax.enable_x64(layout.x64), jax.default_matmul_precision("highest"), usual_tracing():
        sharding = _on_device(device)
        arguments = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in layout.shapes]
        lowered = jax.jit(function, out_shardings=sharding, keep_unused=keep_unused).lower(*arguments)
    if keep_unused:
        _forget_pruning()
    return lowered


def _forget_pruning() -> None:
    """With `keep_unused`, JAX 0.12 caches a program under itself. That would keep it, and the user's data, alive."""
    cached = getattr(pxla, "_dce_jaxpr", None)
    if cached is not None and hasattr(cached, "cache_clear"):
        cached.cache_clear()


class _Recent(Generic[Key]):
    """The compilations that were used last."""

    def __init__(self, most: int) -> None:
        self.futures: OrderedDict[Key, Future[Compiled]] = OrderedDict()
        self._most, self._lock = most, threading.Lock()

    def get(self, key: Key, start: Callable[[], Future[Compiled]]) -> Future[Compiled]:
        """The one for this key, from `start()` unless there is one that has not failed."""
        with self._lock:
            future = self.futures.get(key)
            if future is not None and not (future.done() and future.exception()):
                self.futures.move_to_end(key)
                return future
            self.futures[key] = future = Future()
            if len(self.futures) > self._most:
                self.futures.popitem(last=False)
        try:
            start().add_done_callback(partial(_pass_on, future))
        except BaseException as error:
            future.set_exception(error)
            raise
        return future


def _pass_on(to: Future[Compiled], done: Future[Compiled]) -> None:
    if error := done.exception():
        to.set_exception(error)
    else:
        to.set_result(done.result())


_by_text: _Recent[tuple[str, PyTreeDef, Device]] = _Recent(_KEPT_OF_USERS)


class Programs:
    """Compiled programs by layout. Compilation goes on in the background, so a wait for one can be interrupted.

    A user's function may read anything, so its identity says nothing of what it now computes. With `user_code`, the
    object must therefore last for one run only. The next run traces again, and spares the compilation if that gives
    the same text.
    """

    def __init__(self, user_code: bool = False) -> None:
        self._user_code = user_code
        self._by_layout: _Recent[tuple[Layout, Device]] = _Recent(_KEPT)

    def get(self, layout: Layout, device: Device) -> Future[Compiled]:
        """The program, which may still be compiling."""
        return self._by_layout.get((layout, device), partial(self._start, layout, device))

    def known(self) -> list[tuple[Layout, Device]]:
        """What it holds."""
        return list(self._by_layout.futures)

    def _start(self, layout: Layout, device: Device) -> Future[Compiled]:
        # A user's unused arguments are kept, so that the text tells which argument is which.
        lowered = _lowered(layout, device, keep_unused=self._user_code)
        start = partial(_background.submit, lowered.compile, CPU_OPTIONS if device.platform == "cpu" else None)
        if self._user_code and _says_all_in_little(text := lowered.as_text()):
            return _by_text.get((hashlib.sha256(text.encode()).hexdigest(), lowered.out_tree, device), start)
        return start()


def _says_all_in_little(text: str) -> bool:
    """Whether a program's text decides what it computes, and holds too little of the user's data to matter."""
    constants_are_apart = jax.config.values.get("jax_use_simplified_jaxpr_constants", False)
    return len(text) < _MOST_KEPT_TEXT and "callback" not in text and not constants_are_apart


OWN_PROGRAMS = Programs()
