"""The tables of a decision, from its draws of costs and QALYs.

A threshold k is what a QALY is worth, and a strategy's net benefit is k QALYs - cost.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from .._arguments import probability, suggest
from ..models import FloatsLike
from ..results import INTERVAL_COLUMNS, beside, intervals
from ._decision import MEASURES, Decision, StrategyName, Trace

USUAL_THRESHOLDS = (20_000, 30_000, 50_000, 100_000)
ON_FRONTIER = "on the frontier"
_TOTALS = ["cost", "qalys", "life_years"]
_DIGITS = 10  # to which two strategies must agree to tie. Programs that differ round otherwise in the last few.
_GRID_STEPS = 200


def checked_thresholds(thresholds: FloatsLike) -> pd.Index:
    """Whole numbers stay whole, as labels."""
    values = np.atleast_1d(np.asarray(thresholds))
    are_numbers = values.ndim == 1 and len(values) > 0 and values.dtype.kind in "iuf"
    if not are_numbers or not ((values >= 0) & (values < np.inf)).all():
        raise ValueError(
            f"thresholds must be finite numbers of at least 0, such as [20_000, 30_000], not {thresholds!r}"
        )
    return pd.Index(values, name="threshold")


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """For a reader. A column has even decimals, which give its largest number four digits."""

    def of_column(column: pd.Series) -> pd.Series:
        if column.dtype.kind != "f":
            return column
        decimals = max(3 - math.floor(math.log10(largest)), 0) if (largest := column.abs().max()) > 0 else 0
        return column.map(lambda value: "" if math.isnan(value) else f"{value:z,.{decimals}f}")

    return table.apply(of_column)


def draws_table(decision: Decision) -> pd.DataFrame:
    return pd.DataFrame({measure: decision.totals(measure).stack() for measure in _TOTALS}).reset_index()


def _rounded(values: pd.Series) -> pd.Series:
    return (values / (values.abs().max() or 1)).round(_DIGITS)


def _status(cost: pd.Series, qalys: pd.Series, name: StrategyName) -> str:
    """A strategy is dominated if another is no worse in both and better in one; extendedly, if a mix of two is."""
    extra, gain = cost - cost.loc[name], qalys - qalys.loc[name]
    if ((extra <= 0) & (gain >= 0) & ((extra < 0) | (gain > 0))).any():
        return "dominated"
    for worse, better in product(gain.index[gain < 0], gain.index[gain > 0]):
        share = gain.loc[worse] / (gain.loc[worse] - gain.loc[better])  # of the better, in the mix with equal QALYs
        if (1 - share) * extra.loc[worse] + share * extra.loc[better] < -(10.0 ** (2 - _DIGITS)):
            return "extendedly dominated"
    return ON_FRONTIER


def frontier(decision: Decision) -> pd.DataFrame:
    """The means from the cheapest on, each against the last before it that is on the frontier and does not tie."""
    table = pd.DataFrame({measure: decision.totals(measure).mean() for measure in _TOTALS})
    cost, qalys = _rounded(table["cost"]), _rounded(table["qalys"])
    table = table.iloc[np.lexsort([-qalys, cost])]
    statuses = [_status(cost, qalys, name) for name in table.index]
    steps, on_frontier = np.full((len(table), 2), np.nan), list[StrategyName]()
    for place, (name, status) in enumerate(zip(table.index, statuses, strict=True)):
        for other in reversed(on_frontier):
            differs = [cost.loc[name] != cost.loc[other], qalys.loc[name] != qalys.loc[other]]
            if any(differs):  # a difference that is only rounding is 0
                steps[place] = np.where(differs, (table.loc[name] - table.loc[other])[["cost", "qalys"]], 0)
                break
        if status == ON_FRONTIER:
            on_frontier.append(name)
    table[["incremental_cost", "incremental_qalys"]] = steps
    icer = table["incremental_cost"] / table["incremental_qalys"]
    return table.assign(icer=icer.where(np.equal(statuses, ON_FRONTIER)), status=statuses)


def reference_of(decision: Decision, reference: StrategyName | None) -> StrategyName:
    """The strategy of this name, and by default the first."""
    for name in decision.accounts:
        if reference is None or str(name) == str(reference):
            return name
    raise ValueError(f"reference names {reference!r}, which is not a strategy. {suggest(reference, decision.accounts)}")


def _less(draws: pd.DataFrame, name: StrategyName) -> pd.DataFrame:
    return draws.drop(columns=name).sub(draws[name], axis=0)


def differences(decision: Decision, measure: str, reference: StrategyName | None) -> pd.DataFrame:
    """Each other strategy's draws, less those of the reference."""
    return _less(decision.totals(measure), reference_of(decision, reference))


