"""What a fit was asked for."""

from dataclasses import asdict, dataclass

import numpy as np

from .._arguments import whole
from .._plain import Plain
from ..runtime import Pace, Settings

_PACES = {
    "nuts": Pace(longest_stride=8),
    "groups": Pace(warmup=100, longest_stride=16),
    "iwls": Pace(warmup=400, longest_stride=64),  # it has little to tune
    "random_walk": Pace(longest_stride=512),
    "exchange": Pace(longest_stride=512, likely_stride=32),
}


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

    @classmethod
    def of(
        cls,
        chains: int,
        draws: int,
        warmup: int | None,
        thin: int | None,
        sampler: str,
        seed: int,
        precision: str,
        keep_latent: bool = False,
        exact: bool = False,
    ) -> "Job":
        settings = Settings(chains, draws, warmup, 1 if thin is None else thin)
        if not isinstance(exact, bool | np.bool_):
            raise ValueError(f"exact must be True or False, not {exact!r}")
        return cls(settings, sampler, seed, precision, keep_latent, thin is None or sampler == "auto", bool(exact))

    def pace(self, sampler: str) -> Pace:
        return _PACES[sampler] if self.choose_stride else _PACES[sampler]._replace(longest_stride=1)

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", whole("seed", self.seed, 0))

    def identity(self) -> Plain:
        return asdict(self.settings) | {name: value for name, value in self.plain().items() if name != "settings"}

    def plain(self) -> Plain:
        """What is saved of it. Whether the draws are exact is in a run's own report."""
        return {name: value for name, value in asdict(self).items() if name != "exact"}
