"""Generalised linear models and their fits, as users hold them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from .._arguments import no_others
from .._numbers import readable
from .._pickles import Recipe, recipe
from ..data import Data
from ..models import Contrast, Params, Scheme, simulated
from ..models.glm import GlmDefinition, frequencies, likelihood_of, predict_response, replicated_responses
from ..posterior import GivenPriors
from ..results import Mixture, Prediction
from ._fit import RESIDUALS_CAPTION, Fit
from ._lazy import report
from ._model import FormulaModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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

    def __reduce__(self) -> Recipe:
        return recipe("predictive check", **vars(self))

    @property
    def tail_probability(self) -> float:
        """The share of replicates above the observed value, with ties counted as half. Near 0 or 1 is a misfit.

        >>> round(fit.predictive_check(np.mean).tail_probability, 1)
        0.5
        """
        return float(np.mean(self.replicated > self.observed) + np.mean(self.replicated == self.observed) / 2)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The replicates' histogram with the observed value, on matplotlib axes.

        Args:
            ax: The matplotlib axes to draw on. By default, new ones.

        >>> ax = fit.predictive_check(np.var).plot()
        """
        return report.plot_predictive_check(self.name, self.observed, self.replicated, self.tail_probability, ax)

    def __repr__(self) -> str:
        low, high = np.quantile(self.replicated, [0.025, 0.975])
        return (
            f"{self.name}: observed {readable(self.observed, 4)}, replicated {readable(low, 4)} to "
            f"{readable(high, 4)} (95%), tail probability {self.tail_probability:.3f}"
        )


class GLMFit(Fit):
    """A `Fit` that predicts responses and checks them against the data.

    >>> fit.predict({"whtknght": [0, 1]})["mean"].round(1).tolist()
    [1.2, 2.1]
    """

    def predict(
        self,
        newdata: Data | None = None,
        *,
        kind: str = "mean",
        prob: float = 0.95,
        draws: bool = False,
        seed: int = 0,
        effects: str = "fitted",
        average: bool = False,
        contrast: Contrast | None = None,
        ratio: bool = False,
        by: str | Sequence[str] | None = None,
        progress: bool = True,
        **unknown: object,
    ) -> Prediction:
        """Predict the response for each row, or for their mean.

        Args:
            newdata: The rows to predict for, as a frame or a dict of columns. By default, the fitted rows.
            kind: "mean" (for a binomial, its probability), "link", a new "response", or the chance of a "zero".
            prob: The probability of the intervals.
            draws: Whether to return an array of shape (chain, draw, row), in the place of a frame.
            seed: The seed of the random numbers. The same seed gives the same result.
            effects: "fitted" gives each row its own group's effect. A group that was not fitted gets a fresh one in
                each draw, and is marked in `new_group`. The others are "new" for fresh effects in all rows, "zero", and
                "average" over their law.
            average: Whether to give one answer, for the mean over the rows.
            contrast: Two settings of a covariate, as `{"treated": (1, 0)}`. The answer is their difference.
            ratio: Whether a contrast is a ratio instead.
            by: A covariate, or several. There is an answer for each level, with every row set to it.
            progress: Whether to show progress on stderr.

        Returns:
            A frame with the posterior mean, sd, median and HPD interval; or with `draws=True`, an array.

        >>> fit.predict({"whtknght": [1]}, kind="response", draws=True).shape
        (4, 1000, 1)
        >>> fit.predict(average=True, by="whtknght")["mean"].round(1).tolist()
        [1.2, 2.1]
        """
        return predict_response(
            self._record,
            newdata,
            kind=kind,
            prob=prob,
            draws=draws,
            seed=seed,
            effects=effects,
            average=average,
            contrast=contrast,
            ratio=ratio,
            by=by,
            progress=progress,
            **unknown,
        )

    def predictive_check(self, statistic: Statistic, *, name: str | None = None, seed: int = 0) -> PredictiveCheck:
        """Compare a statistic of the response with those of data sets replicated from the posterior.

        Args:
            statistic: A function from the response vector to one number, such as `np.var`.
            name: What to call it. By default, the function's name.
            seed: The seed of the random numbers. The same seed gives the same result.

        >>> fit.predictive_check(lambda y: np.mean(y == 0), name="zeros").tail_probability > 0.99
        True
        """
        observed = np.asarray(statistic(self._record.problem.observed["y"].astype(float)), float)
        if observed.ndim:
            raise ValueError(f"statistic must return one number, but returned shape {observed.shape}")
        each = (copy for part in Mixture.of(self._record).parts for copy in replicated_responses(part, seed))
        replicated = np.array([statistic(response) for response in each], float)
        if np.isnan(observed) or np.isnan(replicated).any():
            raise ValueError("statistic is NaN for the data or for some replicates, so it has no tail probability")
        name = name or getattr(statistic, "__name__", "statistic").replace("<lambda>", "statistic")
        return PredictiveCheck(name, float(observed), replicated)

    def plot_rootogram(self, *, seed: int = 0, ax: "Axes | None" = None) -> "Axes":
        """A hanging rootogram (Kleiber and Zeileis 2016) of counts, on matplotlib axes.

        Args:
            seed: The seed of the random numbers. The same seed gives the same result.
            ax: The matplotlib axes to draw on. By default, new ones.

        >>> ax = fit.plot_rootogram()
        """
        return report.plot_rootogram(*frequencies(self._record.one_data_set, seed), ax)

    def _figures(self) -> Iterator[tuple["Axes", str]]:
        yield self.plot_residuals(), RESIDUALS_CAPTION
        if likelihood_of(self._record.problem).family.response == "count":
            caption = "Each count's frequency hangs from the model's. A bar that ends off the axis shows a misfit."
            yield self.plot_rootogram(), caption
        check = self.predictive_check(np.std, name="Standard deviation of the response")
        yield check.plot(), "The response's spread, and that of data sets replicated from the posterior."


