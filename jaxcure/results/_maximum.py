"""The maximum of a fit's likelihood, for AIC and BIC.

It is sought from the best draws, by differences of the pointwise log-likelihood, so nothing more is compiled. The
coordinates are those in which the posterior is standard.
"""

import math
from typing import NamedTuple

import numpy as np

from ..diagnostics import flatten
from ..numerics import split_up
from ..posterior import pointwise
from ..runtime import peak_by_heights
from ._record import Record

_STARTS = 2
_WIDEST = 30  # a standard error, in posterior standard deviations, past which the likelihood counts as flat
NO_MAXIMUM = (
    "has its maximum at infinity or on an edge. AIC and BIC are from the highest value found, as a rough guide."
)


class Maximum(NamedTuple):
    """A likelihood's top. If it is not `attained`, it is at infinity or on an edge, and this is the best found."""

    log_likelihood: float
    parameters: int
    observations: float
    attained: bool

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(self.observations) * self.parameters - 2 * self.log_likelihood


def maximum_from_draws(record: Record) -> Maximum:
    """Maximise the likelihood over the free parameters, with no regard to their priors."""
    problem, shapes = record.problem, {name: record.problem.shape(name) for name in record.draws}
    floors = [
        np.full(math.prod(shape), getattr(problem.declared[name], "lowest", -np.inf)) for name, shape in shapes.items()
    ]
    lowest, draws = np.concatenate(floors), flatten(record.draws).reshape(record.draw_count, -1).astype(float)
    bounded = np.isfinite(lowest)
    draws[:, bounded] = np.log(np.maximum(draws[:, bounded] - lowest[bounded], 1e-300))
    centre, spreads = draws.mean(0), draws.std(0) + 1e-12
    root = spreads[:, None] * np.linalg.cholesky(
        np.atleast_2d(np.cov((draws / spreads).T)) + 1e-10 * np.eye(len(centre))
    )

    def heights(z: np.ndarray) -> np.ndarray:
        x = centre + z @ root.T
        x[:, bounded] = lowest[bounded] + np.exp(np.minimum(x[:, bounded], 700))
        free = {name: np.moveaxis(part, -1, 0) for name, part in split_up(x.T, shapes).items()}
        fixed = {name: np.broadcast_to(value, (len(z), *value.shape)) for name, value in problem.fixed().items()}
        totals = pointwise(problem.likelihood, problem.rows, fixed | free).sum(1)
        return np.where(totals < np.inf, totals, -np.inf)

    standard = np.linalg.solve(root, (draws - centre).T).T[:: max(len(draws) // 500, 1)]
    peaks = [peak_by_heights(heights, start) for start in standard[np.argsort(-heights(standard))[:_STARTS]]]
    best = max(peaks, key=lambda peak: peak.log_p)
    is_attained = best.regular and best.sd.max() < _WIDEST
    return Maximum(best.log_p, len(centre), float(problem.rows["weight"].sum()), bool(is_attained))