def _summarised(draws: pd.DataFrame, prob: float) -> pd.DataFrame:
    return pd.DataFrame(intervals(draws.to_numpy().T, probability("prob", prob)), draws.columns, INTERVAL_COLUMNS)


def increments(decision: Decision, reference: StrategyName | None, prob: float) -> pd.DataFrame:
    each = {measure: _summarised(differences(decision, measure, reference), prob) for measure in _TOTALS}
    table = pd.concat(each, names=["measure"]).swaplevel()
    return table.reindex(pd.MultiIndex.from_product([each["cost"].index, _TOTALS], names=table.index.names))


def _net_benefits(decision: Decision, thresholds: pd.Index) -> Iterator[pd.DataFrame]:
    cost, qalys = decision.totals("cost"), decision.totals("qalys")
    return (threshold * qalys - cost for threshold in thresholds)


def net_benefit(decision: Decision, thresholds: pd.Index, reference: StrategyName | None, prob: float) -> pd.DataFrame:
    each = list(_net_benefits(decision, thresholds))
    if reference is not None:
        each = [_less(net, reference_of(decision, reference)) for net in each]
    return pd.concat([_summarised(net, prob) for net in each], keys=thresholds)


def acceptability(decision: Decision, thresholds: pd.Index) -> pd.DataFrame:
    """The share of draws in which each strategy has the highest net benefit. Those that tie share the draw."""
    shares = []
    for net in (own.to_numpy() for own in _net_benefits(decision, thresholds)):
        is_best = net >= net.max(1, keepdims=True) - 10.0**-_DIGITS * np.abs(net).max()
        shares.append((is_best / is_best.sum(1, keepdims=True)).mean(0))
    return pd.DataFrame(shares, thresholds, decision.totals("cost").columns)


def best_strategies(decision: Decision, thresholds: pd.Index) -> pd.Series:
    """The one with the highest mean net benefit. It need not be the one that is most often best."""
    return pd.Series([net.mean().idxmax() for net in _net_benefits(decision, thresholds)], thresholds, name="best")


def evpi(decision: Decision, thresholds: pd.Index) -> pd.Series:
    """E[max over strategies of net benefit] - max over strategies of E[net benefit]."""
    each = (own.to_numpy() for own in _net_benefits(decision, thresholds))
    return pd.Series([(net.max(1) - net[:, net.mean(0).argmax()]).mean() for net in each], thresholds, name="evpi")


def threshold_grid(decision: Decision, least: float = 50_000) -> pd.Index:
    """From 0 to a round number that is at least `least`, and well past every ICER on the frontier."""
    wanted = np.nanmax([least, *(1.5 * frontier(decision)["icer"]), 1])
    power = 10 ** math.floor(math.log10(wanted))
    top = next(factor * power for factor in (1, 2, 3, 4, 5, 6, 8, 10) if factor * power >= wanted)
    return checked_thresholds(np.linspace(0, top, _GRID_STEPS + 1))


def by_state(decision: Decision) -> pd.DataFrame:
    tables = [
        pd.DataFrame({name: own.values[name].mean(0) for name in MEASURES}, pd.Index(own.states, name="state"))
        for own in decision.accounts.values()
    ]
    table = pd.concat(tables, keys=list(decision.accounts), names=["strategy"])
    return table.assign(cost=table["cost_in_state"] + table["cost_on_entry"])


def occupancy_table(decision: Decision, trace: Trace) -> pd.DataFrame:
    """A row for each strategy, time and state, with the `INTERVAL_COLUMNS`."""
    tables = []
    for name, chances in trace.chances.items():
        time, state = np.indices(chances.shape[:2]).reshape(2, -1)
        when = {"cycle": time, "time": trace.times[time], "years": trace.years[time]}
        whose = pd.DataFrame({"strategy": name, **when, "state": pd.Index(decision.accounts[name].states)[state]})
        tables.append(beside(whose, dict(zip(INTERVAL_COLUMNS, chances.reshape(len(time), -1).T, strict=True))))
    return pd.concat(tables, ignore_index=True)
