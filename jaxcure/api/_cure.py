"""The cure-rate model and its fit, as users hold them."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from .._arguments import no_others, probability, whole
from .._machine import PathLike
from ..data import Data, LifeTable
from ..models import Censoring, Params, Points, Predictors, Scheme, cure, simulated
from ..models.cure import PREDICTIONS, By, CureArguments, CureDefinition, Options
from ..posterior import GivenPriors
from ..results import INTERVAL_COLUMNS, Prediction, intervals
from ..runtime import random_stream
from ._fit import RESIDUALS_CAPTION, Fit
from ._lazy import report
from ._model import FormulaModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 3  # of the cure fraction against a covariate, in a report


class CureFit(Fit):
    """A `Fit` that predicts. Each prediction takes `newdata`, by default the fitted rows, and these options:

    - `average=True`: for the population of those rows, with their weights, rather than for each.
    - `by="arm"`: for each level of that covariate, or of several, with every row set to it. For a subgroup, give its
      rows as `newdata`.
    - `contrast={"treated": (1, 0)}`: the value at the first setting less that at the second, or with `ratio=True`
      divided by it.
    - `draws=True`: an array of shape (chain, draw, row[, point]), rather than a frame with HPD intervals of `prob`.
    - `given=2`: among those with no event by time 2. A restricted mean then counts, and discounts, from there.
    - `all_cause=False`: relative survival and the excess hazard. By default a life table's deaths count. The column
      "basis" says which a table shows.
    - `discount=0.035`: in a restricted mean, a time has the weight 1.035 ** -years. That needs the unit of the times:
      give `time_unit="months"` if the fit does not know it.
    - `waning=jaxcure.Waning({"treated": 0}, start=5, end=10)`: between those times, the effect fades away.
    - `effects`: "fitted" for each row's own group, with a fresh effect from `seed` if that was not fitted; "new" for
      fresh effects in all; "zero"; or "average" over their law.

    A table has the index of its rows, once for each time. If the model has an `id`, rows with that column and the
    start's are a path, and give one answer for each id.

    >>> gap = cure_fit.cure_fraction(average=True, contrast={"ulcer": (1, 0)})
    >>> bool(gap["hpd_high"].item() < 0)
    True
    """

    def cure_fraction(self, newdata: Data | None = None, **options: Unpack[Options]) -> Prediction:
        """The probability of never having the event, if nothing that the data count as censoring could come first.

        With competing events, the share who never have this one is larger: see `jaxcure.multistate`.

        >>> cure_fit.cure_fraction({"ulcer": [0, 1]})["median"].round(1).tolist()
        [0.8, 0.4]
        """
        return PREDICTIONS["cure_fraction"](self._record, newdata, **options)

    def survival(
        self, newdata: Data | None = None, times: Points | None = None, **options: Unpack[Options]
    ) -> Prediction:
        """The probability of no event by each time; by default on a grid over follow-up.

        >>> cure_fit.survival({"ulcer": [0, 1]}, 5)["mean"].round(1).tolist()
        [0.9, 0.6]
        """
        return PREDICTIONS["survival"](self._record, newdata, times, **options)

    def hazard(
        self, newdata: Data | None = None, times: Points | None = None, **options: Unpack[Options]
    ) -> Prediction:
        """The hazard at each time. Averaged, it is the hazard of the averaged curve.

        >>> cure_fit.hazard({"ulcer": [0, 1]}, 2)["mean"].round(1).tolist()
        [0.0, 0.1]
        """
        return PREDICTIONS["hazard"](self._record, newdata, times, **options)

    def uncured_survival(
        self, newdata: Data | None = None, times: Points | None = None, **options: Unpack[Options]
    ) -> Prediction:
        """Survival among those who will have the event.

        >>> cure_fit.uncured_survival({"ulcer": [0, 1]}, 2)["mean"].round(1).tolist()
        [0.8, 0.8]
        """
        return PREDICTIONS["uncured_survival"](self._record, newdata, times, **options)

    def cure_probability(
        self, newdata: Data | None = None, times: Points | None = None, **options: Unpack[Options]
    ) -> Prediction:
        """The probability of being cured, given no event by each time.

        >>> cure_fit.cure_probability({"ulcer": [0, 1]}, 30)["mean"].round(1).tolist()
        [1.0, 1.0]
        """
        return PREDICTIONS["cure_probability"](self._record, newdata, times, **options)

    def time_quantile(self, newdata: Data | None = None, q: Points = 0.5, **options: Unpack[Options]) -> Prediction:
        """The time by which a share q has had the event: infinite in draws where more than 1 - q are cured.

        >>> cure_fit.time_quantile({"ulcer": [0]})["median"].item()
        inf
        """
        return PREDICTIONS["time_quantile"](self._record, newdata, q, **options)

    def restricted_mean(
        self, newdata: Data | None = None, times: Points | None = None, **options: Unpack[Options]
    ) -> Prediction:
        """The mean time free of the event up to each horizon; by default the end of follow-up.

        >>> cure_fit.restricted_mean({"ulcer": [0, 1]}, 3)["mean"].round(1).tolist()
        [2.9, 2.7]
        """
        return PREDICTIONS["restricted_mean"](self._record, newdata, times, **options)

    def latent_count(self, newdata: Data | None = None, **options: Unpack[Options]) -> Prediction:
        """The expected number of latent causes.

        >>> cure_fit.latent_count({"ulcer": [0, 1]})["median"].round(1).tolist()
        [0.2, 0.6]
        """
        return PREDICTIONS["latent_count"](self._record, newdata, **options)

    def residuals(self, kind: str = "quantile", *, seed: int = 0) -> pd.Series:
        """Randomised "quantile" residuals, normal if the model holds; or "cox_snell", "martingale", "deviance".

        >>> len(cure_fit.residuals("martingale"))
        205
        """
        return cure.survival_residuals(self._record, kind, random_stream(seed))

    def predictive_survival(
        self, times: Points | None = None, *, replicates: int = 200, prob: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """The `observed` Kaplan-Meier curve, beside those of data sets replicated from the posterior.

        >>> cure_fit.predictive_survival(5)["observed"].round(2).item()
        0.77
        """
        when = cure.time_grid(self._record, times).values
        observed, copies = cure.replicated_curves(
            self._record, when, whole("replicates", replicates, 2), random_stream(seed)
        )
        columns = dict(zip(INTERVAL_COLUMNS, intervals(copies, probability("prob", prob)).T, strict=True))
        return pd.DataFrame({"time": when, "observed": observed, **columns})

    def plot_survival(
        self,
        by: By | None = None,
        *,
        prob: float = 0.95,
        at_risk: bool = True,
        all_cause: bool | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Fitted curves with bands over Kaplan-Meier, for the subgroup at each level of `by`, with numbers at risk.

        `by` names any column of the data, or has a value for each row. With a life table the curves are from all
        causes, as Kaplan-Meier's is, unless `all_cause=False`.

        >>> ax = cure_fit.plot_survival("ulcer")
        """
        return report.plot_survival(cure.over_time(self._record, "survival", by, prob, all_cause), at_risk, ax)

    def plot_hazard(
        self, by: By | None = None, *, prob: float = 0.95, all_cause: bool | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """The hazard of the subgroup at each level of `by`. With a life table, `all_cause=False` gives the excess.

        >>> ax = cure_fit.plot_hazard("ulcer")
        """
        return report.plot_hazard(cure.over_time(self._record, "hazard", by, prob, all_cause), ax)

    def plot_cure_fraction(
        self, covariate: str, by: By | None = None, *, prob: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """The cure fraction against a covariate, averaged over the fitted rows' other covariates.

        >>> ax = cure_fit.plot_cure_fraction("ulcer")
        """
        return report.plot_cure_fraction(cure.over_covariate(self._record, covariate, by, prob), ax)

    def plot_predictive(self, *, replicates: int = 50, seed: int = 0, ax: "Axes | None" = None) -> "Axes":
        """The Kaplan-Meier curve among those of replicated data sets.

        >>> ax = cure_fit.plot_predictive()
        """
        when = np.linspace(0, cure.last_time(self._record.problem), 300)
        curves = cure.replicated_curves(self._record, when, whole("replicates", replicates, 2), random_stream(seed))
        return report.plot_predictive(when, *curves, cure.time_label(self._record), ax)

    def report(self, path: PathLike, by: By | None = None) -> None:
        """Write one self-contained HTML page, with curves for each level of `by`, or of the first discrete covariate.

        >>> cure_fit.report("fit.html", by="sex")
        """
        self._report(path, self._figures(by))

    def _figures(self, by: By | None = None) -> Iterator[tuple["Axes", str]]:
        """The curves by group, and each check that the design allows."""
        likelihood, predictors = cure.likelihood_of(self._record.problem), Predictors.of(self._record.problem)
        discrete = cure.discrete_covariates(self._record)
        by = next(iter(discrete), None) if by is None else by
        is_relative = likelihood.background and cure.context_of(self._record.problem).background is None
        steps = "" if is_relative else " The steps are the data's own estimate."
        yield self.plot_survival(by), f"Fitted survival, averaged within subgroups, with 95% HPD bands.{steps}"
        if outside := self._record.problem.outside:
            assert isinstance(self._presentation, cure.CurePresentation)
            survivals = {
                name: partial(PREDICTIONS["survival"], own) for name, own in self._presentation.beside_outside.items()
            }
            survivals[cure.AT_THEIR_RATIO] = partial(cure.outside_survival, self._record)
            chart = cure.outside_chart(self._record, outside.table.frame, survivals)
            yield report.plot_candidates(chart).axes[0], cure.outside_caption(chart)
        yield self.plot_hazard(by), "Median hazard, with 95% HPD bands."
        continuous = [name for name in predictors.covariates if name not in (*discrete, *predictors.groups_alone)]
        for name in continuous[:_MOST_CURVES] if likelihood.laws.count.allows_cure else ():
            yield (
                self.plot_cure_fraction(name, by),
                f"Cure fraction against {name}, averaged over the other covariates.",
            )
        if not (likelihood.background or likelihood.interval):
            yield (
                self.plot_predictive(),
                "The Kaplan–Meier curve among those of data sets replicated from the posterior.",
            )
        if not likelihood.background:
            yield self.plot_residuals(), RESIDUALS_CAPTION


class CureModel(FormulaModel[CureFit]):
    """Each subject has N latent causes with independent latencies; the first gives the event, and N = 0 is cure.

    - `formula`: `Surv(time, event)`, `Surv(entry, time, event)`, `Interval(left, right)` or
      `Interval(entry, left, right)`, then `~` and the terms of `beta`. A larger predictor means more events.
    - `count`: "compoisson", "compoisson_rate", "compoisson_mean", "poisson", "negbin", "bernoulli" (mixture cure)
      or "none".
    - `latency`: "loggev", "weibull", "exponential", "lognormal", "loglogistic", "gengamma", "gamma", "gompertz", or
      "spline" and "open_spline", whose `knots` are by default at quantiles of the event times.
    - `dispersion` and `location`: the terms of `gamma`, and of `alpha`, the location of log latency.
    - `scale`: the terms of `omega`, which give log sigma. `hazard`: those of `theta`, the latency's log hazard ratios.
      Any of the formulas may hold group effects, such as `(1 | centre)`.
      In `hazard`, `arm:period(0.5, 2)` gives `arm` one effect up to time 0.5, another up to 2, and a third after.
    - `id`: the column whose rows with one value are a subject's episodes. Covariates of `hazard` may change in them.
    - `cure_time`: no latent event comes later. That of a "spline" is by default just past the last event.
    - `life_table`: it gives the background hazard. `time_unit`: "years", "months", "weeks" or "days",
      unless dates or the name of the time's column give it.
    - `priors`: for a parameter's name, a NumPyro distribution, or a number that fixes it. One coefficient may have
      its own, as "beta[arm]", and so may the "cure_fraction" at the predictors' averages. "external_ratio" is
      the hazard ratio of outside counts, by default LogNormal(0, 0.35); 1 pools them fully with the data.
    - `weights`, `background_hazard`: names of columns. The latter is the population's hazard at the row's time.
    - `weight_kind`: "frequency" counts each row that many times, and "sampling" gives the sandwich's spread. By
      default, whole numbers are frequencies.
    - `background_cumulative_hazard`: its integral over (left, right], which interval-censored rows then need.

    >>> model = jc.CureModel("Surv(years, event) ~ ulcer", "bernoulli", "weibull")
    >>> model.fit(melanoma, progress=False).converged
    True
    """

    def __init__(
        self,
        formula: str,
        count: str = "compoisson",
        latency: str = "loggev",
        *,
        dispersion: str = "~ 1",
        location: str = "~ 1",
        priors: GivenPriors | None = None,
        weights: str | None = None,
        background_hazard: str | None = None,
        background_cumulative_hazard: str | None = None,
        hazard: str | None = None,
        scale: str | None = None,
        cure_time: float | None = None,
        knots: Sequence[float] | None = None,
        life_table: LifeTable | None = None,
        time_unit: str | None = None,
        id: str | None = None,
        weight_kind: str | None = None,
        **unknown: object,
    ) -> None:
        no_others(CureModel.__init__, unknown)
        arguments = CureArguments(
            count, latency, dispersion, location, weights, background_hazard, background_cumulative_hazard,
            hazard, scale, cure_time, knots, life_table, time_unit, id, weight_kind,
        )  # fmt: skip
        super().__init__(CureDefinition(formula, arguments, priors), CureFit)

    def simulate(
        self,
        params: Params,
        covariates: Data,
        seed: int | np.random.Generator = 0,
        *,
        censoring: Censoring | None = None,
        visits: Points | None = None,
        accrual: Censoring | None = None,
        dropout: Censoring | None = None,
        analysis_date: float | None = None,
        analysis_events: int | None = None,
    ) -> pd.DataFrame:
        """The covariates with a simulated response, ready for `fit`.

        - `censoring`: a time, one for each row, a NumPyro distribution, or a function of (NumPy generator, rows).
          By default follow-up ends when 99.9% of latencies have.
        - `visits`: for an `Interval` response, the times at which events are noticed.
        - `accrual`: the dates of recruitment, given as `censoring` is, or a number for even accrual from 0 to it.
          `dropout`: the times to it, or a number for its hazard.
        - `analysis_date`, `analysis_events`: follow-up ends at the first of them. Rows recruited later are left out.

        Entry times and background hazards come from the covariates; such a hazard is taken as constant. With an `id`,
        the covariates are episodes. Each subject's last goes on until censoring, and those after its exit are left out.

        >>> truth = {"beta": [0.0, 1.0], "alpha": 1.0, "sigma": 0.8}
        >>> list(cure_fit.model.simulate(truth, {"ulcer": [0, 1]}, censoring=10))
        ['ulcer', 'years', 'event']
        """
        scheme = Scheme(censoring, visits, accrual, dropout, analysis_date, analysis_events)
        return simulated(self, params, covariates, seed, scheme)
