"""The result of comparing strategies: its tables, plots and files."""

from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from .. import decisions
from .._machine import PathLike, replacing
from ..decisions import USUAL_THRESHOLDS, Decision, StrategyName, checked_thresholds
from ..files import to_workbook, workbook_path
from ..models import FloatsLike
from ..results import netcdf_file
from ._lazy import report
from ._saved import Saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class CostEffectiveness(Saved):
    """What `jaxcure.cost_effectiveness` finds. All its figures are discounted, and for one patient.

    A *threshold* is what one QALY is worth, in the currency of the costs. A strategy's net benefit is the threshold
    times its QALYs, less its cost. A saved result has every table, plot and file, but no fit and no patient's row.

    >>> decision.summary()["status"].tolist()
    ['on the frontier', 'on the frontier']
    """

    def __init__(self, decision: Decision) -> None:
        self._decision = decision

    def __repr__(self) -> str:
        table = decisions.as_text(self.summary()).rename_axis(None).to_string()
        failed = [f"NOT CONVERGED. {problem}" for problem in self._decision.problems]
        return "\n".join([self._decision.headline, *failed, "", table])

    @cached_property
    def draws(self) -> pd.DataFrame:
        """A row for each draw and strategy, with the columns draw, strategy, cost, qalys and life_years.

        >>> decision.draws.shape
        (8000, 5)
        """
        return decisions.draws_table(self._decision)

    def summary(self) -> pd.DataFrame:
        """The incremental table: each strategy's means, from the cheapest on.

        Increments are over the next cheaper strategy on the frontier, and the `icer` is the ratio of those means. The
        `status` is "on the frontier"; "dominated", if another is no worse in cost and QALYs, and better in one; or
        "extendedly dominated", if a mix of two others is. Off the frontier there is no ICER.

        >>> decision.summary()["incremental_cost"].tolist()
        [nan, 60000.0]
        """
        return decisions.frontier(self._decision)

    def increments(self, reference: StrategyName | None = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Each other strategy's cost, QALYs and life-years, less those of one strategy, with their intervals.

        Args:
            reference: The name of that strategy. By default, the first.
            prob: The probability of the intervals.

        >>> decision.increments().loc[("new", "qalys"), "mean"].round().item()
        3.0
        """
        return decisions.increments(self._decision, reference, prob)

    def net_benefit(
        self, thresholds: FloatsLike = USUAL_THRESHOLDS, reference: StrategyName | None = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """The net monetary benefit with its interval, by threshold and strategy.

        Args:
            thresholds: One or several.
            reference: The name of a strategy, whose net benefit is then taken from each other's.
            prob: The probability of the intervals.

        >>> decision.net_benefit(0, "usual")["mean"].item()
        -60000.0
        """
        return decisions.net_benefit(self._decision, checked_thresholds(thresholds), reference, prob)

    def acceptability(self, thresholds: FloatsLike = USUAL_THRESHOLDS) -> pd.DataFrame:
        """The chance that each strategy has the highest net benefit: by threshold, with a column for each strategy.

        Args:
            thresholds: One or several.

        >>> decision.acceptability([0, 100_000])["new"].round(1).tolist()
        [0.0, 1.0]
        """
        return decisions.acceptability(self._decision, checked_thresholds(thresholds))

    def evpi(self, thresholds: FloatsLike = USUAL_THRESHOLDS) -> pd.Series:
        """The expected value of perfect information for one patient, by threshold.

        It is the mean of each draw's highest net benefit, less the highest mean net benefit.

        Args:
            thresholds: One or several.

        >>> decision.evpi([0]).item()
        0.0
        """
        return decisions.evpi(self._decision, checked_thresholds(thresholds))

    def by_state(self) -> pd.DataFrame:
        """The mean life-years, QALYs and costs, by strategy and state. They add up to those of `summary`.

        An upfront cost stands as the first state's `cost_on_entry`.

        >>> decision.by_state().loc[("new", "alive"), "cost_on_entry"].item()
        60000.0
        """
        return decisions.by_state(self._decision)

    def occupancy(self) -> pd.DataFrame:
        """The cohort's chance of each state with its 95% interval, by strategy and cycle. It is not discounted.

        >>> decision.occupancy().query("cycle == 0 and state == 'alive'")["mean"].round(6).tolist()
        [1.0, 1.0]
        """
        return decisions.occupancy_table(self._decision, self._decision.cycles())

    def _grid(self, thresholds: FloatsLike | None) -> pd.Index:
        if thresholds is None:
            return decisions.threshold_grid(self._decision)
        if len(given := checked_thresholds(thresholds).unique()) < 2:
            raise ValueError("a curve needs several thresholds, such as np.linspace(0, 50_000, 101)")
        return given.sort_values()

    def plot_plane(
        self, reference: StrategyName | None = None, threshold: float | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the cost-effectiveness plane: the draws of each strategy's extra cost and QALYs.

        Args:
            reference: The name of the strategy at the origin. By default, the first.
            threshold: One to draw as a line. Under it, a strategy has more net benefit than the reference.
            ax: The matplotlib axes to draw on. By default, new ones.

        >>> ax = decision.plot_plane(threshold=30_000)
        """
        decision, slope = self._decision, None if threshold is None else checked_thresholds([threshold])[0]
        costs, qalys = (decisions.differences(decision, measure, reference) for measure in ("cost", "qalys"))
        name = decisions.reference_of(decision, reference)
        return report.plot_plane(costs, qalys, list(decision.accounts), name, slope, ax)

    def plot_acceptability(self, thresholds: FloatsLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the acceptability curves. A strategy's is thick where its mean net benefit is the highest.

        Args:
            thresholds: Those to draw. By default they run from 0 to at least 50,000, and past every ICER.
            ax: The matplotlib axes to draw on. By default, new ones.

        >>> ax = decision.plot_acceptability()
        """
        grid = self._grid(thresholds)
        return report.plot_acceptability(self.acceptability(grid), decisions.best_strategies(self._decision, grid), ax)

    def plot_evpi(self, thresholds: FloatsLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the expected value of perfect information against the threshold.

        Args:
            thresholds: As for `plot_acceptability`.
            ax: The matplotlib axes to draw on. By default, new ones.

        >>> ax = decision.plot_evpi()
        """
        return report.plot_evpi(self.evpi(self._grid(thresholds)), ax)

    def plot_occupancy(self) -> "Figure":
        """Plot the cohort's chance of each state under each strategy, with 95% bands from 400 of the draws.

        >>> figure = decision.plot_occupancy()
        """
        return report.plot_strategies(decisions.occupancy_table(self._decision, self._decision.curves()))

    def report(
        self, path: PathLike, thresholds: FloatsLike = USUAL_THRESHOLDS, reference: StrategyName | None = None
    ) -> None:
        """Write one HTML page with all the tables and plots, the curves, and every assumption.

        Args:
            path: The file to write.
            thresholds: Those of the tables. The plane shows the first.
            reference: The name of the strategy that the others are set against. By default, the first.

        >>> decision.report("decision.html", thresholds=[20_000, 30_000])
        """
        name = decisions.reference_of(self._decision, reference)
        report.write_decision(path, self._decision, checked_thresholds(thresholds).unique(), name)

    def to_excel(self, path: PathLike, thresholds: FloatsLike = USUAL_THRESHOLDS) -> None:
        """Write a workbook with the tables, the draws, each strategy's occupancy by cycle, and the assumptions.

        Args:
            path: The file to write, which must end in .xlsx.
            thresholds: Those of the net benefit.

        >>> decision.to_excel("decision.xlsx")
        """
        path = workbook_path(path)
        content = to_workbook(decisions.sheets(self._decision, checked_thresholds(thresholds).unique()))
        with replacing(path) as scratch:
            scratch.write_bytes(content)

    def _file(self) -> bytes:
        return netcdf_file(decisions.written_decision(self._decision))
