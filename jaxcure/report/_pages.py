"""The reports of one fit, and of several cure models with their average."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from html import escape

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._arguments import listed
from .._machine import PathLike
from .._numbers import readable
from .._plain import Plain
from ..posterior import describe_prior
from ..results import NO_MAXIMUM, Chart, Presentation, TitledTable, printed_summary, summary_of
from ._html import figure_html, list_html, pairs_html, table_html, verdict_html, write_page
from ._survival import plot_candidates

_MOST_LEVELS, _MOST_TRACES = 8, 30
_CRITERIA = ["elpd_loo", "elpd_diff", "diff_se", "high_k", "dic", "aic", "bic"]
_WEIGHTS = {
    "stacking": "come from stacking",
    "cautious": "are cautious: they keep every tail that the late data cannot rule out",
    "given": "were given",
}


def _verdict(shown: Presentation) -> str:
    table, problems = summary_of(shown.record), shown.record.problems
    statistic = "nested R-hat" if shown.record.run.is_nested else "R-hat"
    facts = (
        f"Largest {statistic} {table['r_hat'].max():.3f}; smallest effective sample size "
        f"{table[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}."
    )
    title = "The fit has NOT converged: do not rely on these results" if problems else "The fit has converged"
    return verdict_html(not problems, title, facts, [*problems, *shown.notes])


def _data(shown: Presentation) -> str:
    rows = {}
    frame = shown.record.problem.table.as_given()
    for name, column in frame.drop(columns=shown.record.description.options.get("id") or []).items():
        if column.dtype == "category" or column.nunique() <= 2:
            counts = column.value_counts(sort=False).sort_index()
            rows[name] = listed([f"{level}: {count:,}" for level, count in counts.items()], _MOST_LEVELS)
            if len(counts) > _MOST_LEVELS:
                rows[name] += f" ({len(counts):,} levels)"
        else:
            median, low, high = (readable(value, 4) for value in (column.median(), column.min(), column.max()))
            rows[name] = f"median {median}, from {low} to {high}"
    headline = escape(shown.headline())
    return f"<p>{headline}.</p>{list_html(shown.record.problem.readings)}{pairs_html(rows)}"


def _section(exhibit: TitledTable) -> tuple[str, str]:
    return exhibit.title, f"<p>{escape(exhibit.caption)}.</p>{table_html(exhibit.table)}"


def write_report(
    path: PathLike,
    shown: Presentation,
    info: Plain,
    tables: Iterable[TitledTable],
    checks: Iterable[tuple[Axes, str]],
    plot_forest: Callable[[], Axes],
    plot_trace: Callable[[], Figure],
) -> None:
    record, summary = shown.record, printed_summary(shown.record)

    def sections() -> Iterator[tuple[str, str]]:
        yield "Data", _data(shown)
        yield "Model", pairs_html({"formula": record.description.formula, **record.description.given_options})
        yield "Priors", pairs_html({name: describe_prior(prior) for name, prior in record.priors.items()})
        forest = figure_html(plot_forest(), "Posterior means and intervals.")
        yield "Parameters", f"<p>With 95% HPD intervals.</p>{table_html(summary)}{forest}"
        yield from map(_section, [*shown.titled_tables(), *shown.check_tables(), *tables])
        if figures := "".join(figure_html(drawn, caption) for drawn, caption in checks):
            yield "Fit to the data", figures
        if len(summary) <= _MOST_TRACES:
            yield "Chains", figure_html(plot_trace(), "Each chain's density and trace.")
        settings = {name: info[name] for name in ("sampler", "chains", "draws", "thin", "warmup", "seed", "precision")}
        versions = ", ".join(f"{name} {version}" for name, version in record.versions.items())
        yield "Seed and versions", pairs_html(settings | {"versions": versions})

    write_page(path, f"{shown.title}: {record.description.formula}", _verdict(shown), sections())


def _criteria(table: pd.DataFrame, method: str) -> str:
    shown = table[_CRITERIA].round(1).astype(str).replace("nan", "").assign(weight=table["weight"].map("{:.2f}".format))
    text = "Best first. Higher elpd is better, and lower DIC, AIC and BIC. "
    text += f"The average's weights {_WEIGHTS[method]}."
    if (endless := ~table["has_maximum"] & table["aic"].notna()).any():
        shown.loc[endless, ["aic", "bic"]] += "*"
        text += f" With a star, the likelihood {NO_MAXIMUM}"
    return f"<p>{escape(text)}</p>{table_html(shown.rename_axis(None))}"


def write_comparison(
    path: PathLike,
    shown: Mapping[str, Presentation],
    criteria: pd.DataFrame,
    charts: Mapping[str, tuple[Chart, str]],
    answers: Iterable[TitledTable],
    method: str,
    grave: str,
) -> None:
    """`charts` has each with its caption, by its section's title. Any model's note that begins `grave` is shown."""
    failed = [f"{name}: {own.record.problems[0]}" for name, own in shown.items() if own.record.problems]
    best = str(criteria["weight"].idxmax())
    title = f"{len(failed)} of the fits have NOT converged" if failed else f"All {len(shown)} fits have converged"
    facts = f"The model of most weight is {best}, with {criteria['weight'][best]:.0%}."
    notes = [f"{best}: {note}" for note in shown[best].notes]
    if method == "cautious":  # no one fit leads
        facts = f"The average keeps {(criteria['weight'] > 0).sum()} of them, whose tails the data cannot rule out."
        notes = [note for note in shown[best].notes if all(note in own.notes for own in shown.values())]
    notes += [f"{name}: {note}" for name, own in shown.items() for note in own.notes if note.startswith(grave)]
    verdict = verdict_html(not failed, title, facts, [*failed, *dict.fromkeys(notes)])
    record = shown[best].record
    sections = [
        ("Data", f"<p>{escape(shown[best].headline())}.</p>{list_html(record.problem.readings)}"),
        ("Criteria", _criteria(criteria, method)),
        *((title, figure_html(plot_candidates(chart), caption)) for title, (chart, caption) in charts.items()),
        *map(_section, answers),
        ("Models", pairs_html({name: own.record.description for name, own in shown.items()})),
        ("Versions", pairs_html(record.versions)),
    ]
    write_page(path, f"Cure models: {record.description.formula}", verdict, sections)
