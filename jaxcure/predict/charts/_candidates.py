"""Several cure models of the same data, side by side."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from ..._arguments import one_of, suggest
from ..._numbers import readable
from ...data import Survivors, level_label, levels_of
from ...diagnostics import hpd
from ...models import WeightedRows, joined_columns
from ...models.cure import YEARS_IN, CureLikelihood, agreed_unit, context_of, discount_rate, last_time, likelihood_of
from ...results import Chart, Mixture, Prediction, TitledTable, WeightedFits, mixed_prediction
from .. import MOST_LEVELS, PREDICTIONS, By, Waning, counts_all_causes, lead_of, members, with_basis
from ..checks import outside_counts_table
from ._charts import time_chart
from ._outside_chart import AT_THEIR_RATIO, outside_chart, outside_survival

_PLOTTED_DRAWS, _PLOTTED_ROWS = 400, 40  # that stand for a fit, and for a group
_TABLE_DRAWS, _TABLE_ROWS = 1000, 100


def _with_interval(draws: np.ndarray) -> str:
    low, high = hpd(draws, 0.95)
    return f"{readable(draws.mean())} ({readable(float(low))} to {readable(float(high))})"


class Candidates:
    """The curves and tables of each model in a stack, and of their average."""

    def __init__(self, stack: WeightedFits, waning: Waning | None = None) -> None:
        self._stack, self._waning, records = stack, waning, list(stack.records.values())
        if not all(isinstance(record.problem.likelihood, CureLikelihood) for record in records):
            raise ValueError("plots and reports of an average are for cure models")
        self.lead = lead_of(records)  # it gives the rows
        self.follow_up = last_time(self.lead.problem)
        self.default_horizon = float(f"{3 * self.follow_up:.2g}")

    def _sample(self, rows: np.ndarray | slice, most: int) -> WeightedRows:
        return members(list(self._stack.records.values()), rows, most)

    def _sources(self, what: str, draws: int) -> dict[str, Callable[..., Prediction]]:
        each = {
            name: partial(PREDICTIONS[what], Mixture.of(record).thinned(draws))
            for name, record in self._stack.records.items()
        }
        each["Average"] = partial(PREDICTIONS[what], self._stack.mixture)
        return {name: partial(own, waning=self._waning) for name, own in each.items()}

    def outside(self) -> tuple[TitledTable, Chart] | None:
        """The first outside counts that a model has, beside each model that has them. Nothing wanes in these."""
        tables = {name: own.problem.outside.table for name, own in self._stack.records.items() if own.problem.outside}
        if not tables:
            return None
        first = next(iter(tables.values()))
        tables = {name: own for name, own in tables.items() if np.array_equal(Survivors.of(own), Survivors.of(first))}
        frame = joined_columns([own.frame for own in tables.values()])
        records = {name: self._stack.records[name] for name in tables}
        every = self._sources("survival", _PLOTTED_DRAWS)
        survivals = {name: partial(own, waning=None) for name, own in every.items()}
        if len(records) < len(self._stack.records):
            survivals = {name: survivals[name] for name in records}
            survivals[AT_THEIR_RATIO] = partial(outside_survival, next(iter(records.values())))
        else:
            survivals[AT_THEIR_RATIO] = partial(mixed_prediction, self._stack.mixture, outside_survival)
        lead = lead_of(list(records.values()))
        return outside_counts_table(records, first._replace(frame=frame)), outside_chart(lead, frame, survivals)

    def _chart(self, what: str, by: By | None, grid: np.ndarray) -> Chart:
        def tables(rows: np.ndarray) -> dict[str, pd.DataFrame]:
            sample, sources = self._sample(rows, _PLOTTED_ROWS), self._sources(what, _PLOTTED_DRAWS)
            return {name: own(sample, grid, average=True) for name, own in sources.items()}

        return time_chart(self.lead, what, by, tables)

    def survival(self, by: By | None, horizon: float | None) -> Chart:
        return self._chart("survival", by, (horizon or self.default_horizon) * np.linspace(0, 1, 61) ** 2)

    def hazard(self, by: By | None) -> Chart:
        return self._chart("hazard", by, self.follow_up * np.linspace(0.1, 1, 40) ** 2)

    def _arms(self, by: str | None) -> list[str]:
        if by is None:
            return ["All"]
        if by not in (covariates := self.lead.peers):
            raise ValueError(f"by={by!r} is not a covariate of these models. {suggest(by, covariates)}")
        if len(levels := levels_of(covariates[by])) > MOST_LEVELS:
            raise ValueError(f"by={by!r} has {len(levels)} values, too many for arms")
        return list(map(level_label, levels))

    def control(self, by: str | None, given: object) -> str:
        """The arm that gains are over: the given one, or else the first formula's reference level, or the first."""
        arms = self._arms(by)
        if by is None:
            if given is not None:
                raise ValueError("control is a level of the covariate by. Give that too.")
            return arms[0]
        if given is not None:
            return one_of("control", level_label(given), arms)
        for record in self._stack.records.values():
            for design in record.problem.designs.values():
                if by in design.formula.fixed_columns:
                    reference = design.reference(by, record.problem.table, levels_of(self.lead.peers[by]))
                    return arms[0] if reference is None else level_label(reference)
        return arms[0]

    def _by_arm(self, by: str | None, control: str, what: str, unit: float = 1, **options: object) -> pd.DataFrame:
        """For each model and the average: each arm's mean with its 95% interval, and the gains over the control."""
        arms, sample, rows = self._arms(by), self._sample(slice(None), _TABLE_ROWS), {}
        for name, own in self._sources(what, _TABLE_DRAWS).items():
            values = unit * own(sample, average=True, by=by, draws=True, **options).reshape(-1, len(arms))
            draws = dict(zip(arms, values.T, strict=True))
            draws |= {f"{arm} less {control}": draws[arm] - draws[control] for arm in arms if arm != control}
            rows[name] = {arm: _with_interval(values) for arm, values in draws.items()}
        return pd.DataFrame(rows).T

    def answers(
        self, by: str | None, control: object, horizon: float | None, discount: float, time_unit: str | None
    ) -> list[TitledTable]:
        """Cure fractions and life-years, by arm."""
        if horizon is not None and not 0 < horizon < np.inf:
            raise ValueError(f"horizon must be a positive time, not {horizon!r}")
        unit = agreed_unit(context_of(self.lead.problem).time_unit, time_unit)
        discount_rate(discount, unit)  # refused before anything is computed
        arm, horizon = self.control(by, control), horizon or self.default_horizon
        how = "Means with 95% HPD intervals, over the sample"
        how += f", with everyone put in each level of {by}" if by else ""
        how += f". In every model, {self._waning}" if self._waning else ""
        is_relative = likelihood_of(self.lead.problem).background
        caption = f"Of relative survival. {how}" if is_relative else how
        found = [TitledTable("Cure fractions", caption, self._by_arm(by, arm, "cure_fraction"))]
        span = f"{readable(horizon, 6)} {unit or ''}".strip()
        source = "all causes" if counts_all_causes(self.lead, None) else "the modelled event alone"
        for rate in dict.fromkeys([0.0, discount]):
            options = {"times": horizon, "discount": rate, "time_unit": unit}
            table = self._by_arm(by, arm, "restricted_mean", YEARS_IN[unit or "years"], **options)
            title = "Life-years" if unit else "Restricted mean"
            title += f", discounted at {rate:.1%} a year" if rate else ""
            found.append(TitledTable(title, f"Up to {span}, from {source}. {how}", table))
        return found

    def curve_draws(self, by: str | None, times: np.ndarray, count: int) -> pd.DataFrame:
        """A row for each model, arm and draw, with a column of survival for each time. The arms share their draws."""
        sources, arms, parts = self._sources("survival", count), self._arms(by), {}
        sample, columns = self._sample(slice(None), _TABLE_ROWS), [f"{t:g}" for t in times]
        for name in dict.fromkeys(["Average", *sources]):
            draws = sources[name](sample, times, average=True, by=by, draws=True)
            for arm, own in zip(arms, draws.reshape(-1, len(arms), len(times)).swapaxes(0, 1), strict=True):
                parts[name, arm] = pd.DataFrame(own[:count], columns=columns)
        table = pd.concat(parts, names=["model", by or "arm", "draw"]).reset_index()
        if likelihood_of(self.lead.problem).background:
            return with_basis(table, counts_all_causes(self.lead, None))
        return table
