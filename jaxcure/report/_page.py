"""The report of one fit."""

from collections.abc import Iterator
from html import escape

from .._arguments import listed
from .._machine import PathLike
from ..posterior import describe_prior
from ..results import Fit, presentation_of, printed_summary, record_of
from ._html import figure_html, list_html, pairs_html, table_html, verdict_html, write_page

_MOST_LEVELS, _MOST_TRACES = 8, 30


def _verdict(fit: Fit) -> str:
    table = fit.summary()
    facts = (
        f"Largest R-hat {table['r_hat'].max():.3f}; smallest effective sample size "
        f"{table[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}."
    )
    title = "The fit has converged" if fit.converged else "The fit has NOT converged: do not rely on these results"
    return verdict_html(fit.converged, title, facts, [*fit.problems, *fit.notes])


def _data(fit: Fit) -> str:
    rows = {}
    for name, column in fit.data.items():
        if column.dtype == "category" or column.nunique() <= 2:
            counts = column.value_counts(sort=False).sort_index()
            rows[name] = listed([f"{level}: {count:,}" for level, count in counts.items()], _MOST_LEVELS)
            if len(counts) > _MOST_LEVELS:
                rows[name] += f" ({len(counts):,} levels)"
        else:
            rows[name] = f"median {column.median():.4g}, from {column.min():.4g} to {column.max():.4g}"
    headline = escape(presentation_of(fit).headline())
    return f"<p>{headline}.</p>{list_html(record_of(fit).problem.readings)}{pairs_html(rows)}"


def _sections(fit: Fit) -> Iterator[tuple[str, str]]:
    record, presentation, info = record_of(fit), presentation_of(fit), fit.info
    summary = printed_summary(record)
    yield "Data", _data(fit)
    yield "Model", pairs_html({"formula": record.description.formula, **record.description.given_options})
    yield "Priors", pairs_html({name: describe_prior(prior) for name, prior in fit.priors.items()})
    forest = figure_html(fit.plot_forest(), "Posterior means and intervals.")
    yield "Parameters", f"<p>With 95% HPD intervals.</p>{table_html(summary)}{forest}"
    for exhibit in presentation.exhibits():
        yield exhibit.title, f"<p>{escape(exhibit.caption)}.</p>{table_html(exhibit.table)}"
    if figures := "".join(figure_html(drawn, caption) for drawn, caption in presentation.figures()):
        yield "Fit to the data", figures
    if len(summary) <= _MOST_TRACES:
        yield "Chains", figure_html(fit.plot_trace(), "Each chain's density and trace.")
    settings = {name: info[name] for name in ("sampler", "chains", "draws", "thin", "warmup", "seed", "precision")}
    versions = ", ".join(f"{name} {version}" for name, version in info["versions"].items())
    yield "Seed and versions", pairs_html(settings | {"versions": versions})


def write_report(fit: Fit, path: PathLike) -> None:
    """The verdict first; then the data, model, priors, tables, plots and versions."""
    title = f"{presentation_of(fit).title}: {record_of(fit).description.formula}"
    write_page(path, title, _verdict(fit), _sections(fit))
