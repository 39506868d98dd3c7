"""What a model must provide. Fitting, batches, studies, saving and the command line know no more of it than this."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Generic, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.typing import ArrayLike

from .._plain import Plain
from ..data import Columns, Data, Table
from ..fitting import Sampling, kernel_digest
from ..numerics import HostValues
from ..posterior import Job, Prior, Problem, drawn_from_priors, priors_in_use
from ..results import Description, Presentation, Record
from ..runtime import Run, random_stream
from ._weights import refuse_weights_of_groups

NO_CODE = "this needs the model, but a saved fit holds no code. Build the model again, and fit it."
NO_SIMULATOR = "this model cannot simulate data. Give it a simulate function."
FloatsLike: TypeAlias = ArrayLike | Sequence[float]
# When follow-up ends: a time, one for each row, a distribution, or a function of (generator, number of rows).
Censoring: TypeAlias = FloatsLike | dist.Distribution | Callable[[np.random.Generator, int], np.ndarray]
Params: TypeAlias = Mapping[str, FloatsLike]


class Scheme(NamedTuple):
    """How a simulated study observes its subjects."""

    censoring: Censoring | None = None
    visits: FloatsLike | None = None
    accrual: Censoring | None = None  # the dates of recruitment; a number spreads them evenly from 0 to it
    dropout: Censoring | None = None  # the times to it; a number is its constant hazard
    analysis_date: float | None = None
    analysis_events: int | None = None  # with both, the analysis is at whichever comes first

    @property
    def is_given(self) -> bool:
        return any(part is not None for part in self)

    def refuse_if_given(self) -> None:
        for name, part in self._asdict().items():
            if part is not None:
                raise ValueError(f"{name} is for cure models")


class Definition:
    """A model without data. It must give its `problem`. To simulate, it must also give `blank` and `simulate`."""

    description: Description
    priors: dict[str, Prior]  # the user's
    sampling: Sampling
    presenter: type[Presentation]

    def problem(self, data: Data | Table, dropna: bool = False) -> Problem:
        """The checked arrays, the log-likelihood of each of their rows, and the parameters with their priors.

        A `Table` is that of a saved fit, and is not checked again.
        """
        raise ValueError(NO_CODE)

    def problem_with(self, data: Data | Table, external: Data | Table | None, dropna: bool = False) -> Problem:
        """`problem`, with any outside counts. Only a cure model takes those."""
        if external is not None:
            raise ValueError("external is for cure models")
        return self.problem(data, dropna)

    def incomplete_table(self, data: Data, dropna: bool) -> Table:
        """The checked columns, in which each missing covariate is marked and has a stand-in."""
        raise ValueError("impute needs a formula. Complete the data elsewhere, fit each set, and use jaxcure.pool.")

    def outcome_terms(self, problem: Problem) -> tuple[np.ndarray, Collection[str]]:
        """The outcome's terms in a missing covariate's regression, as (row, term), and the columns behind them."""
        raise NotImplementedError

    def check(self, problem: Problem) -> None:
        """Refuse data that have a likelihood but cannot be fitted."""
        for name, effects in problem.group_effects.items():
            if len(effects.levels) == 1:
                raise ValueError(f"the grouping factor {name.removeprefix('u_')!r} is constant. Remove its effects.")
        refuse_weights_of_groups(problem)

    def identity(self, problem: Problem, job: Job) -> Plain:
        """What a checkpoint must agree with, besides the data, for a fit or a batch to go on from it."""
        return {
            "model": self.description.plain(self.priors),
            "exact": job.exact,
            "init": job.starts_digest(),
            "kernel": kernel_digest(self.sampling, problem, job),
            **job.identity(),
        }

    def blank(self, covariates: Data) -> Problem:
        """The problem of some covariates that have no response yet, with default priors that do not depend on one."""
        raise ValueError(NO_SIMULATOR)

    def simulate(
        self, params: Params, covariates: Data, rng: np.random.Generator, scheme: Scheme, blank: Problem
    ) -> pd.DataFrame:
        """The covariates with a response. `blank` is their blank problem."""
        raise ValueError(NO_SIMULATOR)

    def drawn_parameters(self, covariates: Data, rng: np.random.Generator) -> HostValues:
        """One draw of the free parameters, where their priors depend on each other."""
        blank = self.blank(covariates)
        return {name: values[0] for name, values in drawn_from_priors(blank, priors_in_use(blank), 1, rng).items()}

    def derived(self, params: HostValues, covariates: Data) -> HostValues:
        """The quantities that a posterior has beside these parameters, as they follow from them."""
        return {}

    def meaning(self, name: str, is_intercept: bool) -> str | None:
        """What a parameter measures, in words that are the same for two models only if they mean the same by it."""
        return None

    def check_calibration(self, scheme: Scheme) -> None:
        """Refuse a scheme that depends on the parameters, as the ranks of the truth would not be uniform under it."""


FitClass = TypeVar("FitClass")


class Defined(Generic[FitClass]):
    """A model as a user holds it: a definition, and the class of its fits.

    The package reaches those by `definition_of` and `fit_of`, so that a model's public names stay few.
    """

    def __init__(self, definition: Definition, fit_class: Callable[[Self, Record], FitClass]) -> None:
        self._definition, self._fit_class = definition, fit_class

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


def definition_of(model: Defined) -> Definition:
    if not isinstance(model, Defined):
        raise ValueError(f"model must be one of jaxcure's models, such as a CureModel, not {type(model).__name__}")
    return model._definition


def fit_of(model: Defined[FitClass], record: Record) -> FitClass:
    return model._fit_class(model, record)


def simulated(
    model: Defined, params: Params, covariates: Data, seed: int | np.random.Generator, scheme: Scheme
) -> Columns:
    """What a model's `simulate` returns. A generator is used as it is, so that the method can serve a study."""
    rng = seed if isinstance(seed, np.random.Generator) else random_stream(seed, purpose=1)
    blank = definition_of(model).blank(covariates)
    return definition_of(model).simulate(params, covariates, rng, scheme, blank)


def at_values(definition: Definition, params: Params, data: Data) -> Record:
    """A record with one draw, at these parameters, so that its predictions are the model's own there."""
    problem = definition.problem(data)
    values = problem.parameters(params, [name for name in problem.incidental if name not in problem.effects])
    run = Run({name: value[None, None] for name, value in values.items()}, {}, {"sampler": "none"})
    return Record(definition.description, problem, Job.of(1, 1, None, None, "auto", 0, "float64"), run)
