"""Information criteria, from a pointwise log-likelihood of shape (draw, row)."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from .._warnings import DataWarning, warn


def waic(values: np.ndarray) -> pd.Series:
    """Watanabe's (2010), on the deviance scale."""
    penalty = values.var(0, ddof=1)
    rows = -2 * (logsumexp(values, 0) - np.log(len(values)) - penalty)
    return pd.Series({"waic": rows.sum(), "se": np.sqrt(len(rows) * rows.var()), "p_waic": penalty.sum()})


def dic(values: np.ndarray, at_mean: float) -> pd.Series:
    """That of Spiegelhalter and others (2002). `at_mean` is the log-likelihood at the posterior mean."""
    deviance = -2 * values.sum(1).mean()
    if (p_d := deviance + 2 * at_mean) < 0:
        warn("p_D is negative: the posterior is curved, so its mean fits badly. Use LOO rather than DIC.", DataWarning)
    return pd.Series({"dic": deviance + p_d, "p_d": p_d})


def lpml(values: np.ndarray) -> float:
    """Geisser and Eddy's (1979). A row's ordinate is the harmonic mean of its likelihood."""
    return float(np.sum(np.log(len(values)) - logsumexp(-values, 0)))
