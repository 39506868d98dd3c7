"""The proposal of one fit, moved to suit nearly the same data, such as another imputation of them.

If log p_new(x) - log p_old(x) is about c + b'x, the new posterior is about the old one, moved by Cov(x) b. So the
chains can begin to draw at once. Any proposal gives the right posterior, and a poor one fails the usual verdict.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..runtime import AutoResult
from ..samplers import Drawing

_POINTS_FOR_A_COORDINATE, _FEWEST_POINTS = 8, 64


class Forerunner(NamedTuple):
    """Some draws of a finished run with their log-densities, the covariance of all its draws, and its last state."""

    x: np.ndarray
    seeds: np.ndarray
    log_p: np.ndarray
    covariance: np.ndarray
    last_state: Sequence[np.ndarray]

    @classmethod
    def of(cls, result: AutoResult, last_state: Sequence[np.ndarray]) -> "Forerunner":
        x, seeds, log_p = (np.reshape(a, (-1, *a.shape[2:])) for a in result.kept.points[:3])
        some = np.linspace(0, len(x) - 1, max(_POINTS_FOR_A_COORDINATE * x.shape[1], _FEWEST_POINTS)).astype(int)
        return cls(x[some], seeds[some], log_p[some], np.atleast_2d(np.cov(x.T)), last_state)

    def moved(self, log_p: np.ndarray, key_data: np.ndarray) -> list[np.ndarray]:
        """The state from which to draw, given the new log-density at `x`."""
        is_inside, state = np.isfinite(log_p), Drawing.of_leaves(self.last_state)
        design = np.column_stack([np.ones(len(self.x)), self.x - self.x.mean(0)])[is_inside]
        slopes = np.linalg.lstsq(design, (log_p - self.log_p)[is_inside])[0][1:]
        shift = (self.covariance @ slopes).astype(self.x.dtype)
        no_ratios = jax.tree.map(np.zeros_like, state.ratios)._replace(log_largest=np.array(-np.inf, self.x.dtype))
        state = state._replace(
            key=key_data,  # type: ignore[arg-type]
            proposal=state.proposal._replace(means=state.proposal.means + shift),
            current=state.current._replace(x=state.current.x + shift),
            ratios=no_ratios,
            **{name: np.zeros_like(getattr(state, name)) for name in ("spent", "restarts", "nan_proposals")},
        )
        return list(jax.tree.leaves(state))
