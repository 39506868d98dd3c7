"""Generalised linear models."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.special import gammaln

from ..._arguments import no_others, one_of
from ...data._columns import Table, refuse
from ...data._events import indicator
from ...data._expression import Expression
from ...data._formula import Formula
from ...sampling._engine import Pipeline
from ...sampling._runner import Run, run_chains
from ...sampling._sample import random_stream
from .._model import Model
from .._posterior import Values
from .._priors import Coefficients, Scalar
from .._problem import Problem, Setup
from .._samplers import Job, WholeVector, sample_posterior
from ._effects import geometry
from ._families import FAMILIES, GlmLikelihood
from ._fit import GLMFit
from ._one_block import one_block
from ._sweep import Sweep


class GLM(Model[GLMFit]):
    """A regression, with or without random intercepts.

    - `formula`: `y ~ terms`, with `offset(...)`, `(1 | g)`, nested `(1 | a/b)` and crossed `(1 | a) + (1 | b)`.
    - `family`: "poisson", "negbin", "compoisson", "binomial" or "gaussian".
    - `link`: for the binomial, "logit", "probit" or "cloglog". `trials`: the column of its numbers of trials.
    - `dispersion`: the terms of `gamma`, for "negbin" and "compoisson". A larger predictor means more dispersion.
    - `priors`: for a parameter's name, a NumPyro distribution, or a number that fixes it. A factor g takes `sd_g`
      or `precision_g`.
    """

    _DEFAULT_OPTIONS: ClassVar = {"dispersion": "~ 1"}
    _fit_class = GLMFit
    _likelihood: GlmLikelihood

    def __init__(
        self,
        formula: str,
        family: str = "gaussian",
        *,
        link: str | None = None,
        trials: str | None = None,
        dispersion: str = "~ 1",
        priors: Mapping[str, Any] | None = None,
        **unknown: Any,
    ) -> None:
        no_others(GLM.__init__, unknown)
        links, main, spread = (
            FAMILIES[one_of("family", family, FAMILIES)],
            Formula(formula, "formula", True),
            Formula(dispersion, "dispersion"),
        )
        self._likelihood = GlmLikelihood(family, one_of("link", link or next(iter(links)), links), not spread.columns)
        extra = self._likelihood.family.extra
        if extra != "gamma" and spread.columns:
            raise ValueError(f"family={family!r} takes no dispersion formula; 'negbin' and 'compoisson' do")
        if trials is not None and family != "binomial":
            raise ValueError(
                "trials is for family='binomial'. For an exposure, add offset(log(exposure)) to the formula."
            )
        options = {"family": family, "link": link, "trials": trials, "dispersion": dispersion}
        predictors = {"beta": main, "gamma": spread} if extra == "gamma" else {"beta": main}
        super().__init__(main, options, predictors, ["sigma"] * (extra == "sigma"), priors)
        self._response, self._trials = (
            main.response(),
            None if trials is None else Expression.of_column(trials, "trials"),
        )
        self._response_columns, self._given_columns = (
            self._response.columns,
            self._trials.columns if self._trials else [],
        )
        self._samplers = ["auto", "iwls", "random_walk", "nuts"] + ["exchange"] * (family == "compoisson")

    def _trials_of(self, table: Table) -> np.ndarray:
        return self._trials.non_negative(table, whole=True) if self._trials else np.ones(len(table.frame))

    def _outcome(self, table: Table) -> tuple[Values, Values, list[str]]:
        if self._likelihood.name == "gaussian":
            y = self._response.numbers(table)
            return {"y": y}, {"y": y}, []
        if self._likelihood.name != "binomial":
            y = self._response.non_negative(table, whole=True)
            return {"y": y, "constant": -gammaln(y + 1)}, {"y": y}, []
        n, readings = self._trials_of(table), []
        if self._trials:
            y = self._response.non_negative(table, whole=True)
            refuse(
                y > n,
                table.frame,
                f"{self._response.text!r} exceeds its trials, {self._trials.text!r},",
                "Mend those rows.",
                y,
            )
        else:
            success, reading = indicator(self._response, table, None)
            y, readings = success.astype(float), [reading]
        return (
            {"y": y, "trials": n, "constant": gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)},
            {"y": y},
            readings,
        )

    def _check_estimable(self, problem: Problem) -> None:
        if self._likelihood.name == "gaussian" and "sigma" not in self.priors and not np.ptp(problem.observed["y"]):
            raise ValueError(f"the response {self._response.text!r} is constant, so sigma has no posterior")
        for name, levels in problem.groups.items():
            if len(levels) == 1:
                raise ValueError(f"the grouping factor {name!r} is constant. Remove its random intercept.")

    def _defaults(self, rows: Values, observed: Values) -> dict[str, Coefficients | Scalar]:
        name, centre, unit = self._likelihood.name, 0.0, 1.0
        if observed and name == "gaussian":
            y = rows["y"] - rows.get("offset", 0)
            centre, unit = y.mean(), y.std() or 1.0
        elif observed:
            share = (rows["y"].sum() + 0.5) / (np.sum(rows.get("trials", np.ones(len(rows["y"])))) + 1)
            centre = self._likelihood.family.link(share) - np.mean(rows.get("offset", 0))
        every: dict[str, Coefficients | Scalar] = {"beta": Coefficients(2.5, 2.5, centre, unit)}
        if "gamma" in self._predictors:
            every["gamma"] = Coefficients(2.5, 1.0) if name == "negbin" else Coefficients(1.5, 0.5)
        for scale in ["sigma"] * (name == "gaussian") + [f"sd_{group}" for group in self._groups]:
            every[scale] = Scalar(dist.HalfNormal(2.0 * unit, validate_args=False), unit / 2, 0.0)
        return every

    def _starts(self, setup: Setup, rng: np.random.Generator) -> np.ndarray:
        count = 2 if self._likelihood.family.extra == "gamma" or self.priors else 1
        return setup.start + 0.3 * np.arange(count)[:, None] * rng.standard_normal((count, len(setup.start)))

    def _sample(self, setup: Setup, rng: np.random.Generator, job: Job) -> Pipeline[Run]:
        posterior = setup.posterior
        if not self._groups:
            program = Sweep(job.sampler) if job.sampler in ("iwls", "exchange") else None
            simple = self._likelihood.family.extra != "gamma"
            return (yield from sample_posterior(posterior, self._starts(setup, rng), rng, job, simple, program))
        if run := (yield from one_block(setup, rng, job)):
            return run
        sampler = "iwls" if job.sampler == "auto" else job.sampler
        starts = setup.start + rng.uniform(-0.5, 0.5, (job.settings.chains, posterior.size))
        sweep: Any = WholeVector("nuts") if sampler == "nuts" else Sweep(sampler)
        shared = (posterior, 0.1 if sampler == "nuts" else geometry(posterior))
        together = sampler != "nuts" and posterior.row_count < 5000
        brief = job.settings.warmup is None and sampler == "iwls"  # it has little to tune
        settings = replace(job.settings, warmup=400) if brief else job.settings
        run = yield from run_chains(sweep, shared, starts, rng, settings, together, job.sampler == "auto")
        run.report["sampler"] = sampler
        return run

    def _simulated(self, values: Values, problem: Problem, rng: np.random.Generator, **scheme: Any) -> Values:
        for name in (name for name, value in scheme.items() if value is not None):
            raise ValueError(f"{name} is for cure models")
        rows = problem.rows
        eta = (
            values["beta"] @ rows["beta"]
            + rows.get("offset", 0)
            + sum(values[f"u_{g}"][rows[f"u_{g}"]] for g in self._groups)
        )
        extra = values["gamma"] @ rows["gamma"] if "gamma" in rows else values.get("sigma", 0.0)
        y = self._likelihood.family.draw(rng, eta, extra, self._trials_of(problem.table))
        column, value = self._response.setting()
        return {
            column: y
            if value is None
            else np.where(y > 0, value, "other" if isinstance(value, str) else int(value == 0))
        }

    def simulate(self, params: Mapping[str, Any], covariates: Any, seed: int = 0) -> pd.DataFrame:
        """The covariates with a simulated response. Effects `u_g` that are not given are drawn with `sd_g`."""
        return self._simulate(params, covariates, random_stream(seed, purpose=1))
