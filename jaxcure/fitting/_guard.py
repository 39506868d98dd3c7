"""A screen that is believed only near the places that an exploration found.

Far from them a few rows can be much too hopeful, as on the COM-Poisson's plateau, and one stray proposal would draw all
the chains there. So where the screen says that a distant point is high, the full data are asked. Which of the two
answers depends on the point alone, so the chains still have one fixed target.
"""

from collections.abc import Callable

import numpy as np

from ..numerics import Numbers
from ..samplers import BLOCK, State

Density = Callable[[np.ndarray], np.ndarray]  # from points of shape (point, d) to their log-densities
TAIL = 10.0  # a point matters if it is no further than this under the lowest draw
_WIDER, _SURPRISE = 2.0, 2.0  # a point is doubted if it is this much higher than normals so many times as wide say


def heights(density: Density, x: Numbers) -> np.ndarray:
    """The log-densities, with NaN taken for a point outside the support."""
    return np.nan_to_num(density(np.asarray(x)), nan=-np.inf, neginf=-np.inf)


class Guarded:
    """The log-density of a screen, on the scale of the full data's. `excess` is its largest error at the places."""

    def __init__(self, screen: Density, full: Density, explored: State) -> None:
        places = explored.exploration.places
        found = np.asarray(places.log_p) > -np.inf
        self._screen, self._full = screen, full
        self._centres, self._inverse_roots = np.asarray(places.x)[found], np.asarray(places.inverse_root)[found]
        true, claimed = heights(full, self._centres), heights(screen, self._centres)
        self._best = self._centres[true.argmax()]
        with np.errstate(invalid="ignore"):
            self._offset = (true - claimed)[true.argmax()]
            self._tops = claimed + self._offset
            self.excess = float((self._tops - true).max())

    def __call__(self, x: np.ndarray, seeds: np.ndarray | None = None) -> np.ndarray:
        log_p = self._screen(x) + self._offset
        high = np.flatnonzero(log_p > self._tops.max() - x.shape[1] - 2 * TAIL)
        gaps = (x[high] - self._centres[:, None]) @ self._inverse_roots.swapaxes(1, 2)
        expected = (self._tops[:, None] - np.einsum("kpd,kpd->kp", gaps, gaps) / (2 * _WIDER**2)).max(0)
        if len(doubted := high[log_p[high] > expected + _SURPRISE]):
            filling = np.tile(self._best, (-len(doubted) % BLOCK, 1))  # copies of a stray point would cost far more
            log_p[doubted] = self._full(np.vstack([x[doubted], filling]))[: len(doubted)]
        return log_p
