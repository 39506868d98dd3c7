"""What users call on any model: from a table to a density, a mode or a fit."""

import copy
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from .._arguments import no_others
from .._machine import PathLike
from .._plain import Plain
from .._warnings import ConvergenceWarning, DataWarning, warn
from ..data import Data, as_given, by_rules, snapshot
from ..fitting import fitted_one, kernel_digest
from ..models import Defined, Params, fit_of, warn_if_meaning_changed
from ..posterior import GivenStarts, Job, LogDensity, Mode, Prior, Problem, Sampler, UnsavedPrior, pointwise
from ..results import Record
from ..runtime import checkpointing, first_format, random_stream, stored_identity
from ._fit import Fit, warn_if_unconverged

FitOfModel = TypeVar("FitOfModel", bound=Fit)


class BaseModel(Defined[FitOfModel]):
    @property
    def formula(self) -> str:
        """As it was given.

        >>> fit.model.formula
        'numbids ~ whtknght'
        """
        return self._definition.description.formula

    @property
    def priors(self) -> dict[str, Prior]:
        """Those that were given. A fit's `priors` has the defaults too.

        >>> list(jc.GLM("y ~ x", priors={"sigma": 1.0}).priors)
        ['sigma']
        """
        return self._definition.priors

    @priors.setter
    def priors(self, priors: dict[str, Prior]) -> None:
        self._definition = copy.copy(self._definition)  # a copy of the model may share it
        self._definition.priors = priors

    def __repr__(self) -> str:
        return str(self._definition.description)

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
        **unknown: object,
    ) -> FitOfModel:
        """Sample the posterior, given a pandas or Polars frame or a dict of arrays.

        - `draws` are kept in each chain. `warmup` and `thin` count transitions; None lets the sampler choose.
        - `sampler`: "auto", "population", "nuts", "random_walk", "iwls" for a GLM, or "exchange" for a COM-Poisson.
          Or a function from the model's `log_density` to a kernel, ours or BlackJAX's.
        - `init`: starting values for any of the parameters, or a list with those of each chain.
        - `dropna`: drop rows with missing values in the columns used, and say how many, rather than refuse them.
        - `checkpoint`: a file from which the same call goes on after an interruption.
        - `keep_latent`: store the cure model's latent counts as `N`; it needs `sampler="exchange"`.
        - `exact`: leave no error at all: use no quick likelihood, and have all rows weigh each draw of a screen.
        - `external`: for a cure model, outside counts. Of `n` who are free of the event at `start`, `r` still are at
          `stop`. Each row also has the model's covariates, and the columns of any life table. Their hazard is the
          data's times `external_ratio`, which is estimated.

        A failed diagnostic sets `converged` to False and gives a `ConvergenceWarning`.

        >>> jc.GLM("numbids ~ whtknght", "poisson").fit(bids, seed=1, progress=False).converged
        True
        """
        no_others(BaseModel.fit, unknown)
        definition, sampling = self._definition, self._definition.sampling
        job = Job.of(chains, draws, warmup, thin, sampler, seed, precision, keep_latent, exact, init)
        sampling.check(job)
        rules = max(first_format(checkpoint), 3)  # an earlier checkpoint holds no finished fit
        problem = self._estimable(by_rules(data, rules), dropna, external)

        def identity() -> Plain:
            return {
                "model": definition.description.plain(definition.priors),
                "data": problem.fingerprint(stored_identity(checkpoint).get("data")),
                "exact": job.exact,
                "init": job.starts_digest(),
                "kernel": kernel_digest(sampling, problem, job),
                **job.identity(),
            }

        with checkpointing(checkpoint, "fit", identity) as journal:
            definition.presenter.expect(definition.description, problem)
            run = fitted_one(sampling, problem, job, progress, journal)
        fit = fit_of(self, Record(definition.description, problem, job, run, source=snapshot(data)))
        warn_if_unconverged(fit)
        for note in fit.notes:
            warn(note, DataWarning)
        return fit

    def _estimable(self, data: Data, dropna: bool, external: Data | None = None) -> Problem:
        problem = self._definition.problem_with(data, external, dropna)
        self._definition.check(problem)
        if problem.table.dropped:
            warn(problem.table.readings[-1], DataWarning)
        warn_if_meaning_changed(self._definition, problem, as_given(data))
        return problem

    def log_likelihood(self, params: Params, data: Data) -> np.ndarray:
        """One value a row, with constants and weights. Fixed parameters may be left out; effects `u_g` may not.

        >>> jc.GLM("y ~ 1", "poisson").log_likelihood({"beta": 0.0}, {"y": [0, 1]}).round(6).tolist()
        [-1.0, -1.0]
        """
        problem = self._definition.problem(data)
        unneeded = [name for name in problem.incidental if name not in problem.effects]
        unneeded += [name for effects in problem.effects.values() for name in effects.law]
        values = problem.parameters(params, unneeded)
        return pointwise(problem.likelihood, problem.rows, {name: value[None] for name, value in values.items()})[0]

    def log_density(self, data: Data, *, dropna: bool = False, precision: str = "float64") -> LogDensity:
        """The log posterior as a pure function for any JAX sampler, with `.initial_position` and `.constrain`.

        >>> density = fit.model.log_density(bids)
        >>> density(density.initial_position).shape
        ()
        """
        return self._definition.sampling.log_density(self._estimable(data, dropna), precision)

    def mode(self, data: Data, *, prior: bool = True, dropna: bool = False, seed: int = 0) -> Mode:
        """The posterior mode, or with `prior=False` the maximum-likelihood estimate, from several starts.

        >>> fit.model.mode(bids, prior=False).params["beta"].round(2).tolist()
        [0.16, 0.59]
        """
        problem = self._estimable(data, dropna)
        if problem.effects:
            raise ValueError("mode is not offered with group effects, where the joint mode has sd = 0. Use fit.")
        best = self._definition.sampling.mode(problem, prior, random_stream(seed))
        if not best.converged:
            warn(
                "No clear maximum was found: it may lie on an edge or at infinity. Use priors, or fit.",
                ConvergenceWarning,
            )
        return best


class FormulaModel(BaseModel[FitOfModel]):
    """A model that its arguments describe in full. A pickle holds only those, and so outlives changes to the inside."""

    def __getstate__(self) -> Plain:
        return {"formula": self.formula, "_options": self._definition.description.options, "priors": self.priors}

    def __setstate__(self, state: Plain) -> None:
        vars(self).update(vars(rebuilt(type(self), state["formula"], state["_options"], state["priors"])))


Built = TypeVar("Built", bound=BaseModel)


def rebuilt(kind: Callable[..., Built], formula: str, options: Mapping[str, object], priors: dict[str, Prior]) -> Built:
    """A model from its saved arguments. A prior that could not be saved is refused only when it is needed."""
    model = kind(formula, **options, priors={name: p for name, p in priors.items() if not isinstance(p, UnsavedPrior)})
    model.priors = priors
    return model
