"""What is shown of a cure fit."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from ..._arguments import listed
from ...data import level_label
from ...models.cure import context_of, has_competing, healthier_notes, likelihood_of, observed_times, rounding_notes
from ...posterior import Problem
from ...results import INTERVAL_COLUMNS, Description, Presentation, Ratio, Record, TitledTable, prior_notes
from ...runtime import Draws, random_stream
from .. import PREDICTIONS, cure_label, discrete_covariates, members, rough_cure_fraction, start_sample_survivals
from ._conflict import conflict_notes, outside_counts_table, with_and_without
from ._proportional import proportional_hazards
from ._residuals import replicated_times
from ._trust import tail_notes

_OF_COUNT = {"bernoulli": "odds ratio of no cure", "compoisson": "ratio of mu", "compoisson_rate": "ratio of lambda"}
_OF_LATENCY = {"none": "{} ratio", "bernoulli": "{} ratio of the uncured"}  # with one cause, it is the patient's own
_OF_MEANS = "ratio of mean counts"
_FALSE_ALARMS = 0.05  # the chance that some term is doubted, if the model is right


def sample_cure_fraction(record: Record) -> np.ndarray:
    """The draws of the cure fraction, averaged over the sample."""
    return np.ravel(PREDICTIONS["cure_fraction"](record, members([record]), average=True, draws=True))


def cure_table(record: Record) -> tuple[str, pd.DataFrame]:
    """A caption, and the cure fraction of the sample as it is and with each discrete covariate set to each level."""
    sample, rows = members([record]), {}
    rows["as observed"] = rough_cure_fraction(record, sample)
    for name in discrete_covariates(record)[:6]:
        table = rough_cure_fraction(record, sample, name)
        for place, level in enumerate(table.iloc[:, 0].tolist()):
            rows[f"all set to {name} = {level_label(level)}"] = table.iloc[[place]]
    size = len(sample.weights)
    over = "the sample" if size == record.problem.count else f"{size} rows spread through the sample"
    caption = f"{cure_label(record)}, averaged over {over}, with 95% HPD intervals"
    return caption, pd.concat({name: own[INTERVAL_COLUMNS] for name, own in rows.items()}).droplevel(1)


class CurePresentation(Presentation):
    title = "Cure model"
    ratio_remedy = "hazard(average=True, contrast=..., ratio=True), which follows it over time"
    predictions = PREDICTIONS

    @classmethod
    def start_compiling(cls, description: Description, problem: Problem) -> None:
        if likelihood_of(problem).laws.count.allows_cure:
            start_sample_survivals(description, problem)

    @property
    def _allows_cure(self) -> bool:
        return likelihood_of(self.record.problem).laws.count.allows_cure

    def headline(self) -> str:
        times, _ = observed_times(self.record.problem)
        text, others = (
            f"{super().headline()}, {np.isfinite(times.right).sum():,} events",
            self.record.problem.observed.get("competing"),
        )
        return text if others is None else f"{text}, {others.sum():,.0f} competing events"

    @cached_property
    def beside_outside(self) -> dict[str, Record]:
        """The fits that outside counts are held against. The trial alone is fitted when this is first asked for."""
        return with_and_without(self.record.one_data_set)

    def find_notes(self) -> list[str]:
        record, context = self.record, context_of(self.record.problem)
        notes = tail_notes(record) if self._allows_cure else []
        if outside := record.problem.outside:
            notes = conflict_notes(self.beside_outside, outside.table) + notes
        level = ["alpha[Intercept]"] if context.spline and context.cure_time else []  # the steps can make up for it
        notes += rounding_notes(*observed_times(record.problem)) + healthier_notes(record.problem)
        return notes + prior_notes(record, self.log_prior(), level)

    def titled_tables(self) -> list[TitledTable]:
        found = [TitledTable("Cure fraction", *cure_table(self.record))] if self._allows_cure else []
        if outside := self.record.problem.outside:
            found.append(outside_counts_table(self.beside_outside, outside.table))
        return found + super().titled_tables()

    def check_tables(self) -> list[TitledTable]:
        try:
            table = proportional_hazards(self.record.one_data_set)
        except ValueError:  # these data allow no such check
            return []
        doubted = table.index[table["p"] < _FALSE_ALARMS / max(len(table), 1)].get_level_values("term").unique()
        verdict = "No term shows a clear change"
        if len(doubted):
            verdict = (
                f"It does for {listed(list(doubted), 6)}: try period(...) in hazard, or terms in location and scale"
            )
        caption = (
            "Whether each term's hazard ratio changes over time in a way that the model lacks. A late_over_early of 2 "
            f"means that, against the fit's, it ends twice as high as it begins. {verdict}"
        )
        return [TitledTable("Proportional hazards", caption, table)] if len(table) else []

    def main_answers(self) -> dict[str, Callable[[Record], np.ndarray]]:
        return {"cure fraction": sample_cure_fraction} if self._allows_cure else {}

    def ratio_kinds(self) -> dict[str, Ratio]:
        """A ratio of hazards or of times is one number only if the covariate changes the latency in no other way."""
        likelihood = likelihood_of(self.record.problem)
        count, is_cut = likelihood.laws.count_name, context_of(self.record.problem).cure_time is not None
        hazard = "excess hazard" if likelihood.background else "hazard"
        beta = Ratio(_OF_COUNT.get(count, _OF_MEANS))
        if has_competing(self.record.problem):
            hazard = "subdistribution hazard"
            beta = Ratio("odds ratio of ever having this event") if count == "bernoulli" else beta
        if count == "poisson":
            beta = Ratio(f"{hazard} ratio", unless_in=("alpha", "omega", "theta"), otherwise=_OF_MEANS)
        of_latency = _OF_LATENCY.get(count, "ratio of a latent cause's {}").format
        if likelihood.laws.latency.clock == "log":
            alpha = Ratio(of_latency("time"), 1, ("omega", "theta"), "ratio of the baseline's scale")
        else:
            alpha = Ratio(of_latency(hazard), -1, ("theta",), "ratio of the baseline's rate")
        if is_cut:  # the cure time does not move with the location
            alpha = Ratio(alpha.otherwise, alpha.sign)
        theta = Ratio(of_latency(hazard), 1, ("alpha", "omega"), "power of the baseline's survival")
        return {"beta": beta, "alpha": alpha, "theta": theta}

    def replicated(self, seed: int) -> Draws:
        """Replicated times of leaving, by an event or by censoring."""
        copies = replicated_times(self.record, range(self.record.draw_count), random_stream(self.record.seed_of(seed)))
        return {"y": self.record.by_chain(np.array([copy.left for copy in copies]))}
