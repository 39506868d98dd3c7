"""Stages as compiled programs: built once for each shape, precision and device."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

# Newer JAX deprecates the class for a function.
_on_device = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
_KEPT = 128
# Lanes already fill the cores, so XLA splitting each small loop over them only adds waiting.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

_programs: OrderedDict[Hashable, Future] = OrderedDict()
_lock, _tracing = threading.Lock(), threading.RLock()
_background = ThreadPoolExecutor(3, "jaxcure-compile")


class Layout(NamedTuple):
    """All that decides a program. Its arguments are the plan, then the leaves of (shared, lanes)."""

    stage: Callable[..., Any]
    tree: Any
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]
    width: int  # lanes in one run
    stacked: bool  # whether every leaf has a further first axis, over data sets
    x64: bool


def shapes_of(leaves: Sequence[np.ndarray]) -> tuple[tuple[tuple[int, ...], np.dtype], ...]:
    """The `shapes` of a `Layout`."""
    return tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def function_of(layout: Layout) -> Callable[..., Any]:
    """The pure function that a layout stands for."""

    def program(plan: jax.Array, *leaves: jax.Array) -> Any:
        def lanewise(shared: Any, lanes: Any) -> Any:
            if layout.width > 1:
                return jax.vmap(lambda lane: layout.stage(shared, lane, *plan))(lanes)
            # Without vmap a lone lane keeps its real branches.
            return jax.tree.map(lambda a: a[None], layout.stage(shared, jax.tree.map(lambda a: a[0], lanes), *plan))

        return (jax.vmap(lanewise) if layout.stacked else lanewise)(*layout.tree.unflatten(leaves))

    return program


def _lowered(layout: Layout, device: Any) -> Any:
    # Threads that trace at once share inner functions in an order left to chance, which defeats JAX's disk cache.
    with _tracing, jax.enable_x64(layout.x64), jax.default_matmul_precision("highest"):
        sharding = _on_device(device)
        arguments = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in layout.shapes]
        return jax.jit(function_of(layout), out_shardings=sharding).lower(*arguments)


def compiled(layout: Layout, device: Any, background: bool = False) -> Future:
    """The program, from the cache, or compiled now or in the background."""
    with _lock:
        new = (layout, device) not in _programs
        future = _programs.setdefault((layout, device), Future())
        _programs.move_to_end((layout, device))
        if len(_programs) > _KEPT:
            _programs.popitem(last=False)
    if not new:
        return future

    def guarded(work: Callable[[], Any]) -> None:
        try:
            work()
        except BaseException as error:
            with _lock:
                _programs.pop((layout, device), None)
            future.set_exception(error)
            if not isinstance(error, Exception):
                raise

    def begin() -> None:
        lowered, options = _lowered(layout, device), _CPU_OPTIONS if device.platform == "cpu" else None

        def finish() -> None:
            future.set_result(lowered.compile(options))

        if background:
            _background.submit(guarded, finish)
        else:
            finish()

    guarded(begin)
    return future
