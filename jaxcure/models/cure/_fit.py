"""A fitted cure model."""

from typing import Any

import numpy as np
import pandas as pd

from ..._arguments import probability, whole
from ...sampling._sample import random_stream
from .._fit import Fit, drawing
from .._tables import INTERVAL_COLUMNS, intervals
from . import _checks, _curves
from ._prediction import predict


def _points(argument: str, values: Any, above: float | None = None, below: float = np.inf) -> np.ndarray:
    try:
        points = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        points = np.array([np.nan])
    if (
        points.ndim != 1
        or not len(points)
        or not ((points >= 0 if above is None else points > above) & (points < below)).all()
    ):
        wanted = "at least 0" if above is None else f"above {above:g}"
        raise ValueError(f"{argument} must be numbers, {wanted} and below {below:g}, not {values!r}")
    return points


class CureFit(Fit):
    """A `Fit` that predicts. Each prediction takes `newdata`, by default the fitted rows, and these options:

    - `average=True`: for the population of those rows, rather than for each.
    - `contrast={"treated": (1, 0)}`: the value at the first setting less that at the second, or with `ratio=True`
      divided by it.
    - `draws=True`: an array of shape (chain, draw, row[, point]), rather than a frame with HPD intervals of `prob`.

    With a background hazard, survival is relative survival and the hazard is the excess hazard.
    """

    def _grid(self, times: Any, positive: bool = False) -> tuple[str, np.ndarray]:
        if times is None:
            return "time", np.linspace(0, _checks.last_time(_checks.observed_times(self)[0]), 51)[int(positive) :]
        return "time", _points("times", times, 0 if positive else None)

    def cure_fraction(self, newdata: Any = None, **options: Any) -> Any:
        """The probability of never having the event."""
        return predict(self, _curves.survival, newdata, None, **options)

    def survival(self, newdata: Any = None, times: Any = None, **options: Any) -> Any:
        """The probability of no event by each time; by default on a grid over follow-up."""
        return predict(self, _curves.survival, newdata, self._grid(times), **options)

    def hazard(self, newdata: Any = None, times: Any = None, **options: Any) -> Any:
        """The hazard at each time. Averaged, it is the hazard of the averaged curve."""
        return predict(self, _curves.hazard, newdata, self._grid(times, True), **options)

    def uncured_survival(self, newdata: Any = None, times: Any = None, **options: Any) -> Any:
        """Survival among those who will have the event."""
        return predict(self, _curves.uncured_survival, newdata, self._grid(times), **options)

    def cure_probability(self, newdata: Any = None, times: Any = None, **options: Any) -> Any:
        """The probability of being cured, given no event by each time."""
        return predict(self, _curves.cure_probability, newdata, self._grid(times), **options)

    def time_quantile(self, newdata: Any = None, q: Any = 0.5, **options: Any) -> Any:
        """The time by which a share q has had the event: infinite in draws where more than 1 - q are cured."""
        return predict(self, _curves.time_quantile, newdata, ("q", _points("q", q, 0, 1)), **options)

    def restricted_mean(self, newdata: Any = None, times: Any = None, **options: Any) -> Any:
        """The mean time free of the event up to each horizon; by default the end of follow-up."""
        horizons = self._grid(self._grid(None)[1][-1] if times is None else times, True)
        return predict(self, lambda curves, time: curves.restricted_mean(time), newdata, horizons, **options)

    def latent_count(self, newdata: Any = None, **options: Any) -> Any:
        """The expected number of latent causes."""
        return predict(self, lambda curves, _: curves.mean_count(), newdata, None, **options)

    def residuals(self, kind: str = "quantile", *, seed: int = 0) -> pd.Series:
        """Randomised "quantile" residuals, normal if the model holds; or "cox_snell", "martingale", "deviance"."""
        return _checks.residuals(self, kind, random_stream(seed))

    def predictive_survival(
        self, times: Any = None, *, replicates: int = 200, prob: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """The `observed` Kaplan-Meier curve, beside those of data sets replicated from the posterior."""
        when = self._grid(times)[1]
        observed, copies = _checks.replicated_curves(
            self, when, whole("replicates", replicates, 2), random_stream(seed)
        )
        columns = dict(zip(INTERVAL_COLUMNS, intervals(copies, probability("prob", prob)).T, strict=True))
        return pd.DataFrame({"time": when, "observed": observed, **columns})

    def plot_survival(self, by: str | None = None, *, prob: float = 0.95, at_risk: bool = True, ax: Any = None) -> Any:
        """Fitted curves with bands over Kaplan-Meier, for each level of the covariate `by`, with numbers at risk."""
        return drawing("_survival").survival(self, by, prob, at_risk, ax)

    def plot_hazard(self, by: str | None = None, *, prob: float = 0.95, ax: Any = None) -> Any:
        """The hazard, for each level of the covariate `by`."""
        return drawing("_survival").hazard(self, by, prob, ax)

    def plot_cure_fraction(self, covariate: str, by: str | None = None, *, prob: float = 0.95, ax: Any = None) -> Any:
        """The cure fraction against a covariate, averaged over the fitted rows' other covariates."""
        return drawing("_survival").cure_fraction(self, covariate, by, prob, ax)

    def plot_predictive(self, *, replicates: int = 50, seed: int = 0, ax: Any = None) -> Any:
        """The Kaplan-Meier curve among those of replicated data sets."""
        return drawing("_survival").predictive(self, whole("replicates", replicates, 2), seed, ax)

    def _headline(self) -> str:
        return f"{super()._headline()}, {np.isfinite(self._problem.observed['right']).sum():,} events"

    def _notes(self) -> list[str]:
        return (_checks.follow_up_notes(self) if "beta" in self._problem.designs else []) + super()._notes()
