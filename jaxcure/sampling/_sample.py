"""The public runner."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from .._arguments import no_others, suggest, whole
from .._machine import PathLike
from . import _arviz
from ._checkpoint import checkpointing, digest
from ._engine import Engine
from ._progress import progress_bar
from ._runner import Run, Settings, run_chains


@dataclass(frozen=True)
class UserProgram:
    """A user's kernel, or with `of_data` a function from a data set to one."""

    recipe: Any
    kept: tuple[str, ...] | None
    of_data: bool = False

    def kernel(self, shared: Any) -> Any:
        return self.recipe(shared) if self.of_data else self.recipe

    def start(self, shared: Any, start: Any) -> Any:
        return start

    def keep(self, shared: Any, position: Any) -> dict[str, Array]:
        sites = dict(position) if isinstance(position, Mapping) else {"x": position}
        for name in set(self.kept or ()) - set(sites):
            raise ValueError(f"keep names {name!r}, which is not a site. {suggest(name, sites)}")
        return {name: sites[name] for name in self.kept or sites}


def random_stream(seed: int, index: int = 0, purpose: int = 0) -> np.random.Generator:
    """The random numbers of one data set. They depend on nothing else."""
    return np.random.default_rng(np.random.SeedSequence(whole("seed", seed, 0), spawn_key=(index, purpose)))


def kept_sites(keep: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """`keep` in a hashable form."""
    return None if keep is None else (keep,) if isinstance(keep, str) else tuple(keep)


def starts_of(init: Any, chains: int, rng: np.random.Generator, x64: bool) -> Any:
    """Each chain's start, stacked."""
    if callable(init):
        with jax.enable_x64(x64):
            keys = jax.random.split(jax.random.key(rng.integers(2**31)), chains)
            return jax.tree.map(np.asarray, jax.vmap(init)(keys))
    if isinstance(init, list) and len(init) != chains:
        raise ValueError(f"init lists {len(init)} positions, but chains={chains}")
    positions = init if isinstance(init, list) else [init] * chains
    return jax.tree.map(lambda *values: np.array(values), *positions, is_leaf=lambda a: isinstance(a, list))


def kernel_digest(engine: Engine, program: UserProgram, data: Any, starts: Any, chains: int) -> str:
    """A fingerprint of a kernel. Functions cannot be compared, but where a few of their steps lead can."""
    return digest(engine.run(run_chains(program, data, starts, random_stream(0), Settings(chains, 5, 20, 1)))[:2])


def to_arviz(run: Run) -> Any:
    """A run in ArviZ's container."""
    return _arviz.container({"posterior": _arviz.dataset(run.draws), "sample_stats": _arviz.dataset(run.stats)})


def sample(
    kernel: Any,
    init: Mapping[str, Any] | list[Any] | Callable[[Array], Any] | Any,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int = 1,
    seed: int = 0,
    keep: str | Sequence[str] | None = None,
    progress: bool = True,
    precision: str = "float64",
    checkpoint: PathLike | None = None,
    **unknown: Any,
) -> Any:
    """Run chains of any kernel with `init` and `step`, ours or BlackJAX's, and return ArviZ data.

    - `init`: one position for all chains, a list with one for each, or a function from a random key to a position,
      which gives dispersed starts.
    - `draws` are kept in each chain, one for every `thin` steps, after `warmup` steps (1,000 by default) in which
      the kernel tunes itself.
    - `keep`: the sites to store; by default all.
    - `checkpoint`: a file from which the same call goes on after an interruption.

    The scalars of the kernel's info become `sample_stats`: over thinned steps, floats are averaged and counts summed.
    """
    no_others(sample, unknown)
    if not (hasattr(kernel, "init") and hasattr(kernel, "step")):
        raise ValueError("kernel must have init(position) and step(key, state), as those of jaxcure.kernels do")
    engine, rng, settings = Engine(precision), random_stream(seed), Settings(chains, draws, warmup, thin)
    starts = starts_of(init, chains, rng, engine.x64)
    program = UserProgram(kernel, kept_sites(keep))
    pipeline = run_chains(program, (), starts, rng, settings)

    def identity() -> dict[str, Any]:
        own = {
            "kernel or init": kernel_digest(engine, program, (), starts, chains),
            "seed": int(seed),
            "precision": precision,
        }
        return own | asdict(settings)

    with checkpointing(checkpoint, "sample", identity) as journal, progress_bar(progress) as watch:
        return to_arviz(engine.run(pipeline, journal, watch))
