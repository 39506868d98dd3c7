"""What is shown of a cure fit."""

import numpy as np

from ...results import Exhibit, Presentation, prior_notes
from ...runtime import Draws, random_stream
from ._checks import replicated_times
from ._likelihood import context_of, likelihood_of, observed_times
from ._notes import follow_up_notes, rounding_notes
from ._populations import cure_table
from ._prediction import PREDICTIONS


class CurePresentation(Presentation):
    title = "Cure model"
    predictions = PREDICTIONS

    @property
    def _allows_cure(self) -> bool:
        return likelihood_of(self.record.problem).laws.count.allows_cure

    def headline(self) -> str:
        times, _ = observed_times(self.record.problem)
        return f"{super().headline()}, {np.isfinite(times.right).sum():,} events"

    def doubts(self) -> list[str]:
        notes = follow_up_notes(self.record) if self._allows_cure else []
        context = context_of(self.record.problem)
        level = ["alpha[Intercept]"] if context.spline and context.cure_time else []  # the steps can make up for it
        return notes + rounding_notes(*observed_times(self.record.problem)) + prior_notes(self.record, level)

    def exhibits(self) -> list[Exhibit]:
        cured = [Exhibit("Cure fraction", *cure_table(self.record))] if self._allows_cure else []
        return cured + super().exhibits()

    def ratio_kinds(self) -> dict[str, tuple[str, int]]:
        laws = likelihood_of(self.record.problem).laws
        of_count = {"bernoulli": "odds ratio of no cure", "poisson": "hazard ratio", "compoisson": "ratio of mu"}
        of_count["compoisson_rate"] = "ratio of lambda"
        of_latency = ("time ratio", 1) if laws.latency.clock == "log" else ("latency's hazard ratio", -1)
        return {
            "beta": (of_count.get(laws.count_name, "ratio of mean counts"), 1),
            "alpha": of_latency,
            "theta": ("latency's hazard ratio", 1),
        }

    def replicated(self, seed: int) -> Draws:
        """Replicated times of leaving, by an event or by censoring."""
        copies = replicated_times(self.record, range(self.record.draw_count), random_stream(seed))
        return {"y": self.record.by_chain(np.array([copy.left for copy in copies]))}
