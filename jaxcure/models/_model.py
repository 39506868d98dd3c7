"""What every model shares: from a table to a density, a mode or a fit."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd

from .._arguments import no_others, one_of
from .._machine import PathLike
from .._warnings import ConvergenceWarning, DataWarning, warn
from ..data._columns import Table, as_frame, checked_table, find_column
from ..data._design import Design, group_codes
from ..data._formula import Formula
from ..sampling._checkpoint import checkpointing
from ..sampling._engine import Engine, Pipeline
from ..sampling._progress import progress_bar
from ..sampling._runner import Run, Settings
from ..sampling._sample import random_stream
from ._elementwise import pointwise
from ._fit import Fit
from ._log_density import LogDensity
from ._mode import Mode, find_mode
from ._posterior import Likelihood, Values
from ._prior_text import encode
from ._priors import Coefficients, Scalar, checked_priors
from ._problem import Problem, Setup
from ._samplers import Job

F = TypeVar("F", bound=Fit)


class Model(ABC, Generic[F]):
    """A model holds formulas and priors, and no data."""

    _DEFAULT_OPTIONS: ClassVar[dict[str, Any]]
    _fit_class: type[F]
    _likelihood: Likelihood
    _samplers: list[str]

    def __init__(
        self,
        formula: Formula,
        options: dict[str, Any],
        predictors: dict[str, Formula],
        scalars: list[str],
        priors: Mapping[str, Any] | None,
    ) -> None:
        self.formula, self._options, self._predictors, self._groups = formula.text, options, predictors, formula.groups
        for name, predictor in predictors.items():
            if name != "beta" and (predictor.groups or predictor.offsets):
                raise ValueError(f"{predictor.argument} cannot have a random intercept or an offset")
            if not len(predictor.terms):
                raise ValueError(f"{predictor.argument} has no terms. Keep the intercept, and fix {name} in priors.")
        spreads = [f"{kind}_{name}" for name in self._groups for kind in ("sd", "precision")]
        self.priors = checked_priors(priors, [*predictors, *scalars, *spreads])
        self._covariates = list(dict.fromkeys(name for predictor in predictors.values() for name in predictor.columns))
        self._covariates += [name for name in dict.fromkeys(formula.grouping_columns) if name not in self._covariates]
        self._factors = {
            name for predictor in predictors.values() for name in predictor.factors + formula.grouping_columns
        }
        # Set by subclasses: the response's columns, those known before it is, and those that may be missing.
        self._response_columns: list[str] = []
        self._given_columns: list[str] = []
        self._open_ended: set[str] = set()

    def __repr__(self) -> str:
        options = "".join(f", {k}={v!r}" for k, v in self._options.items() if v != self._DEFAULT_OPTIONS.get(k))
        return f"{type(self).__name__}({self.formula!r}{options})"

    @abstractmethod
    def _outcome(self, table: Table) -> tuple[Values, Values, list[str]]:
        """The response's arrays for the likelihood, the same as the user knows them, and how they were read."""

    @abstractmethod
    def _defaults(self, rows: Values, observed: Values) -> dict[str, Coefficients | Scalar]:
        """The default priors. `observed` is empty before there is a response."""

    @abstractmethod
    def _check_estimable(self, problem: Problem) -> None:
        """Refuse data that have a likelihood but cannot be fitted."""

    @abstractmethod
    def _starts(self, setup: Setup, rng: np.random.Generator) -> np.ndarray:
        """Values of x from which to seek modes."""

    @abstractmethod
    def _sample(self, setup: Setup, rng: np.random.Generator, job: Job) -> Pipeline[Run]:
        """The job's sampler."""

    @abstractmethod
    def _simulated(self, values: Values, problem: Problem, rng: np.random.Generator, **scheme: Any) -> Values:
        """The response's columns, drawn at the parameters' values."""

    def _reparametrised(self, setup: Setup) -> Setup:
        """With the coordinates that suit samplers best."""
        return setup

    def _description(self) -> dict[str, Any]:
        """Plain data from which the model can be built again."""
        priors = {name: encode(prior) for name, prior in self.priors.items()}
        return {"class": type(self).__name__, "formula": self.formula, "options": self._options, "priors": priors}

    def _problem(self, data: Any, dropna: bool = False, response: bool = True) -> Problem:
        names = dict.fromkeys(self._response_columns * response + self._covariates + self._given_columns)
        open_ended = self._open_ended - {*self._covariates, *self._given_columns}
        table = data if isinstance(data, Table) else checked_table(data, names, self._factors, open_ended, dropna)
        rows, observed, readings = self._outcome(table) if response else ({}, {}, [])
        designs = {name: Design(formula, table) for name, formula in self._predictors.items()}
        rows = {"weight": np.ones(len(table.frame)), **rows} | {
            name: design.fitted.T for name, design in designs.items()
        }
        if "beta" in designs and designs["beta"].formula.offsets:
            rows["offset"] = designs["beta"].offset(table)
        groups = {}
        for name, columns in self._groups.items():
            rows[f"u_{name}"], groups[name] = group_codes(table.frame, columns)
        defaults = self._defaults(rows, observed)
        return Problem(table, designs, groups, self._likelihood, rows, observed, defaults, (*table.readings, *readings))

    def _fitted_problem(self, data: Any, dropna: bool) -> Problem:
        problem = self._problem(data, dropna)
        self._check_estimable(problem)
        if problem.table.dropped:
            warn(problem.table.readings[-1], DataWarning)
        return problem

    def _job(self, settings: Settings, sampler: str, seed: int, precision: str, keep_latent: bool = False) -> Job:
        if keep_latent and (sampler != "exchange" or "alpha" not in self._predictors):
            raise ValueError("keep_latent needs a cure model and sampler='exchange': other samplers sum the counts out")
        return Job(settings, one_of("sampler", sampler, self._samplers), seed, precision, keep_latent)

    def _pipeline(
        self, problem: Problem, job: Job, index: int = 0, sizes: Mapping[str, int] | None = None
    ) -> Pipeline[Run]:
        setup = self._reparametrised(problem.setup(self.priors, sizes=sizes))
        job.settings.require_memory(setup.posterior.size + problem.count * job.keep_latent)
        run = yield from self._sample(setup, random_stream(job.seed, index), job)
        # JAX sorts a dict's keys, and a batch fills up the groups and rows.
        order = [name for name in [*problem.labels, "N"] if name in run.draws]
        counts = {f"u_{name}": len(levels) for name, levels in problem.groups.items()} | {"N": problem.count}
        return run._replace(draws={name: run.draws[name][..., : counts.get(name)] for name in order})

    def _afterwards(self) -> list[Any]:
        """Calls that a fit makes after sampling, which can be compiled meanwhile."""
        return []

    def fit(
        self,
        data: Any,
        *,
        chains: int = 4,
        draws: int = 1000,
        warmup: int | None = None,
        thin: int = 1,
        seed: int = 0,
        sampler: str = "auto",
        progress: bool = True,
        dropna: bool = False,
        precision: str = "float64",
        checkpoint: PathLike | None = None,
        keep_latent: bool = False,
        **unknown: Any,
    ) -> F:
        """Sample the posterior, given a pandas or Polars frame or a dict of arrays.

        - `draws` are kept in each chain. `warmup` counts transitions a chain; None lets the sampler choose.
        - `sampler`: "auto", "nuts", "random_walk", "iwls" for a GLM, or "exchange" for COM-Poisson counts.
        - `dropna`: drop rows with missing values in the columns used, and say how many, rather than refuse them.
        - `checkpoint`: a file from which the same call goes on after an interruption.
        - `keep_latent`: store the cure model's latent counts as `N`; it needs `sampler="exchange"`.

        A failed diagnostic sets `converged` to False and gives a `ConvergenceWarning`.
        """
        no_others(Model.fit, unknown)
        engine, job = (
            Engine(precision),
            self._job(Settings(chains, draws, warmup, thin), sampler, seed, precision, keep_latent),
        )
        problem = self._fitted_problem(data, dropna)

        def identity() -> dict[str, Any]:
            return {"model": self._description(), "data": problem.fingerprint(), **job.identity()}

        with checkpointing(checkpoint, "fit", identity) as journal, progress_bar(progress) as watch:
            run = engine.run(self._pipeline(problem, job), journal, watch, self._afterwards())
        fit = self._fit_class(self, problem, job, run)
        if fit.problems:
            warn(" ".join(["The fit has not converged.", *fit.problems]), ConvergenceWarning)
        for note in fit.notes:
            warn(note, DataWarning)
        return fit

    def log_likelihood(self, params: Mapping[str, Any], data: Any) -> np.ndarray:
        """One value a row, with constants and weights. Fixed parameters may be left out; effects `u_g` may not."""
        problem = self._problem(data)
        values = problem.parameters(params, self.priors, ("sd_",))
        return pointwise(self._likelihood, problem.rows, {name: value[None] for name, value in values.items()})[0]

    def log_density(self, data: Any, *, dropna: bool = False, precision: str = "float64") -> LogDensity:
        """The log posterior as a pure function for any JAX sampler, with `.initial_position` and `.constrain`."""
        setup = self._reparametrised(self._fitted_problem(data, dropna).setup(self.priors))
        return LogDensity(setup.posterior, setup.start, precision)

    def mode(self, data: Any, *, prior: bool = True, dropna: bool = False, seed: int = 0) -> Mode:
        """The posterior mode, or with `prior=False` the maximum-likelihood estimate, from several starts."""
        if self._groups:
            raise ValueError("mode is not offered with random intercepts, where the joint mode has sd = 0. Use fit.")
        setup, rng = self._fitted_problem(data, dropna).setup(self.priors, flat=not prior), random_stream(seed)
        best = Engine().run(find_mode(replace(setup.posterior, jacobian=False), self._starts(setup, rng), rng))
        if not best.converged:
            warn(
                "No clear maximum was found: it may lie on an edge or at infinity. Use priors, or fit.",
                ConvergenceWarning,
            )
        return best

    def _simulate(
        self, params: Mapping[str, Any], covariates: Any, rng: np.random.Generator, **scheme: Any
    ) -> pd.DataFrame:
        frame = as_frame(covariates, "covariates")
        problem = self._problem(frame, response=False)
        values = problem.parameters(params, self.priors, ("u_", "sd_"))
        for name, levels in problem.groups.items():
            if f"u_{name}" not in values:
                if f"sd_{name}" not in values:
                    raise ValueError(f"params lacks sd_{name}, or the effects u_{name}")
                values[f"u_{name}"] = rng.normal(0, values[f"sd_{name}"], len(levels))
        columns = self._simulated(values, problem, rng, **scheme)
        return frame.assign(**{_own_name(frame, name): column for name, column in columns.items()})


def _own_name(frame: pd.DataFrame, name: str) -> str:
    try:
        return str(find_column(frame, name))
    except ValueError:
        return name
