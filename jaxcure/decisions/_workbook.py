"""The sheets of a decision's workbook."""

import pandas as pd

from . import _tables as tables
from ._decision import Decision


def _occupancy(decision: Decision) -> pd.DataFrame:
    """The mean chances, with a row for each strategy and cycle, and a column for each state."""
    trace, each = decision.cycles(), []
    for name, chances in trace.chances.items():
        when = pd.DataFrame({"strategy": name, "cycle": range(len(chances)), "time": trace.times, "years": trace.years})
        columns = [f"{state}_" if state in when else str(state) for state in decision.accounts[name].states]
        each.append(when.join(pd.DataFrame(chances[..., 0], columns=columns)))
    return pd.concat(each)


def _assumptions(decision: Decision) -> pd.DataFrame:
    rows: list[tuple] = [("Not converged", None, text) for text in decision.problems]
    rows += [(title, *pair) for title, section in decision.assumptions.items() for pair in section.items()]
    return pd.DataFrame(
        [*rows, *(("Notes", None, text) for text in decision.notes)], columns=["section", "item", "value"]
    )


def sheets(decision: Decision, thresholds: pd.Index) -> dict[str, pd.DataFrame]:
    """By their names, which are never a user's text."""
    grid = tables.threshold_grid(decision, thresholds.max()).union(thresholds)
    results = tables.frontier(decision).reset_index()
    return {
        "Results": results.assign(caution="A fit has NOT converged: see Assumptions") if decision.problems else results,
        "Increments": tables.increments(decision, None, 0.95)
        .reset_index()
        .assign(over=tables.reference_of(decision, None)),
        "By state": tables.by_state(decision).reset_index(),
        "Net benefit": tables.net_benefit(decision, thresholds, None, 0.95).reset_index(),
        "Acceptability": tables.acceptability(decision, grid).reset_index(allow_duplicates=True),
        "EVPI": tables.evpi(decision, grid)
        .to_frame()
        .assign(best=tables.best_strategies(decision, grid))
        .reset_index(),
        "Draws": tables.draws_table(decision),
        "Occupancy": _occupancy(decision),
        "Amounts": decision.amounts,
        **({"Changing amounts": decision.changes} if len(decision.changes) else {}),
        "Assumptions": _assumptions(decision),
    }
