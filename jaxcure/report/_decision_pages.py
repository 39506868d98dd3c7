"""The report of a decision."""

from collections.abc import Iterator
from html import escape

import pandas as pd

from .. import decisions
from .._arguments import listed
from .._machine import PathLike
from .._numbers import readable
from ..decisions import Decision
from ._decisions import plot_acceptability, plot_changes, plot_evpi, plot_plane, plot_strategies
from ._html import figure_html, list_html, pairs_html, table_html, verdict_html, write_page

_HEADINGS = {
    "cost": "Cost",
    "qalys": "QALYs",
    "life_years": "Life-years",
    "incremental_cost": "Extra cost",
    "incremental_qalys": "Extra QALYs",
    "icer": "ICER",
    "status": "Status",
    "cost_in_state": "Cost of time there",
    "cost_on_entry": "Cost on entry",
}


def _headed(table: pd.DataFrame) -> pd.DataFrame:
    return decisions.as_text(table).rename(columns=_HEADINGS).rename_axis([None] * table.index.nlevels)


def _with_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """Each row's mean and interval as one text, with the second level of the index as columns."""
    texts = table[["mean", "hpd_low", "hpd_high"]].map(readable, keep_zeros=True)
    cells = texts["mean"] + " (" + texts["hpd_low"] + " to " + texts["hpd_high"] + ")"
    return pd.DataFrame({name: cells.xs(name, level=1) for name in table.index.unique(1)})


def _by_threshold(table: pd.DataFrame) -> str:
    """With a column for each threshold."""
    return table_html(table.rename(columns=lambda threshold: readable(threshold, 6)).rename_axis(index=None))


def _verdict(decision: Decision, thresholds: pd.Index) -> str:
    best, shares = decisions.best_strategies(decision, thresholds), decisions.acceptability(decision, thresholds)
    choices = [
        f"At {readable(threshold, 6)} for a QALY, {name} has the highest mean net benefit. It is best in "
        f"{shares[name].loc[threshold]:.1%} of the draws."
        for threshold, name in best.items()
    ]
    title = "Some fits have NOT converged: do not rely on these results" if decision.problems else "Which is best"
    notes = ["Read the notes below before you rely on this."] if decision.notes else []
    return verdict_html(not decision.problems, title, f"{decision.headline}.", [*decision.problems, *choices, *notes])


def _amounts(decision: Decision) -> str:
    table, found = decision.amounts, []
    for name, own in table.groupby("strategy", sort=False):
        words = {}
        for row in own.itertuples():
            spread = f": mean {readable(row.mean)}, 95% from {readable(row.low)} to {readable(row.high)}"
            label = row.amount if row.amount == "upfront cost" else f"{row.amount} of {row.state}"
            words[label] = row.given_as + (spread if row.low < row.high else "")
        found.append(f"<h3>{escape(str(name))}</h3>{pairs_html(words)}")
    if len(decision.changes):
        drawn = plot_changes(decision.changes, list(decision.accounts))
        found.append(figure_html(drawn, "The amounts that change with time, as they were used."))
    return "<p>What is not listed is 0. An unknown has one value in each draw, wherever it stands.</p>" + "".join(found)


def _sections(decision: Decision, thresholds: pd.Index, reference: decisions.StrategyName) -> Iterator[tuple[str, str]]:
    text = "Means for one patient. Increments are over the next cheaper strategy on the frontier."
    yield "Costs and QALYs", f"<p>{text}</p>{table_html(_headed(decisions.frontier(decision)))}"

    gains = _with_intervals(decisions.increments(decision, reference, 0.95))
    costs, qalys = (decisions.differences(decision, measure, reference) for measure in ("cost", "qalys"))
    plane = plot_plane(costs, qalys, list(decision.accounts), reference, thresholds[0], None)
    drawn = figure_html(plane, "The cost-effectiveness plane. Each dot is a draw, and a circle is the mean.")
    table = table_html(_headed(gains))
    yield f"Against {reference}", f"<p>Differences, with 95% HPD intervals.</p>{table}{drawn}"

    net = _with_intervals(decisions.net_benefit(decision, thresholds, reference, 0.95))
    text = escape(f"The threshold times the QALYs, less the cost, over that of {reference}. With 95% HPD intervals.")
    net = net.rename(index=lambda threshold: readable(threshold, 6)).rename_axis(index=None, columns="Threshold")
    yield "Net benefit", f"<p>{text}</p>{table_html(net)}"

    grid = decisions.threshold_grid(decision, thresholds.max())
    curves = plot_acceptability(
        decisions.acceptability(decision, grid), decisions.best_strategies(decision, grid), None
    )
    shares = _by_threshold(decisions.acceptability(decision, thresholds).T.map("{:.1%}".format))
    yield "Acceptability", shares + figure_html(curves, "The share of draws in which each strategy is best.")

    values = _by_threshold(decisions.evpi(decision, thresholds).round(2).to_frame("EVPI").T)
    drawn = figure_html(
        plot_evpi(decisions.evpi(decision, grid), None), "The most that further research could be worth."
    )
    yield "The expected value of perfect information", values + drawn

    drawn = figure_html(
        plot_strategies(decisions.occupancy_table(decision, decision.curves())),
        "The cohort's chance of each state, with 95% bands.",
    )
    text = "An upfront cost stands as that of entering the first state."
    yield "States", f"{drawn}{table_html(_headed(decisions.by_state(decision)))}<p>{text}</p>"

    if decision.notes:
        yield "Notes", list_html(decision.notes)
    yield "Costs and utilities", _amounts(decision)
    each = (f"<h3>{escape(title)}</h3>{pairs_html(section)}" for title, section in decision.assumptions.items())
    yield "Assumptions", "".join(each)


def write_decision(path: PathLike, decision: Decision, thresholds: pd.Index, reference: decisions.StrategyName) -> None:
    title = f"Cost-effectiveness: {listed(list(decision.accounts), 6)}"
    write_page(path, title, _verdict(decision, thresholds), _sections(decision, thresholds, reference))
