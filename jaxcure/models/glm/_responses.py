"""A GLM's responses and numbers of trials on the host, for predictions and simulation."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...data import Expression, Table
from ...numerics import HostValues
from .. import predictor_draws
from ._likelihood import GlmLikelihood
from ._zeros import Truncated


class Trials(NamedTuple):
    """The trials are the sum of `parts`: a column, or successes and failures. With none, a row is one trial."""

    parts: tuple[Expression, ...]
    is_binomial: bool

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.columns))

    def of(self, table: Table) -> np.ndarray:
        """Each row's number of trials; 0 in another family."""
        if not self.parts:
            return np.full(len(table.frame), 1.0 if self.is_binomial else 0.0)
        return np.sum([part.non_negative(table, whole=True) for part in self.parts], 0)


class Responses(NamedTuple):
    likelihood: GlmLikelihood
    eta: np.ndarray
    extra: np.ndarray
    logit: np.ndarray  # of the zero part

    @classmethod
    def of(cls, likelihood: GlmLikelihood, rows: HostValues, values: HostValues, effects: HostValues) -> "Responses":

        eta, delta, logit = (predictor_draws(name, rows, values, effects) for name in ("beta", "gamma", "zeta"))
        return cls(likelihood, eta, values.get("sigma", delta), logit)

    @property
    def _truncated(self) -> Truncated:
        return Truncated(self.likelihood.name, self.likelihood.link)

    def mean(self, trials: np.ndarray) -> np.ndarray:
        """The mean response; for a binomial, the mean share of successes. `trials` is 0 for another family."""
        mean = self.likelihood.family.mean(self.eta, self.extra)
        if self.likelihood.zeros == "hurdle":
            mean = mean / self._truncated.chance(self.eta, self.extra, trials)
        return mean * special.expit(-self.logit) if self.likelihood.zeros else mean

    def chance_of_zero(self, trials: np.ndarray) -> np.ndarray:
        own_zero = special.expit(self.logit) if self.likelihood.zeros else 0.0
        if self.likelihood.zeros == "hurdle":
            has_no_trial = (trials == 0) & (self.likelihood.family.response == "successes")
            return np.where(has_no_trial, 1.0, own_zero + 0 * self.eta)
        return own_zero + (1 - own_zero) * self._truncated.chance_of_zero(self.eta, self.extra, trials)

    def expected(self, kind: str, trials: np.ndarray) -> np.ndarray:
        """The "link", the "mean" or the chance of a "zero"."""
        if kind == "link":
            return self.eta
        return self.mean(trials) if kind == "mean" else self.chance_of_zero(trials)

    def draw(self, rng: np.random.Generator, trials: np.ndarray) -> np.ndarray:
        law = self._truncated if self.likelihood.zeros == "hurdle" else self.likelihood.family
        y = law.draw(rng, self.eta, self.extra, trials)
        return np.where(rng.random(y.shape) < special.expit(self.logit), 0, y) if self.likelihood.zeros else y
