"""The tuned sampler, in four steps: find the peaks, fit a proposal, run it frozen, and judge the run."""

from ._climb import Ascent, Climber, by_gradient
from ._mixture import Mixture, defended, refit
from ._newton import by_differences
from ._peaks import HOPELESS, Peak, cheapest_climber, dispersed_starts, find_peaks
from ._seeding import best_places, seed_mixture
from ._sweeps import evaluate, visit
from ._tuned import tuned

__all__ = [
    "HOPELESS",
    "Ascent",
    "Climber",
    "Mixture",
    "Peak",
    "best_places",
    "by_differences",
    "by_gradient",
    "cheapest_climber",
    "defended",
    "dispersed_starts",
    "evaluate",
    "find_peaks",
    "refit",
    "seed_mixture",
    "tuned",
    "visit",
]
