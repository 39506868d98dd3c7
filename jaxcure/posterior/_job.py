"""What a fit was asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._arguments import errors_in, whole
from .._plain import Plain
from ..numerics import HostValues, PyTree
from ..runtime import AnyKernel, Pace, Settings, digest
from ._mode import LogDensity
from ._priors import checked_value

MakeKernel: TypeAlias = Callable[[LogDensity], AnyKernel]
Sampler: TypeAlias = str | MakeKernel
GivenStarts: TypeAlias = Mapping[str, PyTree] | Sequence[Mapping[str, PyTree]]  # for all chains, or for each
USERS_KERNEL = "your kernel"  # a job's `sampler`, if it has a function in the place of a name

_PACES = {
    "nuts": Pace(longest_stride=8),
    "groups": Pace(warmup=100, longest_stride=16),
    "iwls": Pace(warmup=400, longest_stride=64),  # it has little to tune
    "random_walk": Pace(longest_stride=512),
    "exchange": Pace(longest_stride=512, likely_stride=32),
    "gibbs": Pace(longest_stride=256, judges_integers=True),
    USERS_KERNEL: Pace(longest_stride=128),
}


def checked_maker(sampler: object) -> MakeKernel:
    if not callable(sampler):
        raise ValueError(
            "a sampler of your own must be a function from a log-density to a kernel, such as "
            f"jaxcure.kernels.random_walk, not a {type(sampler).__name__}"
        )
    return sampler


def _checked_starts(init: GivenStarts | None, chains: int) -> tuple[HostValues, ...]:
    if init is None:
        return ()
    starts: Sequence[PyTree] = init if isinstance(init, list | tuple) else [init]
    if not all(isinstance(start, Mapping | pd.Series) for start in starts):
        raise ValueError("init must be a dict of parameters' values, or a list with one such dict for each chain")
    if starts is init and len(starts) != chains:
        raise ValueError(f"init lists {len(starts)} starts, but chains={chains}")
    with errors_in("init"):
        return tuple({name: checked_value(str(name), value) for name, value in start.items()} for start in starts)


@dataclass(frozen=True)
class Job:
    """The arguments of `fit` that decide its draws."""

    settings: Settings
    sampler: str
    seed: int
    precision: str
    keep_latent: bool = False
    choose_stride: bool = False  # the sampler settles how many transitions go into a draw, and `thin` multiplies that
    exact: bool = False  # the full data weigh every draw, however many rows there are
    # These two are never saved.
    make_kernel: MakeKernel | None = None
    init: tuple[HostValues, ...] = ()  # one start for all chains, or one for each

    @classmethod
    def of(
        cls,
        chains: int,
        draws: int,
        warmup: int | None,
        thin: int | None,
        sampler: Sampler,
        seed: int,
        precision: str,
        keep_latent: bool = False,
        exact: bool = False,
        init: GivenStarts | None = None,
    ) -> "Job":
        settings = Settings(chains, draws, warmup, 1 if thin is None else thin)
        if not isinstance(exact, bool | np.bool_):
            raise ValueError(f"exact must be True or False, not {exact!r}")
        name, maker = (sampler, None) if isinstance(sampler, str) else (USERS_KERNEL, checked_maker(sampler))
        choose_stride, starts = thin is None or name == "auto", _checked_starts(init, settings.chains)
        return cls(settings, name, seed, precision, keep_latent, choose_stride, bool(exact), maker, starts)

    def pace(self, sampler: str) -> Pace:
        return _PACES[sampler] if self.choose_stride else _PACES[sampler]._replace(longest_stride=1)

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", whole("seed", self.seed, 0))

    def identity(self) -> Plain:
        return asdict(self.settings) | {name: value for name, value in self.plain().items() if name != "settings"}

    def plain(self) -> Plain:
        """What is saved of it. Whether the draws are exact is in a run's own report."""
        saved = asdict(replace(self, make_kernel=None, init=()))
        return {name: value for name, value in saved.items() if name not in ("exact", "make_kernel", "init")}

    def starts_digest(self) -> list[object]:
        return [[sorted(start), digest(start)] for start in self.init]
