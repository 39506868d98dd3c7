"""A fitted GLM."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..._arguments import one_of, probability
from ..._machine import require_memory
from ...data._columns import Table
from ...data._design import group_codes
from ...sampling._sample import random_stream
from .._fit import Fit, drawing
from .._tables import INTERVAL_COLUMNS, beside, intervals, new_rows

_BLOCK_NUMBERS = 2**20


@dataclass(frozen=True)
class PredictiveCheck:
    """A statistic of the data, and of data replicated from each posterior draw."""

    name: str
    observed: float
    replicated: np.ndarray

    @property
    def tail_probability(self) -> float:
        """The share of replicates above the observed value, with ties counted as half. Near 0 or 1 is a misfit."""
        return float(np.mean(self.replicated > self.observed) + np.mean(self.replicated == self.observed) / 2)

    def plot(self, ax: Any = None) -> Any:
        """The replicates' histogram with the observed value, on matplotlib axes."""
        return drawing("_checks").predictive_check(self, ax)

    def __repr__(self) -> str:
        low, high = np.quantile(self.replicated, [0.025, 0.975])
        return (
            f"{self.name}: observed {self.observed:.4g}, replicated {low:.4g} to {high:.4g} (95%), tail "
            f"probability {self.tail_probability:.3f}"
        )


class GLMFit(Fit):
    """A `Fit` that predicts responses and checks them against the data."""

    def _places(self, table: Table) -> dict[str, np.ndarray]:
        """For each factor, each row's fitted level; a new group has a number of its own past those."""
        places = {}
        for name, columns in self.model._groups.items():
            codes, labels = group_codes(table.frame, columns)
            known = {label: i for i, label in enumerate(self._problem.groups[name])}
            places[name] = np.array([known.get(label, len(known) + i) for i, label in enumerate(labels)])[codes]
        return places

    def _blocks(self, table: Table, kind: str, seed: int, chosen: Any = slice(None)) -> Iterator[np.ndarray]:
        """Predictions of shape (row, draw) for the chosen draws, a block of rows at a time."""
        values, family = {name: v[chosen] for name, v in self._values.items()}, self.model._likelihood.family
        designs = {name: design.matrix(table) for name, design in self._problem.designs.items()}
        offset, places = self._problem.designs["beta"].offset(table), self._places(table)
        trials = self.model._trials_of(table)[:, None] if kind == "response" else None
        count, rng = len(values["beta"]), random_stream(seed, getattr(chosen, "start", None) or 0)
        for start in range(0, len(offset), size := max(1, _BLOCK_NUMBERS // count)):
            rows = slice(start, start + size)
            eta = designs["beta"][rows] @ values["beta"].T + offset[rows, None]
            for factor, (name, codes) in enumerate(places.items(), 1):
                known = codes[rows] < len(self._problem.groups[name])
                eta[known] += values[f"u_{name}"].T[codes[rows][known]]
                for code in np.unique(codes[rows][~known]):  # a stream for each new group gives its rows one effect
                    eta[codes[rows] == code] += random_stream(seed, code, factor).normal(0, values[f"sd_{name}"])
            extra = designs["gamma"][rows] @ values["gamma"].T if "gamma" in designs else values.get("sigma", 0.0)
            if trials is not None:
                yield family.draw(rng, eta, extra, trials[rows])
            else:
                yield eta if kind == "link" else family.mean(eta, extra)

    def predict(
        self, newdata: Any = None, *, kind: str = "mean", prob: float = 0.95, draws: bool = False, seed: int = 0
    ) -> Any:
        """For each row: the "mean" (for a binomial, the probability), the "link" eta, or a new "response".

        A group that was not in the fitted data gets a fresh effect in each draw, and is marked in `new_group`.
        With `draws=True` the result is an array of shape (chain, draw, row), rather than a frame with HPD intervals.
        """
        model, prob = self.model, probability("prob", prob)
        columns = model._covariates + model._given_columns * (
            one_of("kind", kind, ["mean", "link", "response"]) == "response"
        )
        table = new_rows(newdata, self._problem.table, list(dict.fromkeys(columns)), model._factors)
        if draws:
            require_memory(16 * len(table.frame) * len(self._values["beta"]), "these draws", "Predict for fewer rows.")
            values = np.concatenate(list(self._blocks(table, kind, seed))).T
            return values.reshape(self._job.settings.chains, -1, len(table.frame))
        summary = np.concatenate([intervals(block, prob) for block in self._blocks(table, kind, seed)])
        new = [codes >= len(self._problem.groups[name]) for name, codes in self._places(table).items()]
        marks = {"new_group": np.any(new, 0)} if new else {}
        return beside(table.frame, marks | dict(zip(INTERVAL_COLUMNS, summary.T, strict=True)))

    def posterior_predictive(self, *, seed: int = 0) -> np.ndarray:
        """Replicated responses of shape (chain, draw, row). They are also added to `idata`."""
        return self._add_group("posterior_predictive", self.predict(kind="response", draws=True, seed=seed))

    def predictive_check(
        self, statistic: Callable[[np.ndarray], Any], *, name: str | None = None, seed: int = 0
    ) -> PredictiveCheck:
        """Hold any function of the response vector, such as `np.var`, against its replicates."""
        observed = np.asarray(statistic(self._problem.observed["y"]), float)
        if observed.ndim:
            raise ValueError(f"statistic must return one number, but returned shape {observed.shape}")
        size, replicated = max(1, 8 * _BLOCK_NUMBERS // self._problem.count), []
        for start in range(0, len(self._values["beta"]), size):
            copies = np.concatenate(
                list(self._blocks(self._problem.table, "response", seed, slice(start, start + size)))
            )
            replicated += [statistic(copy) for copy in copies.T.astype(float)]
        if np.isnan([observed, *replicated]).any():
            raise ValueError("statistic is NaN for the data or for some replicates, so it has no tail probability")
        name = name or getattr(statistic, "__name__", "statistic").replace("<lambda>", "statistic")
        return PredictiveCheck(name, float(observed), np.array(replicated, float))

    def residuals(self, *, seed: int = 0) -> pd.Series:
        """Randomised quantile residuals, from each row's rank among its replicates: near normal if the model holds."""

        y, ranks, count = self._problem.observed["y"][:, None], [], len(self._values["beta"])
        for block in self._blocks(self._problem.table, "response", seed):
            own, y = y[: len(block)], y[len(block) :]
            ranks.append([(block < own).sum(1), (block == own).sum(1) + 1])
        below, ties = np.concatenate(ranks, 1)
        shares = (below + ties * random_stream(seed, purpose=1).random(len(ties))) / (count + 1)
        return pd.Series(ndtri(shares), self._problem.table.frame.index, name="quantile")
