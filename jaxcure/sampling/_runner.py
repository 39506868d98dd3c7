"""Chains of any kernel: a compiled loop over draws, mapped over chains, and run a chunk at a time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arguments import whole
from .._machine import require_memory
from ._diagnostics import diagnose, diagnose_each, flatten, problems
from ._engine import Call, Pipeline

_CHUNK, _CHUNK_NUMBERS, _CHUNK_STEPS = 250, 2**19, 2000
_LONGEST_STRIDE = 32
_LOG_DENSITIES = {"log_density", "logdensity"}


@dataclass(frozen=True)
class Settings:
    """How much to sample."""

    chains: int
    draws: int
    warmup: int | None
    thin: int

    def __post_init__(self) -> None:
        for name in ("chains", "draws", "thin", "warmup")[: 3 if self.warmup is None else 4]:
            object.__setattr__(self, name, whole(name, getattr(self, name), int(name != "warmup")))

    def require_memory(self, numbers: int, copies: int = 1) -> None:
        """Refuse draws of `numbers` values each, for `copies` data sets, if they cannot be held."""
        needed = 8 * self.chains * self.draws * (numbers + 4) * (copies + 2)
        require_memory(needed, f"draws={self.draws:,} in {self.chains:,} chains", "Lower draws; thin keeps fewer.")


class Run(NamedTuple):
    """A sampler's result. Draws and statistics have shape (chain, draw, ...)."""

    draws: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    report: dict[str, Any]  # plain values: what the sampler did, and under "problems" what it saw go wrong
    tables: dict[str, np.ndarray] | None = None  # from `diagnose_each`, once they are worked out

    def diagnosed(self) -> "Run":
        """With its `tables`."""
        return self._replace(tables=diagnose_each(self.draws)) if self.tables is None else self

    def diagnostics(self) -> np.ndarray:
        """A row from `diagnose` for each element of the draws. A table's spare rows only filled up a batch's shape."""
        tables = self.diagnosed().tables or {}
        return np.concatenate([tables[name][: values[0, 0].size] for name, values in self.draws.items()])

    def problems(self, labels: list[str]) -> list[str]:
        """Each failed diagnostic, given the elements' labels."""
        return problems(labels, self.diagnostics(), int(np.sum(self.stats.get("diverging", 0)))) + self.report.get(
            "problems", []
        )


class Program(Protocol):
    """A hashable recipe for chains. Data come in through `shared`, so one compilation serves all of a shape."""

    def kernel(self, shared: Any) -> Any:
        """The transition."""

    def start(self, shared: Any, start: Any) -> Any:
        """A chain's first position, from its lane of the starts."""

    def keep(self, shared: Any, position: Any) -> dict[str, Array]:
        """What is stored of a position."""


def _statistics(info: Any, prefix: str = "") -> dict[str, Array]:
    """The scalars of an info. A composed kernel's carry its members' names."""
    if isinstance(info, Mapping):
        found = {k: v for name, part in info.items() for k, v in _statistics(part, f"{prefix}{name}_").items()}
        flags = [value for name, value in found.items() if name.endswith("diverging")]
        return found | ({"diverging": jnp.array(flags).any()} if flags else {})
    if isinstance(info, Array | float | int):
        return {prefix[:-1] or "info": jnp.asarray(info)} if jnp.ndim(info) == 0 else {}
    fields = info._asdict() if hasattr(info, "_asdict") else {}
    scalars = {name: v for name, v in fields.items() if isinstance(v, Array | float | int) and jnp.ndim(v) == 0}
    return {prefix + name.replace("is_divergent", "diverging"): jnp.asarray(v) for name, v in scalars.items()}


@dataclass(frozen=True)
class Begin:
    """The stage that makes a chain's first state, and says whether its density is positive."""

    program: Program

    def __call__(self, shared: Any, start: Any) -> tuple[Any, Array, dict[str, Array]]:
        state = self.program.kernel(shared).init(self.program.start(shared, start))
        leaves = jax.tree.leaves_with_path(state)
        finite = [jnp.isfinite(v).all() for path, v in leaves if getattr(path[-1], "name", "") in _LOG_DENSITIES]
        finite += [~jnp.isnan(v).any() for v in jax.tree.leaves(state.position)]
        return state, jnp.array(finite).all(), self.program.keep(shared, state.position)


