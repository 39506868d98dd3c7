"""What users call on any model: from a table to a density, a mode or a fit."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from .._arguments import no_others, whole
from .._machine import PathLike
from .._plain import Plain
from .._warnings import ConvergenceWarning, DataWarning, warn
from ..data import Data, as_given, by_rules, snapshot
from ..fitting import fitted_one
from ..models import Defined, Params, definition_of, fit_of, warn_if_meaning_changed
from ..posterior import GivenStarts, Job, LogDensity, Mode, Prior, Problem, Sampler, UnsavedPrior, pointwise
from ..results import Record
from ..runtime import checkpointing, digest, first_format, random_stream, stored_identity
from ._fit import Fit, warn_if_unconverged
from ._pool import imputed_fit

FitOfModel = TypeVar("FitOfModel", bound=Fit)


class BaseModel(Defined[FitOfModel]):
    @property
    def formula(self) -> str:
        """As it was given.

        >>> fit.model.formula
        'numbids ~ whtknght'
        """
        return definition_of(self).description.formula

    def __repr__(self) -> str:
        return str(definition_of(self).description)

    def fit(
        self,
        data: Data,
        *,
        chains: int = 4,
        draws: int = 1000,
        warmup: int | None = None,
        thin: int | None = None,
        seed: int = 0,
        sampler: Sampler = "auto",
        progress: bool = True,
        dropna: bool = False,
        precision: str = "float64",
        checkpoint: PathLike | None = None,
        keep_latent: bool = False,
        exact: bool = False,
        init: GivenStarts | None = None,
        external: Data | None = None,
        impute: int | None = None,
        **unknown: object,
    ) -> FitOfModel:
        """Sample the posterior.

        If a diagnostic fails, the fit's `converged` is False and there is a `ConvergenceWarning`. Each of the fit's
        `notes` is given as a `DataWarning`.

        Args:
            data: A pandas or Polars frame, or a dict of arrays.
            chains: How many chains to run.
            draws: How many draws to keep in each chain.
            warmup: The transitions before the first draw. None lets the sampler choose.
            thin: The transitions for each draw that is kept. None lets the sampler choose.
            seed: The seed of the random numbers. The same seed gives the same result.
            sampler: "auto", "population", "nuts", "random_walk", "iwls" for a GLM, or "exchange" for a COM-Poisson. Or
                a function from the model's `log_density` to a kernel, ours or BlackJAX's.
            progress: Whether to show progress on stderr.
            dropna: Whether to drop the rows that have missing values, rather than refuse them.
            precision: "float64" or "float32".
            checkpoint: A file from which the same call goes on after an interruption.
            keep_latent: Whether to store a cure model's latent counts as `N`. It needs `sampler="exchange"`.
            exact: Whether to approximate nothing: no quick likelihood is used, and all rows weigh each draw of a
                screen.
            init: Starting values for any of the parameters, or a list with those of each chain.
            external: For a cure model, outside counts: of `n` who are free of the event at `start`, `r` still are at
                `stop`. Each row also has the model's covariates, and the columns of any life table. Their hazard is the
                data's times `external_ratio`, which is estimated.
            impute: How many times to draw the missing covariates, such as 20. Each completed data set is fitted, and
                the result is one pooled fit. With `dropna` too, only rows that lack something else are dropped.

        Returns:
            The fit.

        >>> jc.GLM("numbids ~ whtknght", "poisson").fit(bids, seed=1, progress=False).converged
        True
        """
        no_others(BaseModel.fit, unknown)
        definition = definition_of(self)
        job = Job.of(chains, draws, warmup, thin, sampler, seed, precision, keep_latent, exact, init)
        definition.sampling.check(job)
        if impute is not None:
            whole("impute", impute, 2)
        # A checkpoint's formula keeps the meaning that it had. Before format 3, none held a fit that is worth keeping.
        given = by_rules(data, max(first_format(checkpoint), 3))
        problem = self._checked_problem(given, dropna, external, impute is not None)

        def identity() -> Plain:
            fingerprint = problem.fingerprint(stored_identity(checkpoint).get("data"))
            imputing = {"impute": [impute, digest(dict(problem.table.imputed))]} if impute else {}
            return definition.identity(problem, job) | {"data": fingerprint} | imputing

        definition.presenter.start_compiling(definition.description, problem)
        if impute and problem.table.imputed:
            record = imputed_fit(definition, problem, job, impute, progress, checkpoint, identity, snapshot(data))
        else:
            with checkpointing(checkpoint, "fit", identity) as saved_work:
                run = fitted_one(definition.sampling, problem, job, progress, saved_work)
            record = Record(definition.description, problem, job, run, source=snapshot(data))
        fit = fit_of(self, record)
        warn_if_unconverged(fit)
        for note in fit.notes:
            warn(note, DataWarning)
        return fit

    def _checked_problem(self, data: Data, dropna: bool, external: Data | None = None, impute: bool = False) -> Problem:
        """The data as a problem that can be fitted, with a warning for any dropped rows or changed meaning."""
        rows = definition_of(self).incomplete_table(data, dropna) if impute else data
        problem = definition_of(self).problem_with(rows, external, dropna)
        definition_of(self).check(problem)
        if problem.table.dropped:
            warn(problem.table.readings[-1], DataWarning)
        warn_if_meaning_changed(definition_of(self), problem, as_given(data))
        return problem

    def log_likelihood(self, params: Params, data: Data) -> np.ndarray:
        """Each row's log-likelihood, with its constants and its weight.

        Args:
            params: The parameters' values by name. Fixed ones may be left out, but group effects `u_g` may not.
            data: A pandas or Polars frame, or a dict of arrays.

        >>> jc.GLM("y ~ 1", "poisson").log_likelihood({"beta": 0.0}, {"y": [0, 1]}).round(6).tolist()
        [-1.0, -1.0]
        """
        problem = definition_of(self).problem(data)
        unneeded = [name for name in problem.incidental if name not in problem.effects]
        unneeded += [name for effects in problem.effects.values() for name in effects.law]
        values = problem.parameters(params, unneeded)
        return pointwise(problem.likelihood, problem.rows, {name: value[None] for name, value in values.items()})[0]

    def log_density(self, data: Data, *, dropna: bool = False, precision: str = "float64") -> LogDensity:
        """The log posterior as a pure function, for any JAX sampler. It has `.initial_position` and `.constrain`.

        Args:
            data: A pandas or Polars frame, or a dict of arrays.
            dropna: Whether to drop the rows that have missing values, rather than refuse them.
            precision: "float64" or "float32".

        >>> density = fit.model.log_density(bids)
        >>> density(density.initial_position).shape
        ()
        """
        return definition_of(self).sampling.log_density(self._checked_problem(data, dropna), precision)

    def mode(self, data: Data, *, prior: bool = True, dropna: bool = False, seed: int = 0) -> Mode:
        """The posterior mode or the maximum-likelihood estimate, from several starts.

        Args:
            data: A pandas or Polars frame, or a dict of arrays.
            prior: Whether the priors count. False gives maximum likelihood.
            dropna: Whether to drop the rows that have missing values, rather than refuse them.
            seed: The seed of the random numbers. The same seed gives the same result.

        Returns:
            The mode, with `params`, `standard_errors`, `log_likelihood` and `converged`.

        >>> fit.model.mode(bids, prior=False).params["beta"].round(2).tolist()
        [0.16, 0.59]
        """
        problem = self._checked_problem(data, dropna)
        if problem.effects:
            raise ValueError(
                "mode is not offered with group effects or smooths, where the joint mode has sd = 0. Use fit."
            )
        best = definition_of(self).sampling.mode(problem, prior, random_stream(seed))
        if not best.converged:
            warn(
                "No clear maximum was found: it may lie on an edge or at infinity. Use priors, or fit.",
                ConvergenceWarning,
            )
        return best


class FormulaModel(BaseModel[FitOfModel]):
    """A model that its arguments describe in full. A pickle holds only those, and so outlives changes to the inside."""

    def __getstate__(self) -> Plain:
        return {"formula": self.formula, "_options": definition_of(self).description.options, "priors": self.priors}

    def __setstate__(self, state: Plain) -> None:
        vars(self).update(vars(rebuilt(type(self), state["formula"], state["_options"], state["priors"])))


Built = TypeVar("Built", bound=BaseModel)


def rebuilt(kind: Callable[..., Built], formula: str, options: Mapping[str, object], priors: dict[str, Prior]) -> Built:
    """A model from its saved arguments. A prior that could not be saved is refused only when it is needed."""
    model = kind(formula, **options, priors={name: p for name, p in priors.items() if not isinstance(p, UnsavedPrior)})
    model.priors = priors
    return model
