"""Tables of posterior draws."""

from typing import Any

import numpy as np
import pandas as pd

from ..data._columns import Table, as_frame, checked_table
from ..sampling._diagnostics import hpd

INTERVAL_COLUMNS = ["mean", "sd", "median", "hpd_low", "hpd_high"]


def intervals(draws: np.ndarray, prob: float) -> np.ndarray:
    """The `INTERVAL_COLUMNS` along a new last axis, for draws on the last axis. All are NaN where a draw is."""
    ordered, count = np.sort(draws), draws.shape[-1]
    with np.errstate(invalid="ignore", over="ignore"):
        median = ordered[..., [(count - 1) // 2, count // 2]].mean(-1)
        table = np.stack([draws.mean(-1), draws.std(-1, ddof=count > 1), median, *hpd(ordered, prob)], -1)
    return np.where(np.isnan(ordered[..., -1:]), np.nan, table)


def beside(settings: pd.DataFrame, results: dict[str, Any]) -> pd.DataFrame:
    """Results to the right of the covariates that they are for. A covariate gives way if the names clash."""
    return settings.rename(columns=lambda name: f"{name}_" if name in results else name).assign(**results)


def new_rows(newdata: Any, fitted: Table, columns: list[str], factors: set[str]) -> Table:
    """The covariates to predict for: the fitted rows, or the user's."""
    if newdata is None:
        return fitted._replace(frame=fitted.frame[columns])
    labelled = {name for name in columns if fitted.frame[name].dtype == "category"}
    return checked_table(as_frame(newdata, "newdata"), columns, factors | labelled)
