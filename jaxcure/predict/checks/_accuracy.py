"""How well risks by a time foretell censored outcomes.

Whoever is censored before the time has no known outcome. So each of the others stands for 1 / P(still observed) rows.
Those weights are the steps of Kaplan and Meier's curve, in which form they allow for delayed entry too. One who has had
a competing event is known to be no case.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from ...data import Times, at_risk, kaplan_meier

_Z = special.ndtri(0.975)


class Outcomes(NamedTuple):
    """What became of each subject. `people` is how many the row stands for: its weight, unless that is for sampling."""

    times: Times
    is_competing: np.ndarray
    weights: np.ndarray
    people: np.ndarray

    def of_rows(self, rows: np.ndarray) -> "Outcomes":
        return Outcomes(self.times.of_rows(rows), *(column[rows] for column in self[1:]))

    def known_by(self, time: float) -> "Known | None":
        """The outcomes at that time; or None if follow-up ends before it."""
        entry, left, _ = self.times
        has_ended = self.times.exact | self.is_competing
        ends = Times(entry, left, np.where(has_ended, left, np.inf))
        curve = kaplan_meier(ends, self.weights)
        is_past = has_ended & (left <= time) & (self.weights > 0)
        is_free = (entry < time) & (left >= time) & ~is_past
        shares, before = np.zeros(len(left)), curve.at(np.nextafter(left[is_past], -1))
        shares[is_past] = self.weights[is_past] * before / at_risk(ends, self.weights, left[is_past])
        if (free := self.weights @ is_free) > 0:
            shares[is_free] = self.weights[is_free] * curve.at(np.array(time)) / free
        return Known(is_past & self.times.exact, shares) if np.isclose(shares.sum(), 1) else None

    def risk_by(self, time: float) -> tuple[float, float, float]:
        """The observed risk, with Wilson's 95% interval for the weights' effective number of people."""
        if (known := self.known_by(time)) is None:
            return np.nan, np.nan, np.nan
        risk, size = known.risk, 1 / np.sum(known.shares**2 / np.maximum(self.people, 1))
        reach = _Z * np.sqrt(max(risk * (1 - risk), 0) * size + _Z**2 / 4)
        return (
            risk,
            (risk * size + _Z**2 / 2 - reach) / (size + _Z**2),
            (risk * size + _Z**2 / 2 + reach) / (size + _Z**2),
        )


class Known(NamedTuple):
    """Whether each row has had the event by a time, and its share of the population. The shares sum to 1."""

    is_case: np.ndarray
    shares: np.ndarray

    @property
    def risk(self) -> float:
        return float(self.shares @ self.is_case)

    def brier(self, risks: np.ndarray) -> float:
        return float(self.shares @ (risks - self.is_case) ** 2)

    def auc(self, risks: np.ndarray) -> float:
        """The chance that a case has a higher risk than one who is no case. A tie counts as a half."""
        _, ranks = np.unique(risks.round(12), return_inverse=True)
        cases, others = (np.bincount(ranks, self.shares * side) for side in (self.is_case, ~self.is_case))
        if not (cases.any() and others.any()):
            return np.nan
        return float(cases @ (np.cumsum(others) - others / 2) / cases.sum() / others.sum())

    def slope(self, logits: np.ndarray) -> float:
        """The b of the weighted regression logit P(case) = a + b logit(risk). It is NaN where b is not finite."""
        cases, others = (logits[(self.shares > 0) & side] for side in (self.is_case, ~self.is_case))
        if not (len(cases) and len(others) and cases.min() < others.max() and others.min() < cases.max()):
            return np.nan
        x = np.column_stack([np.ones(len(logits)), (logits - logits.mean()) / logits.std()])

        def loss(b: np.ndarray) -> tuple[float, np.ndarray]:
            eta = x @ b
            residuals = special.expit(eta) - self.is_case
            return self.shares @ (np.logaddexp(0, eta) - self.is_case * eta), (self.shares * residuals) @ x

        return float(scipy.optimize.minimize(loss, np.zeros(2), jac=True, tol=1e-10).x[1] / logits.std())
