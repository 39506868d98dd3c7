"""The modes of a density, and starts for chains around them."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..samplers import Climber, HasDensity, State, Target, climb
from ._engine import Call, Engine
from ._points import densities_at
from ._run import ZERO_DENSITY

_MOST_STEPS = 60
_SAME_PEAK = 2  # a squared distance, in standard deviations
_HALVINGS = 40


class Peak(NamedTuple):
    """A mode, and a square root of the covariance of the normal that matches it."""

    x: np.ndarray
    log_p: float
    root: np.ndarray
    regular: bool  # whether the slope vanishes and the density curves down in every direction

    @classmethod
    def among(cls, state: State) -> list["Peak"]:
        """The modes that the default sampler found, heaviest first."""
        x, log_p, _, roots, _ = map(np.asarray, state.exploration.places)
        return [cls(x[i], float(log_p[i]), roots[i], True) for i in range(state.exploration.mode_count)]

    @property
    def sd(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    @property
    def log_mass(self) -> float:
        """The log of its normal's integral, up to a constant."""
        return self.log_p + float(np.linalg.slogdet(self.root).logabsdet)

    def squared_distance(self, x: np.ndarray) -> float:
        return float(np.sum(np.linalg.solve(self.root, x - self.x) ** 2))


def _climb(shared: tuple[HasDensity, Array], start: Array) -> tuple[Climber, Array]:
    target, scale = shared
    return climb(target.log_density, start, scale, _MOST_STEPS)


def find_peaks(engine: Engine, target: HasDensity, starts: np.ndarray, scale: np.ndarray) -> list[Peak]:
    """The distinct ends of climbs by gradients from the rows of `starts`, highest first."""
    ends, regular = engine.call(Call(_climb, (target, scale), starts))
    peaks: list[Peak] = []
    for i in np.argsort(-ends.height)[: np.isfinite(ends.height).sum()]:
        if not any(peak.regular and peak.squared_distance(ends.x[i]) < _SAME_PEAK for peak in peaks):
            peaks.append(Peak(ends.x[i].astype(float), float(ends.height[i]), ends.root[i].astype(float), regular[i]))
    if not peaks:
        raise ValueError(ZERO_DENSITY)
    return peaks


def within_support(engine: Engine, target: Target, centres: np.ndarray, gaps: np.ndarray, lowest: float) -> np.ndarray:
    """`centres + gaps`, with each gap halved until the log-density there is above `lowest`."""
    for _ in range(_HALVINGS):
        is_too_far = ~(densities_at(engine, target, centres + gaps) > lowest)
        if not is_too_far.any():
            break
        gaps = np.where(is_too_far[:, None], gaps / 2, gaps)
    return centres + gaps
