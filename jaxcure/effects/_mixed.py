"""A mixed model's structure, which decides its sampler, and its marginal."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data import smooths_in
from ..posterior import Posterior, Problem
from ..runtime import Engine, Peak, Start, densities_at, drive, parameters_at, random_key_data
from ..samplers import Request
from ._conditional import Elimination
from ._grouping import Grouping
from ._marginal import Marginal
from ._parabolas import AtEffects, AtPredictor, Expansion
from ._predictor import Predictor

_MATCHES, _SAME_HEIGHT = 8, 0.2  # the parabolas are matched again until the peak's height moves less than this
_NOISE_DRAWS = 128  # they give each predictor's range
_QUARTILES_APART = 1.349  # in a standard normal


class Matched(NamedTuple):
    """A marginal with its parabolas matched at its own peak, and the log-density's standard deviation there."""

    target: Marginal
    peak: Peak
    noise: float


def _spread(log_p: np.ndarray) -> float:
    """A standard deviation from the quartiles, as a rare very low value only wastes its own proposal."""
    with np.errstate(invalid="ignore"):
        low, high = np.quantile(np.nan_to_num(log_p, nan=-np.inf), [0.25, 0.75])
        return float(high - low) / _QUARTILES_APART


def has_marginal(problem: Problem) -> bool:
    """Whether the effects are to be sampled as noise.

    A row has one parabola, which cannot follow a smooth whose design changes with time. Unless there are groups too,
    such a smooth's effects are sampled as any other parameters are.
    """
    designs = [problem.rows[smooth.key] for smooth in smooths_in(problem.rows)]
    is_steady = all(design.ndim == 2 or (design == design[0]).all() for design in designs)
    return bool(problem.group_effects or (designs and is_steady))


@dataclass(frozen=True)
class Mixed:
    """A posterior with group effects. `predictor` is given if they are all its intercepts, and IWLS serves it."""

    engine: Engine
    problem: Problem
    posterior: Posterior
    start: np.ndarray
    groupings: tuple[Grouping, ...]
    predictor: Predictor | None
    chains: int
    rng: np.random.Generator

    @property
    def largest(self) -> int:
        return max(site.size for site in self.posterior.effects)

    @property
    def besides(self) -> int:
        """How many parameters there are besides the effects. They come first in x."""
        return self.posterior.size - sum(site.size for site in self.posterior.effects)

    @cached_property
    def elimination(self) -> Elimination:
        sizes = {site.name: site.size for site in self.posterior.effects}
        return Elimination.of(self.groupings, self.problem.all_rows, sizes)

    def _first_expansion(self) -> Expansion:
        if self.predictor:  # its parabolas need no differences
            return AtPredictor.first(self.predictor, self.posterior)
        return AtEffects.first(self.groupings, self.problem, self.posterior)

    @cached_property
    def matched(self) -> Matched:
        """The marginal, from climbing to its peak and matching the parabolas there, in turn."""
        target = Marginal(self.posterior, self._first_expansion(), self.elimination.nested)
        x, scale, height = self.start[: self.besides], np.ones(self.besides), -np.inf
        for _ in range(_MATCHES):
            start = Start(target, x[None], scale, random_key_data(self.rng))
            (end,) = drive(self.engine, [start], self.chains, Request(draws=0, with_walks=False))
            peak = Peak.among(end.state)[0]
            points = np.tile(peak.x, (_NOISE_DRAWS, 1))
            seeds = self.rng.integers(1, 2**32, _NOISE_DRAWS, np.uint32)
            found = Matched(target, peak, _spread(densities_at(self.engine, target, points, seeds)))
            (draws,) = parameters_at(self.engine, [target], [(points, seeds)])
            if abs(peak.log_p - height) < _SAME_HEIGHT or not all(np.isfinite(a).all() for a in draws.values()):
                break
            target = replace(target, expansion=target.expansion.rematched(self.posterior, draws))
            x, scale, height = peak.x, peak.sd, peak.log_p
        return found