class GLM(FormulaModel[GLMFit]):
    """A regression, with or without group effects.

    Args:
        formula: `y ~ terms` or `cbind(successes, failures) ~ terms`. The terms may hold `offset(...)`, and group
            effects: `(1 | g)`, `(x | g)`, `(x || g)`, nested `(1 | a/b)` and crossed `(1 | a) + (1 | b)`.
        family: "poisson", "negbin", "compoisson", "compoisson_mean", "binomial" or "gaussian".
        link: For the binomial: "logit", "probit" or "cloglog".
        trials: For the binomial, the column of its numbers of trials.
        dispersion: The terms of `gamma`, for "negbin" and the COM-Poissons. A larger predictor means more dispersion.
        priors: For a parameter's name, a NumPyro distribution, or a number that fixes it. One coefficient may have its
            own, as "beta[arm]". A factor g takes `sd_g` or `precision_g`, and with slopes an LKJ for `corr_g`.
        weights: The name of a column of weights.
        zero_inflation: The terms of `zeta`, as the logit of the chance of an extra zero.
        hurdle: In its place, the terms of `zeta` as the logit of the chance of any zero.
        weight_kind: "frequency" counts each row that many times, and "sampling" gives the sandwich's spread. By
            default, whole numbers are frequencies.

    >>> jc.GLM("numbids ~ whtknght", "poisson").fit(bids, progress=False).converged
    True
    """

    def __init__(
        self,
        formula: str,
        family: str = "gaussian",
        *,
        link: str | None = None,
        trials: str | None = None,
        dispersion: str = "~ 1",
        priors: GivenPriors | None = None,
        weights: str | None = None,
        zero_inflation: str | None = None,
        hurdle: str | None = None,
        weight_kind: str | None = None,
        **unknown: object,
    ) -> None:
        no_others(GLM.__init__, unknown)
        options = {"family": family, "link": link, "trials": trials, "dispersion": dispersion}
        # A file or a checkpoint names these only if they are given.
        later = {"weights": weights, "zero_inflation": zero_inflation, "hurdle": hurdle, "weight_kind": weight_kind}
        options |= {name: value for name, value in later.items() if value is not None}
        super().__init__(GlmDefinition(formula, options, priors), GLMFit)

    def simulate(self, params: Params, covariates: Data, seed: int | np.random.Generator = 0) -> pd.DataFrame:
        """The covariates with a simulated response.

        Args:
            params: The parameters' values by name. Group effects `u_g` that are not given are drawn with `sd_g`.
            covariates: A frame or a dict of columns, with a row for each subject.
            seed: A seed, or a NumPy generator.

        >>> list(jc.GLM("y ~ x", "poisson").simulate({"beta": [0, 1]}, {"x": [0.0, 1.0]}))
        ['x', 'y']
        """
        return simulated(self, params, covariates, seed, Scheme())
