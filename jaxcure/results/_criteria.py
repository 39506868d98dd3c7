"""Information criteria of a fit.

For AIC and BIC, the likelihood's maximum is sought from the best draws, in coordinates in which the posterior is
standard. The climb takes differences of the pointwise log-likelihood, so the model is not compiled again.
"""

import math

import numpy as np
import pandas as pd

from .._machine import require_memory
from .._plan import ROWS
from .._warnings import DataWarning, warn
from ..diagnostics import (
    ArvizLoo,
    Mixing,
    RowScores,
    arviz_loo,
    as_arviz_loo,
    flatten,
    holds_log_weights,
    joined_scores,
    row_scores,
    to_dataset,
)
from ..numerics import split_up
from ..posterior import EXTERNAL_RATIO, Rowwise, pointwise, summed
from ..runtime import Engine, peak_by_heights
from ._mixture import Mixture
from ._record import Maximum, Record

_BYTES_EACH = 16  # a value of the pointwise log-likelihood, and one copy
_NUMBERS_IN_A_BLOCK, _SMALL_TABLE = 2**21, 2**23
_STARTS = 2
_WIDEST = 30  # a standard error, in posterior standard deviations, past which the likelihood counts as flat
NO_MAXIMUM = (
    "has its maximum at infinity or on an edge. AIC and BIC are from the highest value found, as a rough guide."
)


def _pointwise(record: Record, rows: slice, engine: Engine | None = None) -> np.ndarray:
    """The log-likelihood of these rows, of shape (chain, draw, row). In a pooled fit, a draw has its own data set."""

    def of_part(part: Record) -> np.ndarray:
        own = (
            part.problem.rows if rows == slice(None) else {name: a[..., rows] for name, a in part.problem.rows.items()}
        )
        return pointwise(part.problem.likelihood, own, part.unadjusted_values, engine)

    return Mixture.of(record).joined(of_part)


def log_likelihood_of(record: Record) -> np.ndarray:
    """The pointwise log-likelihood, of shape (chain, draw, row). It is worked out once."""
    if "log_likelihood" not in record.extras:
        problem = record.problem
        if not problem.count:
            raise ValueError("the model has no observed site, so it has no pointwise log-likelihood and no criteria")
        require_memory(
            _BYTES_EACH * problem.count * record.draw_count, "the pointwise log-likelihood", "Fit with fewer draws."
        )
        record.extras["log_likelihood"] = {problem.response or "y": _pointwise(record, slice(None))}
    return next(iter(record.extras["log_likelihood"].values()))


def log_likelihood_at_mean(record: Record) -> float:
    if record.stored and record.stored.log_likelihood_at_mean is not None:
        return record.stored.log_likelihood_at_mean
    if record.parts:
        return float(np.mean(list(map(log_likelihood_at_mean, record.parts))))
    means = {name: values.mean(0, keepdims=True) for name, values in record.unadjusted_values.items()}
    for name, draws in record.draws.items():
        if draws.dtype.kind == "i":  # a discrete unknown takes its commonest value, as its mean is none of them
            commonest = pd.DataFrame(draws.reshape(record.draw_count, -1)).mode().to_numpy(float)[0]
            means[name] = commonest.reshape(means[name].shape)
    return float(pointwise(record.problem.likelihood, record.problem.rows, means).sum())


def has_small_table(record: Record) -> bool:
    """Whether the pointwise log-likelihood is so small that holding it whole is no burden."""
    return record.problem.count * record.draw_count <= _SMALL_TABLE


def _efficiency(record: Record) -> float:
    """The effective share of the draws for a mean, on average over the parameters.

    One chain counts as independent, and so do pooled draws, which are thinned and shuffled.
    """
    if record.job.settings.chains == 1 or record.parts:
        return 1.0
    spread = np.concatenate([a.reshape(record.draw_count, -1).std(0, ddof=1) for a in record.draws.values()])
    with np.errstate(invalid="ignore", divide="ignore"):
        sizes = (spread / Mixing.of(record.diagnosed.diagnostics()).mcse) ** 2
    return float(np.where(np.isfinite(sizes) & (sizes > 0), sizes, record.draw_count).mean() / record.draw_count)


