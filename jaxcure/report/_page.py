"""The report of one fit."""

from collections.abc import Callable, Iterable, Iterator
from html import escape

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._arguments import listed
from .._machine import PathLike
from .._plain import Plain
from ..posterior import describe_prior
from ..results import Presentation, printed_summary, summary_of
from ._html import figure_html, list_html, pairs_html, table_html, verdict_html, write_page

_MOST_LEVELS, _MOST_TRACES = 8, 30


def _verdict(shown: Presentation) -> str:
    table, problems = summary_of(shown.record), shown.record.problems
    facts = (
        f"Largest R-hat {table['r_hat'].max():.3f}; smallest effective sample size "
        f"{table[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}."
    )
    title = "The fit has NOT converged: do not rely on these results" if problems else "The fit has converged"
    return verdict_html(not problems, title, facts, [*problems, *shown.notes])


def _data(shown: Presentation) -> str:
    rows = {}
    for name, column in shown.record.problem.table.frame.items():
        if column.dtype == "category" or column.nunique() <= 2:
            counts = column.value_counts(sort=False).sort_index()
            rows[name] = listed([f"{level}: {count:,}" for level, count in counts.items()], _MOST_LEVELS)
            if len(counts) > _MOST_LEVELS:
                rows[name] += f" ({len(counts):,} levels)"
        else:
            rows[name] = f"median {column.median():.4g}, from {column.min():.4g} to {column.max():.4g}"
    headline = escape(shown.headline())
    return f"<p>{headline}.</p>{list_html(shown.record.problem.readings)}{pairs_html(rows)}"


def write_report(
    path: PathLike,
    shown: Presentation,
    info: Plain,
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
        for exhibit in shown.exhibits():
            yield exhibit.title, f"<p>{escape(exhibit.caption)}.</p>{table_html(exhibit.table)}"
        if figures := "".join(figure_html(drawn, caption) for drawn, caption in checks):
            yield "Fit to the data", figures
        if len(summary) <= _MOST_TRACES:
            yield "Chains", figure_html(plot_trace(), "Each chain's density and trace.")
        settings = {name: info[name] for name in ("sampler", "chains", "draws", "thin", "warmup", "seed", "precision")}
        versions = ", ".join(f"{name} {version}" for name, version in record.versions.items())
        yield "Seed and versions", pairs_html(settings | {"versions": versions})

    write_page(path, f"{shown.title}: {record.description.formula}", _verdict(shown), sections())
