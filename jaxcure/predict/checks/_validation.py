"""A curve's risks against what became of new rows, or of the fitted rows when each is left out."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._arguments import errors_in, whole
from ..._numbers import readable
from ..._warnings import DataWarning, warn
from ...data import Data, Expression, SurvivalResponse, as_frame, by_rules, checked_table, competing_events
from ...models import FloatsLike, row_weights
from ...models.cure import followed_times
from ...results import Mixture, Record
from .. import PREDICTIONS, background_of, has_other_deaths, time_grid
from ._accuracy import Known, Outcomes
from ._left_out import Risks, left_out_risks

_MOST_NUMBERS, _FEWEST_DRAWS = 2**24, 500  # rows times draws. With many rows, leaving one out changes little.
_UNRELIABLE_K = 0.7
_MOST_GROUPS, _CASES_IN_A_GROUP = 10, 15


def _fitted_outcomes(record: Record) -> Outcomes:
    problem = record.problem
    if len(record.fitted_frame) > problem.count:
        raise ValueError(
            "a risk must be foretold from the start, but these subjects have several episodes. Give newdata with one "
            "row for each: its first covariates, and its whole follow-up."
        )
    times, weights = followed_times(problem)
    is_competing = problem.observed.get("competing", np.zeros(problem.count)) > 0
    return Outcomes(times, is_competing, weights, np.ones(problem.count) if problem.has_sampling_weights else weights)


def _new_outcomes(record: Record, frame: pd.DataFrame) -> Outcomes:
    """The new rows' response, read as the fitted one was."""
    response, options = SurvivalResponse.of(record.description.formula), record.description.options
    competing = Expression.of_text(options["competing"]) if "competing" in options else None
    uses = response.uses(competing)
    table = checked_table(by_rules(frame, record.problem.table.rules), [*response.columns, *uses.events], uses)
    times, events = response.read(table, competing)
    if len(weights := row_weights([record], frame, list(frame))[0]) < len(frame):
        raise ValueError("a risk must be foretold from the start, so give each subject one row, and no episodes")
    is_competing = np.zeros(len(frame), bool)
    if competing and events:
        is_competing = competing_events(competing, response.second, table, events.happened).happened
    return Outcomes(
        times, is_competing, weights, np.ones(len(frame)) if record.problem.has_sampling_weights else weights
    )


