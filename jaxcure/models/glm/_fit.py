"""A fitted GLM."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from ...data import Data
from ...results import RESIDUALS_CAPTION, Fit, Prediction, Presentation, Record, drawing
from ...runtime import Draws
from ._likelihood import GlmLikelihood
from ._prediction import KINDS, predict_response, replicated_responses, response_residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS, _REPLICATES = 60, 400  # of a rootogram
Statistic = Callable[[np.ndarray], ArrayLike]


@dataclass(frozen=True)
class PredictiveCheck:
    """A statistic of the data, and of data replicated from each posterior draw.

    >>> check = fit.predictive_check(np.mean)
    >>> round(check.observed, 2), check.replicated.shape
    (1.74, (4000,))
    """

    name: str
    observed: float
    replicated: np.ndarray

    @property
    def tail_probability(self) -> float:
        """The share of replicates above the observed value, with ties counted as half. Near 0 or 1 is a misfit.

        >>> round(fit.predictive_check(np.mean).tail_probability, 1)
        0.5
        """
        return float(np.mean(self.replicated > self.observed) + np.mean(self.replicated == self.observed) / 2)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The replicates' histogram with the observed value, on matplotlib axes.

        >>> ax = fit.predictive_check(np.var).plot()
        """
        return drawing().plot_predictive_check(self, ax)

    def __repr__(self) -> str:
        low, high = np.quantile(self.replicated, [0.025, 0.975])
        return (
            f"{self.name}: observed {self.observed:.4g}, replicated {low:.4g} to {high:.4g} (95%), tail "
            f"probability {self.tail_probability:.3f}"
        )


def _checked(record: Record, statistic: Statistic, name: str | None, seed: int) -> PredictiveCheck:
    observed = np.asarray(statistic(record.problem.observed["y"].astype(float)), float)
    if observed.ndim:
        raise ValueError(f"statistic must return one number, but returned shape {observed.shape}")
    replicated = np.array([statistic(response) for response in replicated_responses(record, seed)], float)
    if np.isnan(observed) or np.isnan(replicated).any():
        raise ValueError("statistic is NaN for the data or for some replicates, so it has no tail probability")
    name = name or getattr(statistic, "__name__", "statistic").replace("<lambda>", "statistic")
    return PredictiveCheck(name, float(observed), replicated)


def _frequencies(record: Record, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each count in the data, and in replicates, of shape (replicate, count). The last is of all larger counts."""
    if cast(GlmLikelihood, record.problem.likelihood).family.response == "real":
        raise ValueError("a rootogram is for counts")
    y, weights = record.problem.observed["y"], record.problem.rows["weight"]
    last = int(min(y.max() + 1, _MOST_BARS))
    spaced = {
        name: a[None, :: max(record.draw_count // _REPLICATES, 1)]
        for name, a in record.values.items()
        if name in record.draws
    }
    every = [y, *replicated_responses(record.with_draws(spaced), seed)]
    counts = np.array([np.bincount(np.minimum(response, last).astype(int), weights, last + 1) for response in every])
    return counts[0], counts[1:]


class _GlmPresentation(Presentation):
    title = "Regression"
    predictions = ("predict",)

    def ratio_kinds(self) -> dict[str, tuple[str, int]]:
        likelihood = cast(GlmLikelihood, self.record.problem.likelihood)
        kinds = {"logit": "odds ratio", "cloglog": "hazard ratio", "log": "rate ratio"}
        kind = "ratio of mu" if likelihood.family.is_compoisson else kinds.get(likelihood.link)
        return ({"beta": (kind, 1)} if kind else {}) | {"zeta": ("odds ratio of a zero", 1)}

    def figures(self) -> Iterator[tuple["Axes", str]]:
        yield drawing().plot_residuals(response_residuals(self.record, 0), None), RESIDUALS_CAPTION
        if cast(GlmLikelihood, self.record.problem.likelihood).family.response == "count":
            caption = "Each count's frequency hangs from the model's. A bar that ends off the axis shows a misfit."
            yield drawing().plot_rootogram(*_frequencies(self.record, 0), None), caption
        check = _checked(self.record, np.std, "Standard deviation of the response", 0)
        yield check.plot(), "The response's spread, and that of data sets replicated from the posterior."

    def replicated(self, seed: int) -> Draws:
        return {"y": predict_response(self.record, kind="response", draws=True, seed=seed)}

    def quantities(self) -> dict[str, Callable[..., pd.DataFrame]]:
        def of_kind(
            kind: str, newdata: Data | None, prob: float = 0.95, effects: str = "fitted", **others: object
        ) -> pd.DataFrame:
            for name in others:
                raise ValueError(f"--{name} is for cure models")
            return predict_response(self.record, newdata, kind=kind, prob=prob, effects=effects)

        return {kind: partial(of_kind, kind) for kind in KINDS}


class GLMFit(Fit):
    """A `Fit` that predicts responses and checks them against the data.

    >>> fit.predict({"whtknght": [0, 1]})["mean"].round(1).tolist()
    [1.2, 2.1]
    """

    _presenter = _GlmPresentation

    def predict(
        self,
        newdata: Data | None = None,
        *,
        kind: str = "mean",
        prob: float = 0.95,
        draws: bool = False,
        seed: int = 0,
        effects: str = "fitted",
    ) -> Prediction:
        """For each row: the "mean" (for a binomial, the probability), the "link" eta, or a new "response".

        A group that was not in the fitted data gets a fresh effect in each draw, and is marked in `new_group`.
        `effects` may also be "new" for fresh effects in all rows, "zero", or "average" over their law.
        With `draws=True` the result is an array of shape (chain, draw, row), rather than a frame with HPD intervals.

        >>> fit.predict({"whtknght": [1]}, kind="response", draws=True).shape
        (4, 1000, 1)
        """
        return predict_response(self._record, newdata, kind=kind, prob=prob, draws=draws, seed=seed, effects=effects)

    def predictive_check(self, statistic: Statistic, *, name: str | None = None, seed: int = 0) -> PredictiveCheck:
        """Hold any function of the response vector, such as `np.var`, against its replicates.

        >>> fit.predictive_check(lambda y: np.mean(y == 0), name="zeros").tail_probability > 0.99
        True
        """
        return _checked(self._record, statistic, name, seed)

    def plot_rootogram(self, *, seed: int = 0, ax: "Axes | None" = None) -> "Axes":
        """A hanging rootogram (Kleiber and Zeileis 2016) of counts, on matplotlib axes.

        >>> ax = fit.plot_rootogram()
        """
        return drawing().plot_rootogram(*_frequencies(self._record, seed), ax)

    def residuals(self, *, seed: int = 0) -> pd.Series:
        """Randomised quantile residuals, from each row's rank among its replicates: near normal if the model holds.

        >>> len(fit.residuals())
        126
        """
        return response_residuals(self._record, seed)
