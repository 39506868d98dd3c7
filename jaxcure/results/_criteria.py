"""Information criteria of a fit.

For AIC and BIC, the likelihood's maximum is sought from the best draws, in coordinates in which the posterior is
standard. The climb takes differences of the pointwise log-likelihood, so the model is not compiled again.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._machine import require_memory
from .._warnings import DataWarning, warn
from ..diagnostics import Loo, flatten, psis_loo, to_dataset
from ..numerics import split_up
from ..posterior import pointwise
from ..runtime import peak_by_heights
from ._record import Record

_BYTES_EACH = 24  # a value of the pointwise log-likelihood, with the copies that criteria make of it
_STARTS = 2
_WIDEST = 30  # a standard error, in posterior standard deviations, past which the likelihood counts as flat
NO_MAXIMUM = (
    "has its maximum at infinity or on an edge. AIC and BIC are from the highest value found, as a rough guide."
)


def log_likelihood_of(record: Record) -> np.ndarray:
    """The pointwise log-likelihood, of shape (chain, draw, row). It is worked out once."""
    if "log_likelihood" not in record.extras:
        problem = record.problem
        if not problem.count:
            raise ValueError("the model has no observed site, so it has no pointwise log-likelihood and no criteria")
        require_memory(
            _BYTES_EACH * problem.count * record.draw_count, "the pointwise log-likelihood", "Fit with fewer draws."
        )
        values = pointwise(problem.likelihood, problem.rows, record.values)
        record.extras["log_likelihood"] = {problem.response or "y": record.by_chain(values)}
    return next(iter(record.extras["log_likelihood"].values()))


def log_likelihood_at_mean(record: Record) -> float:
    if record.stored and record.stored.log_likelihood_at_mean is not None:
        return record.stored.log_likelihood_at_mean
    means = {name: values.mean(0, keepdims=True) for name, values in record.values.items()}
    return float(pointwise(record.problem.likelihood, record.problem.rows, means).sum())


def _counted(record: Record) -> np.ndarray:
    """The log-likelihood of the rows of some weight, of shape (draw, row)."""
    return log_likelihood_of(record).reshape(record.draw_count, -1)[:, record.problem.rows["weight"] > 0]


def loo(record: Record) -> Loo:
    """Leave-one-out by Pareto-smoothed importance sampling, with the elpd and k of the rows of some weight."""
    found, counted = psis_loo(to_dataset(record.draws), log_likelihood_of(record)), record.problem.rows["weight"] > 0
    return Loo(found.result, found.elpd[counted], found.pareto_k[counted])


def waic(record: Record) -> pd.Series:
    """Watanabe's (2010) criterion, on the deviance scale."""
    values = _counted(record)
    penalty = values.var(0, ddof=1)
    rows = -2 * (special.logsumexp(values, 0) - np.log(len(values)) - penalty)
    return pd.Series({"waic": rows.sum(), "se": np.sqrt(len(rows) * rows.var()), "p_waic": penalty.sum()})


def deviance_criterion(record: Record) -> pd.Series:
    """The DIC of Spiegelhalter and others (2002)."""
    deviance = -2 * _counted(record).sum(1).mean()
    p_d = deviance + 2 * log_likelihood_at_mean(record)
    return pd.Series({"dic": deviance + p_d, "p_d": p_d})


def dic(record: Record) -> pd.Series:
    if (found := deviance_criterion(record))["p_d"] < 0:
        warn("p_D is negative: the posterior is curved, so its mean fits badly. Use LOO rather than DIC.", DataWarning)
    return found


def lpml(record: Record) -> float:
    """Geisser and Eddy's (1979) criterion. A row's ordinate is the harmonic mean of its likelihood."""
    values = _counted(record)
    return float(np.sum(np.log(len(values)) - special.logsumexp(-values, 0)))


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
