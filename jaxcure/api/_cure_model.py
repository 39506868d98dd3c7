"""The cure-rate model, as users call it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._arguments import no_others
from ..data import Data, LifeTable
from ..models import Censoring, Params, Points, Scheme, simulated
from ..models.cure import CureArguments, CureDefinition
from ..posterior import GivenPriors
from ._cure_fit import CureFit
from ._model import FormulaModel


class CureModel(FormulaModel[CureFit]):
    """Each subject has N latent causes with independent latencies; the first gives the event, and N = 0 is cure.

    - `formula`: `Surv(time, event)`, `Surv(entry, time, event)`, `Interval(left, right)` or
      `Interval(entry, left, right)`, then `~` and the terms of `beta`. A larger predictor means more events.
    - `count`: "compoisson", "compoisson_rate", "compoisson_mean", "poisson", "negbin", "bernoulli" (mixture cure)
      or "none".
    - `latency`: "loggev", "weibull", "exponential", "lognormal", "loglogistic", "gengamma", "gamma", "gompertz", or
      "spline", whose `knots` are by default at quantiles of the event times.
    - `dispersion` and `location`: the terms of `gamma`, and of `alpha`, the location of log latency.
    - `scale`: the terms of `omega`, which give log sigma. `hazard`: those of `theta`, the latency's log hazard ratios.
      Any of the formulas may hold group effects, such as `(1 | centre)`.
    - `cure_time`: no latent event comes later. A spline's is by default just past the last event.
    - `life_table`: it gives the background hazard. `time_unit`: "years", "months", "weeks" or "days".
    - `priors`: for a parameter's name, a NumPyro distribution, or a number that fixes it.
    - `weights`, `background_hazard`: names of columns. The latter is the population's hazard at the row's time.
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
        **unknown: object,
    ) -> None:
        no_others(CureModel.__init__, unknown)
        arguments = CureArguments(
            count, latency, dispersion, location, weights, background_hazard, background_cumulative_hazard,
            hazard, scale, cure_time, knots, life_table, time_unit,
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

        Entry times and background hazards come from the covariates; such a hazard is taken as constant.

        >>> truth = {"beta": [0.0, 1.0], "alpha": 1.0, "sigma": 0.8}
        >>> list(cure_fit.model.simulate(truth, {"ulcer": [0, 1]}, censoring=10))
        ['ulcer', 'years', 'event']
        """
        scheme = Scheme(censoring, visits, accrual, dropout, analysis_date, analysis_events)
        return simulated(self, params, covariates, seed, scheme)
