"""Missing covariates, drawn by chained equations.

Each incomplete column in turn is regressed on all the others and on the outcome. The regression is fitted to a
bootstrap sample of the rows that have the value, so that its own error is part of each draw.

- A factor, or a number with two values, is drawn from a multinomial logistic regression.
- Any other number is drawn on the scale of its normal scores: the row's predicted mean, plus the residual of a row with
  a like mean. It then takes the nearest value that was seen.
- A number that a formula transforms may act on the outcome along a U, which no straight regression would keep. So the
  fifth of its range is drawn first, as a factor, and then the value within that.

Libraries do part of this. But scikit-learn's and statsmodels' imputers take no factors.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from scipy import special

_SWEEPS = 10  # over the columns, if several are incomplete
_DONORS = 5  # on each side of a predicted mean
_PRIOR_SD = 2.5  # of a logistic coefficient, for one standard deviation. It keeps a rare level's finite.
_MOST_BANDS, _ROWS_IN_A_BAND = 5, 40


def normal_scores(x: np.ndarray) -> np.ndarray:
    return special.ndtri((pd.Series(x).rank().to_numpy() - 0.5) / len(x))


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """An intercept, and uncorrelated columns of mean 0 and variance 1 that span these."""
    varying = columns[:, np.ptp(columns, 0) > 0]
    standard = (varying - varying.mean(0)) / varying.std(0)
    variances, axes = np.linalg.eigh(standard.T @ standard / len(columns))
    return np.column_stack(
        [np.ones(len(columns)), standard @ (axes / np.sqrt(np.abs(variances) + 1e-30))[:, variances > 1e-8]]
    )


def _drawn_classes(x: np.ndarray, classes: np.ndarray, new_x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A class for each row of `new_x`, from P(class k | x) in step with exp(x' b_k). Classes count from 0."""
    is_class = np.arange(classes.max() + 1)[:, None] == classes

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        b = flat.reshape(len(is_class), -1)
        eta = b @ x.T
        eta -= eta.max(0)
        odds = np.exp(eta)
        total = odds.sum(0)
        value = np.log(total).sum() - np.vdot(eta, is_class) + flat @ flat / (2 * _PRIOR_SD**2)
        return value / len(x), ((odds / total - is_class) @ x + b / _PRIOR_SD**2).ravel() / len(x)

    start, options = np.zeros(len(is_class) * x.shape[1]), {"gtol": 0.01 / np.sqrt(len(x))}  # of a standard error
    best = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    eta = best.x.reshape(len(is_class), -1) @ new_x.T
    eta[~is_class.any(1)] = -np.inf
    return (eta + rng.gumbel(size=eta.shape)).argmax(0)


def _drawn_numbers(x: np.ndarray, values: np.ndarray, new_x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row of `new_x`, the index of the value that it takes."""
    scores = normal_scores(values)
    b = np.linalg.solve(x.T @ x + np.eye(x.shape[1]), x.T @ scores)
    means, wanted = (x @ b).round(10), new_x @ b
    order = np.argsort(means, kind="stable")
    nearest = np.searchsorted(means[order], wanted) + rng.integers(-_DONORS, _DONORS, len(wanted))
    like = means[order][nearest.clip(0, len(x) - 1)]
    donors = order[rng.integers(*(np.searchsorted(means[order], like, side) for side in ("left", "right")))]  # any tied
    seen, indices = np.unique(scores, return_index=True)
    return indices[np.searchsorted((seen[1:] + seen[:-1]) / 2, wanted + scores[donors] - means[donors])]


class Imputer(NamedTuple):
    """One row for each subject. In the `frame`, a missing cell holds any of its column's values."""

    frame: pd.DataFrame
    missing: Mapping[str, np.ndarray]
    counts: np.ndarray  # whether the row has any weight
    outcome: np.ndarray  # of shape (row, term)
    factors: Collection[str]
    curved: Collection[str]  # the numbers that a formula transforms
    partners: Mapping[str, Collection[str]]  # the columns with which each one interacts
    groups: Collection[str]  # the columns that only give group effects

    def _is_factor(self, name: str) -> bool:
        return name in self.factors or self.frame[name].dtype == "category" or self.frame[name].nunique() <= 2

    def _terms(self, column: pd.Series) -> np.ndarray:
        """What a column adds to another's regression."""
        if self._is_factor(str(column.name)):
            return pd.get_dummies(column).to_numpy(float)
        x = column.to_numpy(float)
        return np.column_stack([x, z := normal_scores(x), z**2]) if column.name in self.curved else x[:, None]

    def _of_group(self, group: str, name: str) -> np.ndarray:
        """The means of a column's terms and of the outcome, over the group's other rows that have the column."""
        codes, is_known = pd.factorize(self.frame[group])[0], self.counts & ~self.missing[name]
        known = np.hstack([self._terms(self.frame[name]), self.outcome])
        known = np.column_stack([known - known[is_known].mean(0), np.ones(len(codes))]) * is_known[:, None]
        others = pd.DataFrame(known).groupby(codes).transform("sum").to_numpy() - known
        return others[:, :-1] / np.maximum(others[:, -1:], 1)

    def _design(self, name: str, terms: Mapping[str, np.ndarray]) -> np.ndarray:
        """If the column's effect depends on a partner, so does the outcome's bearing on the column."""
        parts = [self.outcome, *(own for other, own in terms.items() if other != name)]
        for partner in sorted(self.partners.get(name, ())):
            centred = terms[partner] - terms[partner].mean(0)
            parts += [centred * column[:, None] for column in (self.outcome - self.outcome.mean(0)).T]
        return _orthonormal(np.hstack([*parts, *(self._of_group(group, name) for group in sorted(self.groups))]))

    def _donors(self, name: str, design: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each missing cell, a row whose value it takes."""
        known = np.flatnonzero(self.counts & ~self.missing[name])
        sample, new_x = rng.choice(known, len(known)), design[self.missing[name]]
        if self._is_factor(name):
            classes = pd.factorize(self.frame[name].iloc[sample], sort=True)[0]
            return sample[np.unique(classes, return_index=True)[1]][_drawn_classes(design[sample], classes, new_x, rng)]
        values, bands = self.frame[name].to_numpy(float)[sample], np.zeros(len(sample), int)
        drawn, donors = np.zeros(len(new_x), int), np.empty(len(new_x), int)
        if name in self.curved and (count := min(len(known) // _ROWS_IN_A_BAND, _MOST_BANDS)) > 1:
            bands = np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)
            drawn = _drawn_classes(design[sample], bands, new_x, rng)
        for band in np.unique(drawn):
            own, wanted = bands == band, drawn == band
            donors[wanted] = sample[own][_drawn_numbers(design[sample[own]], values[own], new_x[wanted], rng)]
        return donors

    def drawn(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """One completed data set: for each incomplete column, the row from which each row has its value."""
        sources = {name: np.arange(len(self.frame)) for name in sorted(self.missing)}
        terms = {name: self._terms(self.frame[name]) for name in sorted(self.frame) if name not in self.groups}

        def take(name: str, donors: np.ndarray) -> None:
            sources[name][self.missing[name]] = donors
            terms[name] = self._terms(self.frame[name].iloc[sources[name]])

        for name in sources:
            take(name, rng.choice(np.flatnonzero(self.counts & ~self.missing[name]), self.missing[name].sum()))
        for name in list(sources) * (_SWEEPS if len(sources) > 1 else 1):
            take(name, self._donors(name, self._design(name, terms), rng))
        return sources