@dataclass(frozen=True)
class Advance:
    """The stage that takes `count` draws, each of `thin` steps, into a buffer of `capacity`."""

    program: Program
    capacity: int

    def __call__(self, shared: Any, lane: Any, first: Array, count: Array, thin: Array, warmup: Array) -> Any:
        kernel, state = self.program.kernel(shared), lane[0]
        key, adapt = jax.random.wrap_key_data(lane[1], impl="threefry2x32"), getattr(kernel, "adapt", None)

        @jax.jit  # so that it is traced once, for its shapes and for the loop
        def transition(state: Any, i: Array) -> tuple[Any, dict[str, Array]]:
            new, info = kernel.step(jax.random.fold_in(key, i), state)
            if adapt is not None:
                new = lax.cond(i < warmup, lambda s: _like(adapt(s, info, i, warmup), s), lambda s: s, new)
            return _like(new, state), _statistics(info)

        zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), transition.eval_shape(state, first)[1])

        def draw(carry: tuple[Any, Array], slot: Array) -> tuple[tuple[Any, Array], Any]:
            def step(j: Array, inner: tuple[Any, dict[str, Array]]) -> tuple[Any, dict[str, Array]]:
                state, stats = transition(inner[0], carry[1] + j)
                return state, jax.tree.map(jnp.add, inner[1], stats)

            steps = jnp.where(slot < count, thin, 0)
            state, sums = lax.fori_loop(jnp.int32(0), steps, step, (carry[0], zeros))
            stats = {
                k: v / thin.astype(v.dtype) if jnp.issubdtype(v.dtype, jnp.floating) else v for k, v in sums.items()
            }
            return (state, carry[1] + steps), (self.program.keep(shared, state.position), stats)

        (state, _), outputs = lax.scan(draw, (state, first), jnp.arange(self.capacity, dtype=jnp.int32))
        return state, outputs


def _like(new: Any, old: Any) -> Any:
    def cast(a: Array, b: Array) -> Array:
        if jnp.issubdtype(jnp.result_type(a), jnp.floating) and not jnp.issubdtype(b.dtype, jnp.floating):
            raise ValueError("init holds an integer where the kernel makes a float: start it as a float")
        return jnp.asarray(a, b.dtype)

    return jax.tree.map(cast, new, old)


def _pooled(stats: dict[str, np.ndarray], stride: int) -> dict[str, np.ndarray]:
    """One value for each `stride` steps: the mean of floats, the sum of counts, and any of flags."""
    ways = {"f": np.mean, "b": np.any}
    return {k: ways.get(v.dtype.kind, np.sum)(v.reshape(len(v), -1, stride), 2) for k, v in stats.items()}  # type: ignore[operator]


def run_chains(
    program: Program,
    shared: Any,
    starts: Any,
    rng: np.random.Generator,
    settings: Settings,
    together: bool = True,
    choose_stride: bool = False,
) -> Pipeline[Run]:
    """Warm up and sample. With `choose_stride`, a pilot run settles how many sweeps go into a kept draw."""
    warmup, keys = 1000 if settings.warmup is None else settings.warmup, rng.integers(2**32, size=(settings.chains, 2))
    state, valid, example = yield Call(Begin(program), shared, starts, together=together)
    if not valid.all():
        raise ValueError(
            f"init has zero or undefined density in chain {', '.join(map(str, np.flatnonzero(~valid)[:5]))}. "
            "Start every chain inside the support."
        )
    numbers = sum(value[0].size for value in example.values())
    settings.require_memory(numbers)
    stage, done = Advance(program, int(np.clip(_CHUNK_NUMBERS // numbers, _LONGEST_STRIDE, _CHUNK))), 0

    def take(phase: str, count: int, thin: int, stride: int = 1, store: bool = True) -> Pipeline[Any]:
        nonlocal state, done
        chunk, stored = max(min(stage.capacity, _CHUNK_STEPS // thin) // stride, 1), None
        for start in range(0, count, chunk):
            size = min(chunk, count - start)
            plan, lanes = (done, size * stride, thin, warmup), (state, keys.astype(np.uint32))
            state, (kept, stats) = yield Call(stage, shared, lanes, plan, together, progress=(phase, start, count))
            done += size * stride * thin
            if store:
                kept = {name: kept[name][:, stride - 1 : size * stride : stride] for name in kept}
                new = (kept, _pooled({k: v[:, : size * stride] for k, v in stats.items()}, stride))
                stored = stored or jax.tree.map(lambda a: np.empty((len(a), count, *a.shape[2:]), a.dtype), new)
                for whole_run, part in zip(jax.tree.leaves(stored), jax.tree.leaves(new), strict=True):
                    whole_run[:, start : start + size] = part
        return stored

    yield from take("warm-up", warmup, 1, store=False)
    stride = 1
    if choose_stride:
        pilot = flatten((yield from take("pilot", _CHUNK, 1))[0])
        slowest = pilot[..., 0].size / np.nanmin(diagnose(pilot)[:, 1], initial=pilot[..., 0].size)
        stride = int(np.clip(np.ceil(slowest / 3), 1, _LONGEST_STRIDE))
    draws, stats = yield from take("sampling", settings.draws, settings.thin, stride)
    return Run(draws, stats, {"warmup": warmup, "stride": stride})
