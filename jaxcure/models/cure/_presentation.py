"""What is shown of a cure fit."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...results import RESIDUALS_CAPTION, Exhibit, Presentation, drawing, prior_notes
from ...runtime import Draws, random_stream
from .. import Predictors
from ._checks import replicated_times, survival_residuals
from ._likelihood import context_of, likelihood_of, observed_times
from ._notes import follow_up_notes, rounding_notes
from ._populations import cure_table, discrete_covariates
from ._prediction import PREDICTIONS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 3  # of the cure fraction against a covariate


class CurePresentation(Presentation):
    """With the cure fraction, the curves, and notes on follow-up."""

    title = "Cure model"
    predictions = tuple(PREDICTIONS)

    @property
    def _allows_cure(self) -> bool:
        return likelihood_of(self.record.problem).laws.count.allows_cure

    def headline(self) -> str:
        """With the number of events."""
        times, _ = observed_times(self.record.problem)
        return f"{super().headline()}, {np.isfinite(times.right).sum():,} events"

    def notes(self) -> list[str]:
        """On follow-up, rounding and the prior."""
        notes = follow_up_notes(self.record) if self._allows_cure else []
        context = context_of(self.record.problem)
        level = ["alpha[Intercept]"] if context.spline and context.cure_time else []  # the steps can make up for it
        return notes + rounding_notes(*observed_times(self.record.problem)) + prior_notes(self.record, level)

    def exhibits(self) -> list[Exhibit]:
        """With the cure fraction."""
        cured = [Exhibit("Cure fraction", *cure_table(self.record))] if self._allows_cure else []
        return cured + super().exhibits()

    def ratio_kinds(self) -> dict[str, tuple[str, int]]:
        """Those of the count and of the latency."""
        laws = likelihood_of(self.record.problem).laws
        of_count = {"bernoulli": "odds ratio of no cure", "poisson": "hazard ratio", "compoisson": "ratio of mu"}
        of_count["compoisson_rate"] = "ratio of lambda"
        of_latency = ("time ratio", 1) if laws.latency.clock == "log" else ("latency's hazard ratio", -1)
        return {
            "beta": (of_count.get(laws.count_name, "ratio of mean counts"), 1),
            "alpha": of_latency,
            "theta": ("latency's hazard ratio", 1),
        }

    def figures(self) -> Iterator[tuple["Axes", str]]:
        """The curves by the first discrete covariate, and each check that the design allows."""
        record, likelihood = self.record, likelihood_of(self.record.problem)
        discrete = discrete_covariates(record)
        by = next(iter(discrete), None)
        steps = "" if likelihood.background else " The steps are the data's own estimate."
        yield (
            drawing().plot_survival(record, by),
            f"Fitted survival, averaged within groups, with 95% HPD bands.{steps}",
        )
        yield drawing().plot_hazard(record, by), "Median hazard, with 95% HPD bands."
        if self._allows_cure:
            predictors = Predictors.of(record.problem)
            continuous = [name for name in predictors.covariates if name not in (*discrete, *predictors.groups_alone)]
            for name in continuous[:_MOST_CURVES]:
                caption = f"Cure fraction against {name}, averaged over the other covariates."
                yield drawing().plot_cure_fraction(record, name, by), caption
        if not (likelihood.background or likelihood.interval):
            caption = "The Kaplan–Meier curve among those of data sets replicated from the posterior."
            yield drawing().plot_predictive(record), caption
        if not likelihood.background:
            yield (
                drawing().plot_residuals(survival_residuals(record, "quantile", random_stream(0)), None),
                RESIDUALS_CAPTION,
            )

    def replicated(self, seed: int) -> Draws:
        """The times of leaving, by an event or by censoring."""
        copies = replicated_times(self.record, range(self.record.draw_count), random_stream(seed))
        return {"y": self.record.by_chain(np.array([copy.left for copy in copies]))}

    def quantities(self) -> dict[str, Callable[..., pd.DataFrame]]:
        """Those of `CureFit`."""
        return {name: partial(function, self.record) for name, function in PREDICTIONS.items()}
