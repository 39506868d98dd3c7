"""A GLM's responses, for predictions and simulation."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...numerics import HostValues
from ._likelihood import GlmLikelihood
from ._zeros import Truncated


class Responses(NamedTuple):
    likelihood: GlmLikelihood
    eta: np.ndarray
    extra: np.ndarray
    logit: np.ndarray  # of the zero part

    @classmethod
    def of(cls, likelihood: GlmLikelihood, rows: HostValues, values: HostValues, effects: HostValues) -> "Responses":
        """From designs of shape (terms, rows), draws along the first axis, and the effects' part of each predictor."""

        def predictor(name: str) -> np.ndarray:
            return rows[name].T @ values[name].T + effects.get(name, 0) if name in rows else np.zeros(1)

        eta = predictor("beta") + rows["offset"][:, None] if "offset" in rows else predictor("beta")
        return cls(likelihood, eta, values["sigma"] if "sigma" in values else predictor("gamma"), predictor("zeta"))

    @property
    def _truncated(self) -> Truncated:
        return Truncated(self.likelihood.name, self.likelihood.link)

    def mean(self, trials: np.ndarray) -> np.ndarray:
        """The mean response; for a binomial, the mean share of successes. `trials` is 0 for another family."""
        mean = self.likelihood.family.mean(self.eta, self.extra)
        if self.likelihood.zeros == "hurdle":
            mean = mean / self._truncated.chance(self.eta, self.extra, trials)
        return mean * special.expit(-self.logit) if self.likelihood.zeros else mean

    def draw(self, rng: np.random.Generator, trials: np.ndarray) -> np.ndarray:
        law = self._truncated if self.likelihood.zeros == "hurdle" else self.likelihood.family
        y = law.draw(rng, self.eta, self.extra, trials)
        return np.where(rng.random(y.shape) < special.expit(self.logit), 0, y) if self.likelihood.zeros else y
