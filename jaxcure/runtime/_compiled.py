"""Functions as compiled programs: built once for each shape, precision and device."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Device
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from ..numerics import Numbers, usual_tracing
from . import _store as store
from ._lapack import one_matrix_at_a_time
from ._pure import frozen

Result = TypeVar("Result")
Options = dict[str, str | int | bool]
# Newer JAX deprecates the class for a function.
_on_device = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding


class Polish(Enum):
    """How hard XLA works on a CPU's program. Each step down about halves the time to compile, and the speed."""

    FULL = 2  # for densities
    SOME = 1  # for a sampler's own arithmetic
    NONE = 0  # for little work in many small steps

    @property
    def options(self) -> Options:
        # Lanes already fill the cores, so XLA splitting each small loop over them only adds waiting.
        found: Options = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
        if self is Polish.FULL:
            return found
        return found | {
            "xla_backend_optimization_level": self.value,
            "xla_cpu_use_fusion_emitters": False,
            "xla_cpu_parallel_codegen_split_count": 2,
            "xla_cpu_experimental_ynn_fusion_type": "",
        }


_tracing = threading.RLock()
_background = ThreadPoolExecutor(3, "jaxcure-compile")


@dataclass(frozen=True)
class Partial(Generic[Result]):
    """A function with some keywords fixed. Unlike `functools.partial` it equals its like, so they share a program."""

    function: Callable[..., Result]
    keywords: tuple[tuple[str, object], ...]

    @classmethod
    def of(cls, function: Callable[..., Result], /, **keywords: object) -> "Partial[Result]":
        return cls(function, tuple(keywords.items()))

    def __call__(self, *arguments: object) -> Result:
        return self.function(*arguments, **dict(self.keywords))


@dataclass(frozen=True)
class Layout:
    """All that decides a program. It takes the leaves of the function's arguments."""

    function: Callable[..., object]
    tree: PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]
    x64: bool
    polish: Polish
    donated: int  # how many of the last leaves give their memory to the results

    @classmethod
    def of(
        cls,
        function: Callable[..., object],
        leaves: Sequence[Numbers],
        tree: PyTreeDef,
        x64: bool,
        polish: Polish,
        donated: int = 0,
    ) -> "Layout":
        return cls(function, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves), x64, polish, donated)

    def __call__(self, *leaves: jax.Array) -> object:
        return self.function(*self.tree.unflatten(leaves))


class Program(NamedTuple):
    """A compilation, which may still be under way, and the constants that go before its arguments."""

    future: Future[Compiled]
    constants: tuple[np.ndarray, ...] = ()


class _Recent:
    def __init__(self, most: int) -> None:
        self._programs: OrderedDict[Hashable, Program] = OrderedDict()
        self._most, self._lock = most, threading.Lock()

    def _known(self, key: Hashable) -> Program | None:
        with self._lock:
            program = self._programs.get(key)
            if program is None or (program.future.done() and program.future.exception()):
                return None
            self._programs.move_to_end(key)
            return program

    def get(self, key: Hashable, start: Callable[[], Program]) -> Program:
        """The program for this key, from `start()` unless there is one that has not failed."""
        if program := self._known(key):
            return program
        # Threads that trace at once share inner functions in an order left to chance, which defeats JAX's disk cache.
        with _tracing:
            program = self._known(key) or start()
            with self._lock:
                self._programs[key] = program
                if len(self._programs) > self._most:
                    self._programs.popitem(last=False)
        return program


def _compile(lowered: Lowered, options: Options) -> Compiled:
    """XLA's options come and go, and none of ours changes a result. So one that it does not know is left out."""
    try:
        return lowered.compile(options)  # type: ignore[arg-type]  # it takes integers too
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if f"'{name}'" not in str(error)}
        if known == options:
            raise
        return _compile(lowered, known)


def _ready(compiled: Compiled) -> Program:
    future: Future[Compiled] = Future()
    future.set_result(compiled)
    return Program(future)


def _lowered(
    function: Callable[..., object],
    arguments: Sequence[object],
    device: Device,
    donated: int,
    keep_unused: bool = False,
) -> Lowered:
    sharding, given_up = _on_device(device), range(len(arguments) - donated, len(arguments))
    jit = partial(jax.jit, out_shardings=sharding, donate_argnums=tuple(given_up), keep_unused=keep_unused)
    placed = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), arguments)
    traced = jit(function).trace(*placed)
    if device.platform == "cpu" and (looped := one_matrix_at_a_time(traced)):
        traced = jit(looped).trace(*placed)
    return traced.lower()


def _compiling(
    function: Callable[..., object],
    arguments: Sequence[object],
    device: Device,
    layout: Layout,
    meaning: bytes | None = None,
) -> Program:
    """The program from the disk, or else its compilation. With no `meaning` to find it by, it is traced first."""
    lowered, lower, polish = None, partial(_lowered, function, arguments, device, layout.donated), layout.polish
    if meaning is None:
        lowered = lower(keep_unused=True)  # or the text would not say which it reads
        if "callback" not in (text := lowered.as_text()):  # Python that a program calls cannot be kept with it
            meaning = repr((text, lowered.in_tree, lowered.in_avals, lowered.out_tree, polish)).encode()
    entry = store.entry_for(meaning, device) if meaning else None
    if compiled := store.load(entry, device):
        return _ready(compiled)
    options = polish.options if device.platform == "cpu" else {}
    compile_program = partial(_compile, lowered or lower(), options)
    return Program(_background.submit(store.built, entry, compile_program))


_by_operations = _Recent(8)


class Programs:
    """Compiled programs by layout. Compilation goes on in the background, so a wait for one can be interrupted.

    A user's function may read anything, so its identity says nothing of what it now computes. With `user_code`, the
    object must therefore last for one run only. The next run traces again, and spares the compilation if that gives
    the same operations.
    """

    def __init__(self, user_code: bool = False) -> None:
        self._user_code, self._by_layout = user_code, _Recent(128)

    def get(self, layout: Layout, device: Device) -> Program:
        return self._by_layout.get((layout, device), partial(self._start, layout, device))

    def _start(self, layout: Layout, device: Device) -> Program:
        leaves = [jax.ShapeDtypeStruct(*shape) for shape in layout.shapes]
        with jax.enable_x64(layout.x64), jax.default_matmul_precision("highest"), usual_tracing():
            if not self._user_code:
                meaning = store.described(layout)
                return _compiling(lambda _, *leaves: layout(*leaves), ((), *leaves), device, layout, meaning)
            pure, constants = frozen(layout, *leaves)
            start = partial(_compiling, lambda *given: pure(*given), (constants, *leaves), device, layout)
            return _by_operations.get((pure, device), start)._replace(constants=constants)


OWN_PROGRAMS = Programs()
