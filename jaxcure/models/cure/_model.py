"""The cure-rate model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from ..._arguments import no_others, one_of
from ...data._columns import Table, refuse
from ...data._expression import Expression
from ...data._formula import Formula
from ...data._survival import SurvivalResponse
from ...sampling._engine import Pipeline
from ...sampling._runner import Run, Settings
from ...sampling._sample import random_stream
from .._counts import COUNTS
from .._elementwise import elementwise_call
from .._model import Model
from .._posterior import Values
from .._priors import Coefficients, Scalar, moments
from .._problem import Problem, Setup
from .._samplers import Job, sample_posterior
from ._curves import Curves
from ._fit import CureFit
from ._latencies import LATENCIES
from ._latent import LatentCounts
from ._likelihood import CureLikelihood
from ._simulation import simulate_response

# The plateau toward nu = infinity has a step for each value of floor(mu): (gamma_0, mu) to start from on it.
_PLATEAU = [(-3.0, 1.5), (-3.0, 2.5), (-4.0, 3.5), (-2.0, 2.0)]


def _reaches_plateau(prior: Any) -> bool:
    if not isinstance(prior, dist.Distribution):
        return False
    mean, sd = (np.ravel(moment)[0] for moment in moments(prior))
    return not mean - 3 * sd >= -3


class CureModel(Model[CureFit]):
    """Each subject has N latent causes with independent latencies; the first gives the event, and N = 0 is cure.

    - `formula`: `Surv(time, event)`, `Surv(entry, time, event)`, `Interval(left, right)` or
      `Interval(entry, left, right)`, then `~` and the terms of `beta`. A larger predictor means more events.
    - `count`: "compoisson", "compoisson_rate", "poisson", "negbin", "bernoulli" (mixture cure) or "none".
    - `latency`: "loggev", "weibull", "exponential", "lognormal", "loglogistic" or "gengamma".
    - `dispersion` and `location`: the terms of `gamma`, and of `alpha`, the location of log latency.
    - `priors`: for a parameter's name, a NumPyro distribution, or a number that fixes it.
    - `weights`, `background_hazard`: names of columns. The latter is the population's hazard at the row's time.
    - `background_cumulative_hazard`: its integral over (left, right], which interval-censored rows then need.
    """

    _DEFAULT_OPTIONS: ClassVar = {"dispersion": "~ 1", "location": "~ 1"}
    _fit_class = CureFit
    _likelihood: CureLikelihood

    def __init__(
        self,
        formula: str,
        count: str = "compoisson",
        latency: str = "loggev",
        *,
        dispersion: str = "~ 1",
        location: str = "~ 1",
        priors: Mapping[str, Any] | None = None,
        weights: str | None = None,
        background_hazard: str | None = None,
        background_cumulative_hazard: str | None = None,
        **unknown: Any,
    ) -> None:
        no_others(CureModel.__init__, unknown)
        law, main = COUNTS[one_of("count", count, COUNTS)], Formula(formula, "formula", True)
        self._response = SurvivalResponse(main)
        predictors = {"beta": main, "gamma": Formula(dispersion, "dispersion"), "alpha": Formula(location, "location")}
        if main.groups:
            raise ValueError(
                "formula has a random intercept, which a cure model cannot. Use C(group) as a fixed factor."
            )
        if "gamma" not in law.parameters and predictors["gamma"].columns:
            raise ValueError(
                f"count={count!r} has no dispersion. Leave dispersion out, or use 'negbin' or 'compoisson'."
            )
        if "beta" not in law.parameters and main.columns:
            raise ValueError("count='none' has no beta. Write '~ 1' in formula, and put the covariates in location.")
        if background_cumulative_hazard and not (background_hazard and self._response.interval):
            raise ValueError("background_cumulative_hazard goes with background_hazard and an Interval response")
        columns = {
            "weights": weights,
            "background_hazard": background_hazard,
            "background_cumulative_hazard": background_cumulative_hazard,
        }
        options = {"count": count, "latency": latency, "dispersion": dispersion, "location": location, **columns}
        used = {name: predictor for name, predictor in predictors.items() if name in (*law.parameters, "alpha")}
        super().__init__(main, options, used, list(LATENCIES[one_of("latency", latency, LATENCIES)].parameters), priors)

        response = self._response
        self._named = {k: Expression.of_column(name, k) for k, name in columns.items() if name is not None}
        self._response_columns, self._open_ended = response.columns, response.open_ended
        self._given_columns = [e.text for e in self._named.values()] + (
            response.entry.columns if response.entry else []
        )
        if background_cumulative_hazard:
            self._response_columns = [*response.columns, self._given_columns.pop(len(self._named) - 1)]
            self._open_ended = {*response.open_ended, self._response_columns[-1]}
        self._factors |= set(response.labels)
        shared, background = not predictors["gamma"].columns, background_hazard is not None
        plateau = law.log_mu is not None and _reaches_plateau(self.priors.get("gamma"))
        self._likelihood = CureLikelihood(
            count, latency, shared, response.interval, bool(response.entry), background, plateau
        )
        self._samplers = ["auto", "nuts", "random_walk", "exchange"]

    def _job(self, settings: Settings, sampler: str, *arguments: Any, **keywords: Any) -> Job:
        if sampler == "exchange" and COUNTS[self._likelihood.count].log_mu is None:
            raise ValueError("sampler='exchange' is for COM-Poisson counts. Use sampler='auto'.")
        if sampler == "exchange" and (self._named or self._response.interval or self._response.entry):
            raise ValueError(
                "sampler='exchange' takes only right-censored data, with no interval censoring, delayed entry, "
                "weights or background_hazard. Use sampler='auto'."
            )
        return super()._job(settings, sampler, *arguments, **keywords)

    def _outcome(self, table: Table) -> tuple[Values, Values, list[str]]:
        times, readings = self._response.read(table)
        weight = self._named["weights"].non_negative(table) if "weights" in self._named else np.ones(len(times.left))
        extra, bounded = {}, np.isfinite(times.right) & (times.left < times.right)
        if "background_cumulative_hazard" in self._named:
            column = self._named["background_cumulative_hazard"]
            values = extra["cumulative_hazard"] = np.where(bounded, column.numbers(table, False), 0)
            refuse(~(values >= 0), table.frame, f"{column.text!r} is missing or negative", "Mend those rows.", values)
        if "background_hazard" in self._named:
            extra["hazard"] = self._named["background_hazard"].non_negative(table)
            remedy = "Name a column of its integral over (left, right] as background_cumulative_hazard."
            lacking = bounded & (extra["hazard"] > 0) & ("cumulative_hazard" not in extra)
            refuse(
                lacking, table.frame, "background_hazard at one time is not enough for the interval censoring", remedy
            )
        # A row that leaves as it enters has likelihood 1, whatever the parameters.
        rows = self._likelihood.time_rows(times) | extra | {"weight": weight * ((times.left > times.entry) | bounded)}
        return rows, {"y": times.left, "right": times.right, "entry": times.entry, "weight": weight, **extra}, readings

    def _check_estimable(self, problem: Problem) -> None:
        if not (np.isfinite(problem.observed["right"]) & (problem.observed["weight"] > 0)).any():
            raise ValueError(
                f"{self._response.second.text!r} marks no events, so there is nothing to fit. Check its coding."
            )

    def _defaults(self, rows: Values, observed: Values) -> dict[str, Coefficients | Scalar]:
        centre, spread = 0.0, 1.0
        if observed and (seen := np.isfinite(observed["right"]) & (observed["weight"] > 0)).any():
            logs, weights = np.log((observed["y"] + observed["right"])[seen] / 2), observed["weight"][seen]
            centre = np.average(logs, weights=weights)
            # One more event at a distance of 1 keeps the spread sensible when events are few or tied.
            spread = np.sqrt((weights @ (logs - centre) ** 2 / weights.mean() + 1) / len(logs))
        gev = self._likelihood.latency == "loggev"
        shape = dist.Uniform(-1.0, 1.0, validate_args=False) if gev else dist.Normal(0.0, 1.0, validate_args=False)
        every: dict[str, Coefficients | Scalar] = {
            "beta": Coefficients(2.0, 1.5),
            "gamma": Coefficients(1.0, 0.5),
            "alpha": Coefficients(2.0, 1.0, centre, spread),
            "sigma": Scalar(dist.LogNormal(np.log(spread), 0.75, validate_args=False), spread, 0.0),
            "xi": Scalar(shape, 0.0, -1.0 if gev else -np.inf),  # below -1 the GEV's likelihood has no bound
        }
        return {name: every[name] for name in (*self._predictors, *LATENCIES[self._likelihood.latency].parameters)}

    def _reparametrised(self, setup: Setup) -> Setup:
        whitened = {site.name for site in setup.posterior.sites if site.basis is not None}
        bent = self._likelihood.count == "compoisson" and whitened >= {"beta", "gamma"}
        return setup._replace(posterior=replace(setup.posterior, bent=bent))

    def _starts(self, setup: Setup, rng: np.random.Generator) -> np.ndarray:
        places = setup.posterior.slices
        starts = setup.start + np.array([0, 0.3, 0.6, 0.6])[:, None] * rng.standard_normal((4, len(setup.start)))
        if not self._likelihood.plateau or "beta" not in places:
            return starts
        plateau = np.tile(setup.start, (len(_PLATEAU), 1))
        for start, (gamma, mu) in zip(plateau, _PLATEAU, strict=True):
            scale = np.exp(-gamma) if self._likelihood.count == "compoisson_rate" else 1.0
            start[places["gamma"].start], start[places["beta"].start] = gamma, scale * np.log(mu)
        return np.vstack([starts, plateau])

    def _sample(self, setup: Setup, rng: np.random.Generator, job: Job) -> Pipeline[Run]:
        program = LatentCounts(job.keep_latent) if job.sampler == "exchange" else None
        return sample_posterior(setup.posterior, self._starts(setup, rng), rng, job, False, program)

    def _afterwards(self) -> list[Any]:
        return [elementwise_call(self._likelihood.curve, 0, 0, 0, 0, 0)]

    def _simulated(self, values: Values, problem: Problem, rng: np.random.Generator, **scheme: Any) -> Values:
        curves = Curves.of(self._likelihood, problem.rows, {name: value[None] for name, value in values.items()})
        response, background = self._response, self._named.get("background_hazard")
        entry = response.entry.non_negative(problem.table) if response.entry else np.zeros(problem.count)
        hazard = background.non_negative(problem.table) if background else None
        columns = simulate_response(response, curves, entry, hazard, rng, scheme.get("censoring"), scheme.get("visits"))
        if cumulative := self._named.get("background_cumulative_hazard"):
            left, right = columns.values()
            columns[cumulative.text] = hazard * np.where(np.isfinite(right), right - left, 0)
        return columns

    def simulate(
        self, params: Mapping[str, Any], covariates: Any, seed: int = 0, *, censoring: Any = None, visits: Any = None
    ) -> pd.DataFrame:
        """The covariates with a simulated response, ready for `fit`.

        - `censoring`: a time, one for each row, a NumPyro distribution, or a function of (NumPy generator, rows).
          By default follow-up ends when 99.9% of latencies have.
        - `visits`: for an `Interval` response, the times at which events are noticed.

        Entry times and background hazards come from the covariates; such a hazard is taken as constant.
        """
        return self._simulate(params, covariates, random_stream(seed, purpose=1), censoring=censoring, visits=visits)
