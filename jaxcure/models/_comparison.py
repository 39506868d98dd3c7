"""Ranking fits of the same data."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._warnings import ConvergenceWarning, warn
from ..sampling import _arviz
from ._fit import Fit


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """One row for each named fit, the best first by leave-one-out expected log predictive density.

    `elpd_diff` is the gap to the best and `diff_se` its standard error. `high_k` counts the rows whose Pareto k
    exceeds 0.7, where the estimate is not reliable. Lower `waic` and `dic` are better, and higher `lpml`.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ValueError("fits must be a dict of two or more fits, such as {'mixture': a, 'promotion': b}")
    (first, reference), *others = ((name, fit._problem.observed) for name, fit in fits.items())
    for name, observed in others:
        if set(observed) != set(reference) or not all(np.array_equal(observed[k], reference[k]) for k in observed):
            raise ValueError(
                f"{name!r} and {first!r} were fitted to different data. They need the same rows in the same order, "
                "with the same response, units and weights."
            )
    if unconverged := [name for name, fit in fits.items() if not fit.converged]:
        warn(f"These fits have not converged, so their ranks may be wrong: {unconverged}.", ConvergenceWarning)
    scores = {}
    for name, fit in fits.items():
        fit.log_likelihood()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Estimated shape parameter")  # the table has it, as high_k
            scores[name] = _arviz.loo(fit.idata)[1:]
    order = sorted(fits, key=lambda name: -scores[name][0].sum())
    rows: list[dict[str, object]] = []
    for name in order:
        (elpd, shapes), fit, waic = scores[name], fits[name], fits[name].waic()
        gap, root = elpd - scores[order[0]][0], np.sqrt(len(elpd))
        rows.append(
            {"rank": len(rows) + 1, "elpd_loo": elpd.sum(), "se": root * elpd.std(), "elpd_diff": gap.sum()}
            | {"diff_se": root * gap.std(), "p_loo": waic["p_waic"] - waic["waic"] / 2 - elpd.sum()}
            | {"high_k": int((shapes > 0.7).sum()), "waic": waic["waic"], **fit.dic(), "lpml": fit.lpml()}
            | {"converged": fit.converged}
        )
    return pd.DataFrame(rows, pd.Index(order, name="model"))
