"""The cure-rate model and its fit, as users hold them."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arguments import no_others, probability, whole
from .._machine import PathLike
from ..data import Data, LifeTable
from ..models import Censoring, FloatsLike, Params, Predictors, Scheme, cure, simulated
from ..models.cure import CureArguments, CureDefinition
from ..posterior import GivenPriors
from ..predict import PREDICTIONS, By, charts, checks, discrete_covariates, time_grid
from ..results import INTERVAL_COLUMNS, Adjustments, Mixture, intervals, written_fit
from ..runtime import random_stream
from ._curve import AdjustedCurve, Origin, Predicting
from ._fit import RESIDUALS_CAPTION, Fit
from ._lazy import report
from ._model import FormulaModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 3  # of the cure fraction against a covariate, in a report


class CureFit(Fit, Predicting):
    """A cure model's fit: a `Fit` that also predicts survival, hazards and cure fractions.

    Each prediction takes `newdata`, by default the fitted rows, and these options:

    - `average=True`: one answer for the population of those rows, with their weights.
    - `by="arm"`: an answer for each level of that covariate, or of several, with every row set to it. For a subgroup,
      give its rows as `newdata` instead.
    - `contrast={"treated": (1, 0)}`: the value at the first setting less that at the second. With `ratio=True`, it is
      divided by it.
    - `prob=0.9`: the probability of the HPD intervals.
    - `draws=True`: an array of shape (chain, draw, row[, point]), in the place of a frame.
    - `given=2`: among those with no event by time 2. A restricted mean then counts, and discounts, from there.
    - `all_cause=False`: relative survival and the excess hazard. By default a life table's deaths count. The column
      "basis" says which a table shows.
    - `discount=0.035`: in a restricted mean, a time has the weight 1.035 ** -years. If the fit does not know the unit
      of its times, also give `time_unit="months"` or the like.
    - `waning=jaxcure.Waning({"treated": 0}, start=5, end=10)`: between those times, the effect fades away.
    - `effects`: "fitted" gives each row its own group's effect, or a fresh one from `seed` if that group was not
      fitted. The others are "new" for fresh effects in all rows, "zero", and "average" over their law.
    - `progress=False`: show none. By default, progress shows once a prediction has taken 2 s.

    A table has the index of its rows, once for each time. If the model has an `id`, rows with that column and the
    start's are a path, and each id gets one answer.

    >>> gap = cure_fit.cure_fraction(average=True, contrast={"ulcer": (1, 0)})
    >>> bool(gap["hpd_high"].item() < 0)
    True
    """

    def _curve(self) -> AdjustedCurve:
        origin = Origin(self, repr(self.model), Mixture.of(self._record), partial(written_fit, self._presentation))
        return AdjustedCurve(origin, Adjustments())

    def residuals(self, kind: str = "quantile", *, seed: int = 0) -> pd.Series:
        """One residual for each subject.

        Args:
            kind: "quantile" for randomised quantile residuals, which are standard normal if the model holds; or
                "cox_snell", "martingale" or "deviance".
            seed: The seed of the random numbers. The same seed gives the same result.

        >>> len(cure_fit.residuals("martingale"))
        205
        """
        return checks.survival_residuals(self._record.one_data_set, kind, random_stream(seed))

    def proportional_hazards(self) -> pd.DataFrame:
        """For each term, a test of whether its hazard ratio changes over time in a way that the model lacks.

        Returns:
            A frame by term and level, with the test's `p`. A `late_over_early` of 2 means that, against the fit's own
            ratio, the data's is twice as high for the last events as for the first.

        >>> list(cure_fit.proportional_hazards())
        ['late_over_early', 'p']
        """
        return checks.proportional_hazards(self._record.one_data_set)

    def predictive_survival(
        self, times: FloatsLike | None = None, *, replicates: int = 200, prob: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """The `observed` Kaplan-Meier curve, beside those of data sets replicated from the posterior.

        Args:
            times: The times to show. By default, a grid over follow-up.
            replicates: How many data sets to replicate.
            prob: The probability of the intervals.
            seed: The seed of the random numbers. The same seed gives the same result.

        >>> cure_fit.predictive_survival(5)["observed"].round(2).item()
        0.77
        """
        when = time_grid(self._record, times).values
        observed, copies = checks.replicated_curves(
            self._record.one_data_set, when, whole("replicates", replicates, 2), random_stream(seed)
        )
        columns = dict(zip(INTERVAL_COLUMNS, intervals(copies, probability("prob", prob)).T, strict=True))
        return pd.DataFrame({"time": when, "observed": observed, **columns})

    def plot_predictive(self, *, replicates: int = 50, seed: int = 0, ax: "Axes | None" = None) -> "Axes":
        """The Kaplan-Meier curve among those of replicated data sets.

        Args:
            replicates: How many data sets to replicate.
            seed: The seed of the random numbers. The same seed gives the same result.
            ax: The matplotlib axes to draw on. By default, new ones.

        >>> ax = cure_fit.plot_predictive()
        """
        when = np.linspace(0, cure.last_time(self._record.problem), 300)
        curves = checks.replicated_curves(
            self._record.one_data_set, when, whole("replicates", replicates, 2), random_stream(seed)
        )
        return report.plot_predictive(when, *curves, charts.time_label(self._record), ax)

    def report(self, path: PathLike, by: By | None = None) -> None:
        """Write one self-contained HTML page about the fit.

        Args:
            path: The file to write.
            by: The column by whose levels the curves are drawn. By default, the first discrete covariate.

        >>> cure_fit.report("fit.html", by="sex")
        """
        self._report(path, self._figures(by))

    def _figures(self, by: By | None = None) -> Iterator[tuple["Axes", str]]:
        """The curves by group, and each check that the design allows."""
        likelihood = cure.likelihood_of(self._record.problem)
        predictors = Predictors.of(self._record.problem)
        discrete = discrete_covariates(self._record)
        by = next(iter(discrete), None) if by is None else by
        is_relative = likelihood.background and cure.context_of(self._record.problem).background is None
        steps = "" if is_relative else " The steps are the data's own estimate."
        yield self.plot_survival(by), f"Fitted survival, averaged within subgroups, with 95% HPD bands.{steps}"
        if outside := self._record.problem.outside:
            assert isinstance(self._presentation, checks.CurePresentation)
            survivals = {
                name: partial(PREDICTIONS["survival"], own) for name, own in self._presentation.beside_outside.items()
            }
            survivals[charts.AT_THEIR_RATIO] = partial(charts.outside_survival, self._record.one_data_set)
            chart = charts.outside_chart(self._record, outside.table.frame, survivals)
            yield report.plot_candidates(chart).axes[0], charts.outside_caption(chart)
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
    """A survival model in which some subjects never have the event.

    Each subject has N latent causes, with independent latencies. The first to come gives the event, and N = 0 is cure.
    With G the generating function of N and S the latency's survival, the population's survival is G(S(t)).

    Any of the formulas may hold group effects, such as `(1 | centre)`.

    Args:
        formula: The response, `~`, and the terms of `beta`, the count's coefficients. A larger predictor means more
            events. The response is `Surv(time, event)`, `Surv(entry, time, event)`, `Interval(left, right)` or
            `Interval(entry, left, right)`.
        count: The law of N: "compoisson", "compoisson_rate", "compoisson_mean", "poisson" (promotion time), "negbin",
            "bernoulli" (mixture cure), or "none" (no cure).
        latency: "loggev", "weibull", "exponential", "lognormal", "loglogistic", "gengamma", "gamma", "gompertz",
            "spline" or "open_spline".
        dispersion: The terms of `gamma`, which give the count's log dispersion.
        location: The terms of `alpha`, which give the location of the log latency.
        priors: For a parameter's name, a NumPyro distribution, or a number that fixes it. A key may also be one
            coefficient, as "beta[arm]"; the "cure_fraction" at the predictors' averages; or "external_ratio", the
            hazard ratio of outside counts.
        weights: The name of a column of weights.
        background_hazard: The name of a column with the general population's hazard at the row's time.
        background_cumulative_hazard: The name of a column with its integral over (left, right], which interval-censored
            rows then need.
        hazard: The terms of `theta`, the latency's log hazard ratios. Here `arm:period(0.5, 2)` gives `arm` one effect
            up to time 0.5, another up to 2, and a third after it.
        scale: The terms of `omega`, which give log sigma.
        cure_time: A time after which no latent event comes. For a "spline", it is by default just past the last event.
        knots: A spline's knots. By default they are at quantiles of the event times.
        life_table: A `jaxcure.LifeTable`, which gives the background hazard.
        time_unit: "years", "months", "weeks" or "days", unless dates or the name of the time's column give it.
        id: The column that tells whose episode each row is. Covariates of `hazard` may change between a subject's
            episodes.
        weight_kind: "frequency" counts each row that many times, and "sampling" gives the sandwich's spread. By
            default, whole numbers are frequencies.
        competing: The events after which this one cannot come, such as "status == 2". Then 1 - survival is the
            cumulative incidence. With `count="poisson"`, that is the model of Fine and Gray (1999).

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
        competing: str | None = None,
        **unknown: object,
    ) -> None:
        no_others(CureModel.__init__, unknown)
        arguments = CureArguments(
            count, latency, dispersion, location, weights, background_hazard, background_cumulative_hazard,
            hazard, scale, cure_time, knots, life_table, time_unit, id, weight_kind, competing,
        )  # fmt: skip
        super().__init__(CureDefinition(formula, arguments, priors, checks.CurePresentation), CureFit)

    def simulate(
        self,
        params: Params,
        covariates: Data,
        seed: int | np.random.Generator = 0,
        *,
        censoring: Censoring | None = None,
        visits: FloatsLike | None = None,
        accrual: Censoring | None = None,
        dropout: Censoring | None = None,
        analysis_date: float | None = None,
        analysis_events: int | None = None,
    ) -> pd.DataFrame:
        """The covariates with a simulated response, ready for `fit`.

        Entry times and background hazards come from the covariates, and such a hazard is taken as constant. With an
        `id`, the covariates are episodes. Each subject's last one goes on until censoring, and those after its exit are
        left out.

        Args:
            params: The parameters' values by name, such as `{"beta": [0, 1]}`.
            covariates: A frame or a dict of columns, with a row for each subject.
            seed: A seed, or a NumPy generator.
            censoring: A time, one for each row, a NumPyro distribution, or a function of (generator, number of rows).
                By default, follow-up ends when 99.9% of latencies have.
            visits: For an `Interval` response, the times at which events are noticed.
            accrual: The dates of recruitment, given as `censoring` is. A number spreads them evenly from 0 to it.
            dropout: The times to drop-out, given as `censoring` is. A number is its constant hazard.
            analysis_date: The date at which follow-up ends. Those recruited later are left out.
            analysis_events: The number of events at which follow-up ends, if that comes first.

        >>> truth = {"beta": [0.0, 1.0], "alpha": 1.0, "sigma": 0.8}
        >>> list(cure_fit.model.simulate(truth, {"ulcer": [0, 1]}, censoring=10))
        ['ulcer', 'years', 'event']
        """
        scheme = Scheme(censoring, visits, accrual, dropout, analysis_date, analysis_events)
        return simulated(self, params, covariates, seed, scheme)