class Validation(NamedTuple):
    """The outcomes at some times, and the risks that were foretold. A pooled fit has risks for each data set."""

    times: np.ndarray
    outcomes: Outcomes
    known: list[Known]
    risks: list[Risks]

    def _measures(self, risks: Risks) -> Iterator[dict[str, float]]:
        for i, known in enumerate(self.known):
            # Under delayed entry, the rows themselves are no sample of the population.
            everyone = known.shares if self.outcomes.times.entry.any() else self.outcomes.weights
            differ = np.ptp(risks.fitted[i][self.outcomes.weights > 0]) > 1e-12
            yield {
                "brier": known.brier(risks.honest[i]),
                "auc": known.auc(risks.fitted[i]) - risks.optimism[i],
                "observed": known.risk,
                "expected": float(np.average(risks.honest[i], weights=everyone)),
                "slope": known.slope(risks.logits[i]) if differ else np.nan,
            }

    def table(self) -> pd.DataFrame:
        each = [pd.DataFrame(self._measures(risks), pd.Index(self.times, name="time")) for risks in self.risks]
        return sum(each[1:], each[0]) / len(each)

    def _groups(self, risks: Risks, groups: int | None) -> Iterator[dict[str, float]]:
        weights = self.outcomes.weights
        for i, (time, known) in enumerate(zip(self.times, self.known, strict=True)):
            count = groups or int(np.clip(self.outcomes.people @ known.is_case // _CASES_IN_A_GROUP, 3, _MOST_GROUPS))
            # Rows that the fit does not tell apart stay together, as their own outcomes would sort them otherwise.
            scores = pd.Series(risks.honest[i]).groupby(risks.fitted[i].round(12)).transform("mean")
            _, ranks = np.unique(scores, return_inverse=True)
            sizes = np.bincount(ranks, weights) / weights.sum()
            numbers = ((np.cumsum(sizes) - sizes / 2) * count).astype(int)[ranks]
            for number in np.unique(numbers[weights > 0]):
                rows = np.flatnonzero(numbers == number)
                expected = np.average(risks.honest[i][rows], weights=weights[rows])
                observed = dict(
                    zip(("observed", "low", "high"), self.outcomes.of_rows(rows).risk_by(time), strict=True)
                )
                yield {"time": time, "group": number, "expected": expected, **observed}

    def by_group(self, groups: int | None) -> pd.DataFrame:
        """For each time, and each of some groups by risk: the expected risk, and the observed one with its interval."""
        groups = None if groups is None else whole("groups", groups, 1)
        rows = [row for risks in self.risks for row in self._groups(risks, groups)]
        return pd.DataFrame(rows).groupby(["time", "group"]).mean().reset_index()


def _known_by(outcomes: Outcomes, time: float) -> Known:
    if (known := outcomes.known_by(time)) is None:
        last = readable(outcomes.times.of_rows(outcomes.weights > 0).last, 6)
        raise ValueError(
            f"nobody is followed at time {readable(time, 6)}, so its risk is not known. The last is {last}."
        )
    return known


def _warn_if_unreliable(risks: list[Risks]) -> None:
    if count := int(np.sum(np.mean([own.pareto_k > _UNRELIABLE_K for own in risks], 0) > 0.5)):
        warn(
            f"Leaving out is unreliable for {count:,} of {len(risks[0].pareto_k):,} rows, as they weigh too much in "
            "the fit. So these measures may flatter it. Validate on rows that were not fitted.",
            DataWarning,
        )


def validation_of(mixture: Mixture, newdata: Data | None, times: FloatsLike | None, effects: str) -> Validation:
    """With delayed entry, the risks are those of subjects who are free of the event at the first entry."""
    record = mixture.parts[0]
    if has_other_deaths(record) and not background_of(record):
        raise ValueError(
            "validate needs risks from all causes. A life_table gives them, but background_hazard does not."
        )
    frame = None if newdata is None else as_frame(newdata, "newdata")
    with errors_in("the fitted rows" if frame is None else "newdata"):
        outcomes = _fitted_outcomes(record) if frame is None else _new_outcomes(record, frame)
    if outcomes.times.bracketed.any():
        raise ValueError("validate needs exact times, but some events are interval-censored. Use plot_survival or loo.")
    if not len(event_times := outcomes.times.left[outcomes.times.exact & (outcomes.weights > 0)]):
        raise ValueError("none of these rows has the event, so there is nothing to hold the risks against")
    when = (
        np.unique(np.quantile(event_times, [0.25, 0.5, 0.75]))
        if times is None
        else time_grid(record, times, False).values
    )
    known = [_known_by(outcomes, time) for time in when]
    survival = partial(PREDICTIONS["survival"], times=when, given=outcomes.times.entry.min(), effects=effects)
    if frame is not None:
        risks = 1 - survival(mixture, frame)["mean"].to_numpy().reshape(-1, len(when)).T
        return Validation(when, outcomes, known, [Risks.of_new_rows(risks)])

    def risk_draws(part: Record, rows: object) -> np.ndarray:
        return 1 - survival(part, rows, draws=True).reshape(part.draw_count, -1, len(when)).T

    numbers = sorted({part.imputation for part in mixture.parts})
    most = max(_MOST_NUMBERS // record.problem.count, _FEWEST_DRAWS * len(numbers))
    parts = mixture.thinned(most).parts if most < len(mixture.order) else mixture.parts
    by_data_set = ([part for part in parts if part.imputation == number] for number in numbers)
    _warn_if_unreliable(each := [left_out_risks(own, risk_draws, outcomes, known) for own in by_data_set])
    return Validation(when, outcomes, known, each)
