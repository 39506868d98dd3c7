"""Generalised linear models, as users call them."""

import numpy as np
import pandas as pd

from .._arguments import no_others
from ..data import Data
from ..models import Params, Scheme, simulated
from ..models.glm import GlmDefinition
from ..posterior import GivenPriors
from ._glm_fit import GLMFit
from ._model import FormulaModel


class GLM(FormulaModel[GLMFit]):
    """A regression, with or without group effects.

    - `formula`: `y ~ terms` or `cbind(successes, failures) ~ terms`, with `offset(...)`, `(1 | g)`, `(x | g)`,
      `(x || g)`, nested `(1 | a/b)` and crossed `(1 | a) + (1 | b)`.
    - `family`: "poisson", "negbin", "compoisson", "compoisson_mean", "binomial" or "gaussian".
    - `link`: for the binomial, "logit", "probit" or "cloglog". `trials`: the column of its numbers of trials.
    - `dispersion`: the terms of `gamma`, for "negbin" and "compoisson". A larger predictor means more dispersion.
    - `zero_inflation`, `hurdle`: the terms of `zeta`, the logit of an extra zero, or of any zero.
    - `weights`: a column. Each row counts that many times.
    - `priors`: for a parameter's name, a NumPyro distribution, or a number that fixes it. A factor g takes `sd_g`
      or `precision_g`, and with slopes an LKJ for `corr_g`.

    >>> jc.GLM("numbids ~ whtknght", "poisson").fit(bids, progress=False).converged
    True
    """

    def __init__(
        self,
        formula: str,
        family: str = "gaussian",
        *,
        link: str | None = None,
        trials: str | None = None,
        dispersion: str = "~ 1",
        priors: GivenPriors | None = None,
        weights: str | None = None,
        zero_inflation: str | None = None,
        hurdle: str | None = None,
        **unknown: object,
    ) -> None:
        no_others(GLM.__init__, unknown)
        options = {"family": family, "link": link, "trials": trials, "dispersion": dispersion}
        # A file or a checkpoint names these only if they are given.
        later = {"weights": weights, "zero_inflation": zero_inflation, "hurdle": hurdle}
        options |= {name: value for name, value in later.items() if value is not None}
        super().__init__(GlmDefinition(formula, options, priors), GLMFit)

    def simulate(self, params: Params, covariates: Data, seed: int | np.random.Generator = 0) -> pd.DataFrame:
        """The covariates with a simulated response. Effects `u_g` that are not given are drawn with `sd_g`.

        >>> list(jc.GLM("y ~ x", "poisson").simulate({"beta": [0, 1]}, {"x": [0.0, 1.0]}))
        ['x', 'y']
        """
        return simulated(self, params, covariates, seed, Scheme())