def scores_of(record: Record) -> RowScores:
    """Each row's scores. The rows go in blocks, so the whole table of draws by rows is never held."""
    problem, efficiency, engine = record.problem, _efficiency(record), Engine()
    if "log_likelihood" in record.extras or has_small_table(record) or not isinstance(problem.likelihood, Rowwise):
        return row_scores(log_likelihood_of(record).reshape(record.draw_count, -1), efficiency)
    alone = engine.changed(workers=engine.workers[:1])
    size = ROWS * math.ceil(_NUMBERS_IN_A_BLOCK / record.draw_count / ROWS)

    def of_block(first: int) -> RowScores:
        values = _pointwise(record, slice(first, first + size), alone)
        return row_scores(values.reshape(record.draw_count, -1), efficiency)

    return joined_scores(list(engine.in_order(of_block, range(0, problem.count, size))))


def counted(record: Record, scores: RowScores) -> RowScores:
    """The scores of the rows of some weight."""
    return RowScores(*(values[record.problem.rows["weight"] > 0] for values in scores))


def loo(record: Record, scores: RowScores) -> ArvizLoo:
    """Leave-one-out by Pareto-smoothed importance sampling, as ArviZ's result."""
    if holds_log_weights() and has_small_table(record):
        return arviz_loo(to_dataset(record.draws), log_likelihood_of(record), np.flatnonzero(scores.is_informative))
    return as_arviz_loo(scores, record.draw_count)


def waic(scores: RowScores) -> pd.Series:
    """Watanabe's (2010) criterion, on the deviance scale."""
    rows = -2 * (scores.log_mean - scores.variance)
    return pd.Series({"waic": rows.sum(), "se": np.sqrt(len(rows) * rows.var()), "p_waic": scores.variance.sum()})


def deviance_criterion(record: Record, scores: RowScores) -> pd.Series:
    """The DIC of Spiegelhalter and others (2002)."""
    deviance = -2 * scores.mean.sum()
    p_d = deviance + 2 * log_likelihood_at_mean(record)
    return pd.Series({"dic": deviance + p_d, "p_d": p_d})


def dic(record: Record, scores: RowScores) -> pd.Series:
    if (found := deviance_criterion(record, scores))["p_d"] < 0:
        warn("p_D is negative: the posterior is curved, so its mean fits badly. Use LOO rather than DIC.", DataWarning)
    return found


def lpml(scores: RowScores) -> float:
    """Geisser and Eddy's (1979) criterion. A row's ordinate is the harmonic mean of its likelihood."""
    return float(scores.log_harmonic_mean.sum())


def maximum_from_draws(record: Record) -> Maximum:
    """Maximise the likelihood over the free parameters, with no regard to their priors."""
    problem, own = record.problem, {name: a for name, a in record.draws.items() if name != EXTERNAL_RATIO}
    shapes = {name: problem.shape(name) for name in own}
    engine = Engine()
    floors = [
        np.full(math.prod(shape), getattr(problem.declared[name], "lowest", -np.inf)) for name, shape in shapes.items()
    ]
    lowest = np.concatenate(floors)
    draws = flatten(own).reshape(record.draw_count, -1).astype(float)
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
        totals = summed(problem.likelihood, problem.rows, fixed | free, engine)
        return np.where(totals < np.inf, totals, -np.inf)

    standard = np.linalg.solve(root, (draws - centre).T).T[:: max(len(draws) // 500, 1)]
    peaks = [peak_by_heights(heights, start) for start in standard[np.argsort(-heights(standard))[:_STARTS]]]
    best = max(peaks, key=lambda peak: peak.log_p)
    is_attained = best.regular and best.sd.max() < _WIDEST
    parameters = len(centre) + sum(ratio - 1 for ratio in record.variance_ratios)
    return Maximum(best.log_p, parameters, float(problem.rows["weight"].sum()), bool(is_attained))
