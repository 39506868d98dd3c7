"""A user's own model, as users call it."""

from collections.abc import Callable

import numpy as np

from ...data import Data
from ...fitting import Sampling
from ...posterior import GivenPriors, Prior, Problem
from ...results import Description
from .. import NO_CODE, BaseModel, Definition, Params, Scheme, simulation_stream, simulator_of
from ._fit import OwnFit
from ._numpyro import NumPyroDefinition
from ._rowwise import RowLikelihood, RowSimulator, RowwiseDefinition


class Model(BaseModel[OwnFit]):
    """A model of your own, with all that the built-in ones have.

    - `log_likelihood(params, data)` returns one value for each row, in JAX. `data` maps column names to arrays.
    - `priors`: for each parameter, a NumPyro distribution of its shape, or a number that fixes it.
    - `simulate(params, covariates, rng)`, if given, returns the covariates with a response. `rng` is NumPy's.

    >>> model = jc.Model(lambda p, data: dist.Poisson(p["rate"]).log_prob(data["numbids"]), {"rate": dist.Gamma(2, 1)})
    >>> model.fit(bids, progress=False).summary()["mean"].round(1).item()
    1.7
    """

    def __init__(
        self, log_likelihood: RowLikelihood, priors: GivenPriors, simulate: RowSimulator | None = None
    ) -> None:
        super().__init__(RowwiseDefinition(log_likelihood, priors, simulate), OwnFit)

    @classmethod
    def from_numpyro(cls, function: Callable[..., object]) -> "Model":
        """An unchanged NumPyro model. `fit(data)` calls `function(**data)`.

        The posterior has its latent and its deterministic sites, and criteria come from its observed sites.

        >>> import numpyro
        >>> def counts(numbids):
        ...     numpyro.sample("numbids", dist.Poisson(numpyro.sample("rate", dist.Gamma(2, 1))), obs=numbids)
        >>> jc.Model.from_numpyro(counts).mode(bids).params["rate"].round(1).item()
        1.7
        """
        return _of_definition(NumPyroDefinition(function))

    def simulate(self, params: Params, covariates: Data, seed: int | np.random.Generator = 0) -> Data:
        """The covariates with a simulated response.

        >>> simulate = lambda p, data, rng: data.assign(y=rng.normal(p["slope"] * data["x"]))
        >>> list(jc.Model(print, {"slope": dist.Normal()}, simulate).simulate({"slope": 2}, {"x": [0, 1]}))
        ['x', 'y']
        """
        return simulator_of(self).simulate(params, covariates, simulation_stream(seed), Scheme())


def _of_definition(definition: Definition) -> Model:
    model = Model.__new__(Model)
    BaseModel.__init__(model, definition, OwnFit)
    return model


class _WithoutCode:
    simulator = None

    def __init__(self, description: Description, priors: dict[str, Prior]) -> None:
        self.description, self.priors, self.sampling = description, priors, Sampling()

    def problem(self, data: Data, dropna: bool = False) -> Problem:
        raise ValueError(NO_CODE)

    def check(self, problem: Problem) -> None:
        raise ValueError(NO_CODE)


def model_without_code(description: Description, priors: dict[str, Prior]) -> Model:
    """What a saved fit has for its model."""
    return _of_definition(_WithoutCode(description, priors))
