"""What a model wants shown of its fit, and how it replicates its data."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from .._arguments import listed
from .._numbers import readable
from ..diagnostics import SUMMARY_COLUMNS, RowScores, summarise
from ..effects import with_drawn_effects
from ..numerics import HostValues
from ..posterior import Problem, drawn_from_priors, log_priors_at
from ..runtime import Draws
from ._criteria import counted, maximum_from_draws, scores_of
from ._mixture import Mixture
from ._pooling import imputation_notes, missing_information
from ._prior_notes import prior_notes
from ._ratios import Ratio, ratio_table
from ._record import Description, Maximum, Record
from ._tables import Prediction, rank_residuals

_FORMATS: dict[str, Callable[[float], str]] = {
    "mcse": partial(readable, digits=2),
    "ess_bulk": "{:.0f}".format,
    "ess_tail": "{:.0f}".format,
    "r_hat": "{:.3f}".format,
    "missing_information": "{:.0%}".format,
}


class TitledTable(NamedTuple):
    title: str
    caption: str
    table: pd.DataFrame


class Presentation:
    """What is shown of a fit. As it stands it serves any model; one with more to show overrides a part."""

    title = "Model"
    ratio_remedy = ""  # the call that gives a covariate's whole effect as a ratio
    predictions: Mapping[str, Callable[..., Prediction]] = {}  # the functions behind the fit's methods that predict

    def __init__(self, record: Record) -> None:
        self.record = record

    @classmethod
    def start_compiling(cls, description: Description, problem: Problem) -> None:
        """Start compiling any program that the notes will need, so that it is ready when the sampler ends."""

    def headline(self) -> str:
        problem = self.record.problem
        groups = [f"{len(e.levels):,} levels of {name.removeprefix('u_')}" for name, e in problem.group_effects.items()]
        episodes = problem.table.episodes
        rows = f"subjects in {len(episodes.frame):,} episodes" if episodes else "rows"
        pooled = [f"pooled over {len(self.record.parts)} completed data sets"] if self.record.parts else []
        return ", ".join([f"{problem.count:,} {rows}", *groups, *pooled])

    @cached_property
    def one_data_set(self) -> Self:
        """Itself; or for a pooled fit, that of the first completed data set, on which the checks of rows are made."""
        return type(self)(self.record.one_data_set) if self.record.parts else self

    def of_each_draw(self, arrays: Callable[[Self], Draws]) -> Draws:
        """Arrays of shape (chain, draw, ...) that depend on the rows. In a pooled fit, each draw has its own rows."""
        if not self.record.parts:
            return arrays(self)
        return Mixture.of(self.record).joined_draws(lambda part: arrays(type(self)(part)))

    def find_notes(self) -> list[str]:
        return prior_notes(self.record, self.log_prior())

    def _log_priors(self) -> HostValues:
        return log_priors_at(self.record.problem, self.record.values)

    def log_prior(self) -> Draws:
        """Each parameter's log prior density, of shape (chain, draw). It is worked out once, and kept in the record."""
        record = self.record
        if "log_prior" not in record.extras:
            record.extras["log_prior"] = (
                self.of_each_draw(type(self).log_prior)
                if record.parts
                else {name: record.by_chain(a) for name, a in self._log_priors().items()}
            )
        return record.extras["log_prior"]

    def keep_log_prior(self) -> None:
        with suppress(ValueError):  # an older file has neither the group nor the user's code that would give it
            self.log_prior()

    @cached_property
    def notes(self) -> list[str]:
        """The fit's notes. A loaded fit keeps those that it was saved with."""
        record = self.record
        if record.parts:
            return [*self.one_data_set.notes, *imputation_notes(record)]
        return list(record.stored.notes) if record.stored else self.find_notes()

    @cached_property
    def every_score(self) -> RowScores:
        return scores_of(self.record)

    @property
    def scores(self) -> RowScores:
        """What criteria need, for the rows of some weight."""
        return counted(self.record, self.every_score)

    def titled_tables(self) -> list[TitledTable]:
        table, caution = self.ratios(0.95)
        table, caption = table.set_index(["term", "level"]), "Ratios, with 95% intervals"
        return (
            [TitledTable("Ratios", f"{caption}. {caution.rstrip('.')}" if caution else caption, table)]
            if len(table)
            else []
        )

    def check_tables(self) -> list[TitledTable]:
        """The tables that only the report has."""
        return []

    def effect_label(self, covariate: str, name: str) -> str:
        """What a covariate's part of the named predictor measures."""
        ratio = self.ratio_kinds().get(name)
        if ratio is None or ratio.is_partial(self.record.problem, {covariate}):
            return f"Effect on the predictor of {name}"
        return f"{'Log' if ratio.sign > 0 else 'Minus the log'} {ratio.kind}"

    def main_answers(self) -> dict[str, Callable[[Record], np.ndarray]]:
        """By name, the draws of what most users want from such a fit besides its parameters."""
        return {}

    def ratio_kinds(self) -> dict[str, Ratio]:
        """For some coefficients: what e to their power means."""
        return {}

    def ratios(self, prob: float) -> tuple[pd.DataFrame, str]:
        """The table, and a caution if some terms' ratios are not of the usual kind."""
        table, shared = ratio_table(self.record, self.ratio_kinds(), prob)
        caution = (
            f"The covariates of {listed(shared, 6)} are in another formula too, so each such ratio is only a part of "
            f"their effect. For the whole, use {self.ratio_remedy}."
        )
        return table, caution if shared else ""

    @cached_property
    def maximum(self) -> Maximum | None:
        """The maximum of the likelihood, if it can be sought."""
        return None if self.record.problem.effects or self.record.parts else maximum_from_draws(self.record)

    def prior_draws(self, count: int, rng: np.random.Generator) -> Draws:
        problem = self.record.problem
        drawn = drawn_from_priors(problem, self.record.priors, count, rng)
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

    def quantities(self) -> dict[str, tuple[str, dict[str, str]]]:
        """What the command line can predict, the default first: each by a method of the fit, with some options."""
        return {name: (name, {}) for name in self.predictions}


def summary_of(record: Record, prob: float = 0.95) -> pd.DataFrame:
    values = summarise(record.draws, record.diagnosed.diagnostics(), prob)
    table = pd.DataFrame(values, record.problem.elements(record.draws), list(SUMMARY_COLUMNS))
    return table.assign(missing_information=missing_information(record)) if record.parts else table


def printed_summary(record: Record) -> pd.DataFrame:
    shown = record.problem.shown_elements([name for name in record.draws if name not in record.problem.incidental])
    table = summary_of(record).loc[shown]
    return pd.DataFrame(
        {name: table[name].map(_FORMATS.get(name, partial(readable, keep_zeros=True))) for name in table}
    )
