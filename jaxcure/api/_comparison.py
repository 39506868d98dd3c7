"""Ranking fits of the same data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._arguments import listed
from .._warnings import ConvergenceWarning, DataWarning, warn
from ..posterior import Problem
from ..results import NO_MAXIMUM
from ._fit import Fit, presentation_of, record_of

UNRELIABLE_K = 0.7


def _have_same_data(first: Problem, second: Problem) -> bool:
    if first.response and second.response and set(first.observed) == set(second.observed):
        return all(np.array_equal(values, second.observed[name]) for name, values in first.observed.items())
    if first.designs and second.designs:
        return False
    # A user's own model need not say which column is its response. Then those that both use must agree.
    ours, theirs = ({**p.observed, **p.table.frame.select_dtypes(["number", "bool"])} for p in (first, second))
    agree = [np.array_equal(ours[name], theirs[name]) for name in ours if name in theirs]
    return first.count == second.count and bool(agree) and all(agree)


def require_same_data(fits: Mapping[str, Fit]) -> None:
    if not isinstance(fits, Mapping) or len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ValueError("fits must be a dict of two or more fits, such as {'mixture': a, 'promotion': b}")
    (first, reference), *others = ((name, record_of(fit).problem) for name, fit in fits.items())
    for name, problem in others:
        if not _have_same_data(reference, problem):
            raise ValueError(
                f"{name!r} and {first!r} were fitted to different data. They need the same rows in the same order, "
                "with the same response, units and weights."
            )


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """One row for each named fit, the best first by leave-one-out expected log predictive density.

    `elpd_diff` is the gap to the best and `diff_se` its standard error. `high_k` counts the rows whose Pareto k
    exceeds 0.7, where the estimate is not reliable. Lower `waic`, `dic`, `aic` and `bic` are better, and higher `lpml`.
    `has_maximum` is false where the likelihood's is at infinity or on an edge, or with group effects is not sought.

    >>> plain = jc.GLM("numbids ~ 1", "poisson").fit(bids, progress=False)
    >>> list(jc.compare({"plain": plain, "white knight": fit}).index)
    ['white knight', 'plain']
    """
    require_same_data(fits)
    if unconverged := [name for name, fit in fits.items() if not fit.converged]:
        warn(f"These fits have not converged, so their ranks may be wrong: {unconverged}.", ConvergenceWarning)
    scores = {name: presentation_of(fit).loo for name, fit in fits.items()}
    order = sorted(fits, key=lambda name: -scores[name].elpd.sum())
    rows = []
    for rank, name in enumerate(order, 1):
        fit, elpd, waic = fits[name], scores[name].elpd, fits[name].waic()
        gap = elpd - scores[order[0]].elpd
        best = presentation_of(fit).maximum
        within_sample = waic["p_waic"] - waic["waic"] / 2
        rows.append(
            {
                "rank": rank,
                "elpd_loo": elpd.sum(),
                "se": np.sqrt(len(elpd)) * elpd.std(),
                "elpd_diff": gap.sum(),
                "diff_se": np.sqrt(len(gap)) * gap.std(),
                "p_loo": within_sample - elpd.sum(),
                "high_k": int((scores[name].pareto_k > UNRELIABLE_K).sum()),
                "waic": waic["waic"],
                **fit.dic(),
                "lpml": fit.lpml(),
                "aic": best.aic if best else np.nan,
                "bic": best.bic if best else np.nan,
                "has_maximum": bool(best and best.attained),
                "converged": fit.converged,
            }
        )
    if endless := [name for name in order if (best := presentation_of(fits[name]).maximum) and not best.attained]:
        warn(f"For {listed(endless, 6)}, the likelihood {NO_MAXIMUM}", DataWarning)
    return pd.DataFrame(rows, pd.Index(order, name="model"))
