"""What a model wants shown of its fit, and how it replicates its data."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from ..diagnostics import SUMMARY_COLUMNS, RowScores, hpd, summarise
from ..effects import with_drawn_effects
from ..posterior import drawn_from, parameter_of
from ..runtime import Draws
from ._criteria import Maximum, counted, maximum_from_draws, scores_of
from ._prior_notes import prior_notes
from ._record import Record
from ._tables import Prediction, rank_residuals

_FORMATS = {"mcse": "{:.2g}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}


class Exhibit(NamedTuple):
    title: str
    caption: str
    table: pd.DataFrame


class Presentation:
    """What is shown of a fit. As it stands it serves any model; one with more to show overrides a part."""

    title = "Model"
    predictions: Mapping[str, Callable[..., Prediction]] = {}  # the functions behind the fit's methods that predict

    def __init__(self, record: Record) -> None:
        self.record = record

    def headline(self) -> str:
        problem = self.record.problem
        groups = [f"{len(e.levels):,} levels of {name.removeprefix('u_')}" for name, e in problem.effects.items()]
        return ", ".join([f"{problem.count:,} rows", *groups])

    def doubts(self) -> list[str]:
        return prior_notes(self.record)

    @cached_property
    def notes(self) -> list[str]:
        """The doubts, after those about how the data were read. A loaded fit keeps the notes that it had."""
        record = self.record
        return list(record.stored.notes) if record.stored else [*record.problem.cautions, *self.doubts()]

    @cached_property
    def every_score(self) -> RowScores:
        return scores_of(self.record)

    @property
    def scores(self) -> RowScores:
        """What criteria need, for the rows of some weight."""
        return counted(self.record, self.every_score)

    def exhibits(self) -> list[Exhibit]:
        table = self.ratios(0.95)
        return [Exhibit("Ratios", "Ratios for one unit of each term, with 95% intervals", table)] if len(table) else []

    def ratio_kinds(self) -> dict[str, tuple[str, int]]:
        """For some coefficients: what e to their power means, and the sign that it takes."""
        return {}

    def ratios(self, prob: float) -> pd.DataFrame:
        rows = {}
        for name, (kind, sign) in self.ratio_kinds().items():
            if name in self.record.draws:
                for term, draws in zip(self.record.problem.labels[name] or (), self.record.values[name].T, strict=True):
                    if term != "Intercept":
                        rows[f"{name}[{term}]"] = [kind, *np.exp([np.median(sign * draws), *hpd(sign * draws, prob)])]
        return pd.DataFrame(list(rows.values()), list(rows), ["kind", "median", "low", "high"])

    @cached_property
    def maximum(self) -> Maximum | None:
        """The maximum of the likelihood, if it can be sought."""
        return None if self.record.problem.effects else maximum_from_draws(self.record)

    def prior_draws(self, count: int, rng: np.random.Generator) -> Draws:
        problem, drawn = self.record.problem, {}
        for key, law in self.record.priors.items():
            if isinstance(law, dist.Distribution):
                name = key if key in problem.declared else parameter_of(key)
                values = drawn_from(law, problem.shape(name), rng.integers(2**31, size=count))
                drawn[name] = (values if name == key else values**-0.5).reshape(count, *problem.shape(name))
        each = [problem.fixed() | {name: values[i] for name, values in drawn.items()} for i in range(count)]
        each = [with_drawn_effects(problem, values, rng) for values in each]
        return {name: np.array([[values[name] for values in each]]) for name in self.record.draws}

    def replicated(self, seed: int) -> Draws:
        raise ValueError("this model cannot replicate its data")

    def residuals(self, seed: int) -> pd.Series:
        """Quantile residuals from each row's rank among its replicates. They need one response."""
        problem = self.record.problem
        copies = self.record.extras.get("posterior_predictive") or self.replicated(seed)
        observed = [problem.observed.get(name) for name in copies]
        if len(observed) != 1 or observed[0] is None or observed[0].shape != (problem.count,):
            raise ValueError(f"residuals need one response with a value for each row, but the model has {list(copies)}")
        return rank_residuals(
            self.record, [next(iter(copies.values())).reshape(-1, problem.count).T], observed[0], seed
        )

    def quantities(self) -> dict[str, Callable[..., pd.DataFrame]]:
        """What the command line can predict, the default first. Each takes new rows or None, and options."""
        return {name: partial(function, self.record) for name, function in self.predictions.items()}


def summary_of(record: Record, prob: float = 0.95) -> pd.DataFrame:
    values = summarise(record.draws, record.diagnosed.diagnostics(), prob)
    return pd.DataFrame(values, record.problem.elements(record.draws), list(SUMMARY_COLUMNS))


def printed_summary(record: Record) -> pd.DataFrame:
    shown = record.problem.distinct_elements([name for name in record.draws if name not in record.problem.incidental])
    table = summary_of(record).loc[shown]
    return pd.DataFrame({name: table[name].map(_FORMATS.get(name, "{:#.3g}").format) for name in table}).map(
        lambda text: text.rstrip(".")
    )
