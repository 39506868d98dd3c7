"""Several cure models of the same data, side by side."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from ...data import level_label
from ...diagnostics import hpd
from ...results import Chart, Prediction, Stack
from ._likelihood import CureLikelihood, context_of, last_time
from ._populations import MOST_LEVELS, covariate_column, levels_of, member_places, time_chart
from ._prediction import PREDICTIONS

_PLOTTED_DRAWS, _PLOTTED_ROWS = 400, 40  # that stand for a fit, and for a group
_TABLE_DRAWS, _TABLE_ROWS = 1000, 100


class Candidates:
    """The curves and tables of each model in a stack, and of their average."""

    def __init__(self, stack: Stack) -> None:
        self._stack, records = stack, stack.records.values()
        if not all(isinstance(record.problem.likelihood, CureLikelihood) for record in records):
            raise ValueError("plots and reports of an average are for cure models")
        self.lead = max(records, key=lambda record: record.problem.table.frame.shape[1])  # it gives the rows
        self.all_cause = all(context_of(record.problem).background for record in records)
        self.follow_up = last_time(self.lead.problem)
        self.default_horizon = float(f"{3 * self.follow_up:.2g}")

    def _sample(self, rows: np.ndarray | slice, most: int) -> pd.DataFrame:
        frames = [record.problem.table.frame.reset_index(drop=True) for record in self._stack.records.values()]
        frame = pd.concat(frames, axis=1)
        return frame.loc[member_places(self.lead, rows, most), ~frame.columns.duplicated()]

    def _sources(self, what: str, draws: int) -> dict[str, Callable[..., Prediction]]:
        each = {name: partial(PREDICTIONS[what], record.thinned(draws)) for name, record in self._stack.records.items()}
        return each | {"Average": partial(self._stack.predict, PREDICTIONS[what])}

    def _chart(self, what: str, by: str | None, grid: np.ndarray) -> Chart:
        def tables(rows: np.ndarray) -> dict[str, pd.DataFrame]:
            sample, sources = self._sample(rows, _PLOTTED_ROWS), self._sources(what, _PLOTTED_DRAWS)
            return {name: own(sample, grid, average=True, all_cause=self.all_cause) for name, own in sources.items()}

        return time_chart(self.lead, what, by, tables, self.all_cause)

    def survival(self, by: str | None, horizon: float | None) -> Chart:
        return self._chart("survival", by, (horizon or self.default_horizon) * np.linspace(0, 1, 61) ** 2)

    def hazard(self, by: str | None) -> Chart:
        return self._chart("hazard", by, self.follow_up * np.linspace(0.1, 1, 40) ** 2)

    def _arms(self, by: str | None) -> dict[str, pd.DataFrame]:
        sample = self._sample(slice(None), _TABLE_ROWS)
        if by is None:
            return {"All": sample}
        levels = levels_of(covariate_column(self.lead, by, "by"))
        if len(levels) > MOST_LEVELS:
            raise ValueError(f"by={by!r} has {len(levels)} values, too many for arms")
        return {level_label(level): sample.assign(**{by: level}) for level in levels}

    def by_arm(self, by: str | None, what: str, *times: float, unit: float = 1, **options: object) -> pd.DataFrame:
        """For each model and the average: each arm's mean with its 95% interval, and the gains over the first."""
        arms, rows = self._arms(by), {}
        for name, own in self._sources(what, _TABLE_DRAWS).items():
            draws = {arm: unit * own(arms[arm], *times, average=True, draws=True, **options).ravel() for arm in arms}
            first, *others = draws
            draws |= {f"{arm} less {first}": draws[arm] - draws[first] for arm in others}
            rows[name] = {arm: "{:.3g} ({:.3g} to {:.3g})".format(d.mean(), *hpd(d, 0.95)) for arm, d in draws.items()}
        return pd.DataFrame(rows).T

    def curve_draws(self, by: str | None, times: np.ndarray, count: int) -> pd.DataFrame:
        """A row for each model, arm and draw, with a column of survival for each time. The arms share their draws."""
        sources, parts = self._sources("survival", count), {}
        for name in dict.fromkeys(["Average", *sources]):
            for arm, sample in self._arms(by).items():
                draws = sources[name](sample, times, average=True, draws=True, all_cause=self.all_cause)
                parts[name, arm] = pd.DataFrame(
                    draws.reshape(-1, len(times))[:count], columns=[f"{t:g}" for t in times]
                )
        return pd.concat(parts, names=["model", by or "arm", "draw"]).reset_index()
