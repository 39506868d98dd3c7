"""The report: one HTML page that needs no other file."""

import base64
import io
from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot

from .._machine import PathLike, replacing, writable
from ..models._prior_text import describe
from ..models.cure._fit import CureFit
from . import _populations

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; }
body { max-width: 56rem; margin: auto; padding: 1rem; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ddd; }
p, li, code, h1 { overflow-wrap: anywhere; }
#verdict { padding: .1rem 1rem; border-left: .35rem solid #00794f; background: #edf7f2; }
#verdict.failed { border-color: #b3261e; background: #fcefee; }
#verdict h2 { margin: .7rem 0 0; border: 0; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #e4e4e4; text-align: right; white-space: nowrap; }
tbody th, .words td, .words th { text-align: left; font-weight: 500; }
.words td { white-space: normal; font-weight: 400; overflow-wrap: anywhere; }
figure { margin: 1.5rem 0; } img { max-width: 100%; height: auto; } figcaption { color: #555; font-size: .9rem; }
"""


def _table(frame: pd.DataFrame) -> str:
    return f'<div class="scroll">{frame.to_html(border=0, float_format="{:.3g}".format, na_rep="", escape=True)}</div>'


def _pairs(items: dict[str, Any]) -> str:
    rows = "".join(f"<tr><th>{escape(name)}</th><td>{escape(str(value))}</td></tr>" for name, value in items.items())
    return f'<div class="scroll"><table class="words">{rows}</table></div>'


def _list(items: Any) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>" if items else ""


def _figure(drawn: Any, caption: str) -> str:
    figure, image = drawn.figure, io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    pyplot.close(figure)
    source, text = base64.b64encode(image.getvalue()).decode(), escape(caption)
    picture = f'<img alt="{text}" width="{figure.get_figwidth() * 100:.0f}" src="data:image/png;base64,{source}">'
    return f"<figure>{picture}<figcaption>{text}</figcaption></figure>"


def _verdict(fit: Any) -> str:
    table = fit.summary()
    facts = (
        f"Largest R-hat {table['r_hat'].max():.3f}; smallest effective sample size "
        f"{table[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}."
    )
    title = "The fit has converged" if fit.converged else "The fit has NOT converged: do not rely on these results"
    notes = _list([*fit.problems, *fit.notes])
    return (
        '<section id="verdict" '
        f'class="{"" if fit.converged else "failed"}"><h2>{title}</h2><p>{facts}</p>{notes}</section>'
    )


def _data(fit: Any) -> str:
    rows = {}
    for name, column in fit.data.items():
        if column.dtype == "category" or column.nunique() <= 2:
            counts = column.value_counts(sort=False).sort_index()
            rows[name] = ", ".join(
                f"{level}: {count:,}" for level, count in counts[:8].items()
            ) + f", ... ({len(counts):,} levels)" * (len(counts) > 8)
        else:
            rows[name] = f"median {column.median():.4g}, from {column.min():.4g} to {column.max():.4g}"
    return f"<p>{escape(fit._headline())}.</p>{_list(fit._problem.readings)}{_pairs(rows)}"


def _cure_figures(fit: CureFit) -> Iterator[str]:
    discrete, likelihood = _populations.discrete_covariates(fit), fit.model._likelihood
    by, observed = (
        next(iter(discrete), None),
        "" if likelihood.background else " The steps are the data's own estimate.",
    )
    yield _figure(fit.plot_survival(by), f"Fitted survival, averaged within groups, with 95% HPD bands.{observed}")
    yield _figure(fit.plot_hazard(by), "Median hazard, with 95% HPD bands.")
    if "beta" in fit._problem.designs:
        for name in [name for name in fit.model._covariates if name not in discrete][:3]:
            yield _figure(
                fit.plot_cure_fraction(name, by), f"Cure fraction against {name}, averaged over the other covariates."
            )
    if not (likelihood.background or likelihood.interval):
        yield _figure(
            fit.plot_predictive(), "The Kaplan–Meier curve among those of data sets replicated from the posterior."
        )
    if not likelihood.background:
        yield _figure(fit.plot_residuals(), "Randomised quantile residuals follow the line if the model holds.")


def _regression_figures(fit: Any) -> Iterator[str]:
    yield _figure(fit.plot_residuals(), "Randomised quantile residuals follow the line if the model holds.")
    check = fit.predictive_check(np.std, name="Standard deviation of the response")
    yield _figure(check.plot(), "The response's spread, and that of data sets replicated from the posterior.")


def write_report(fit: Any, path: PathLike) -> None:
    """The verdict first; then the data, model, priors, tables, plots and versions."""
    path, cure, info = writable(path), isinstance(fit, CureFit), fit.info
    options = {name: value for name, value in fit.model._options.items() if value not in (None, "~ 1")}
    sections = {
        "Data": _data(fit),
        "Model": _pairs({"formula": fit.model.formula, **options}),
        "Priors": _pairs({name: describe(prior) for name, prior in fit.priors.items()}),
        "Parameters": "<p>With 95% HPD intervals.</p>" + _table(fit._printed_summary()),
    }
    sections["Parameters"] += _figure(fit.plot_forest(), "Posterior means and intervals.")
    if cure and "beta" in fit._problem.designs:
        caption, table = _populations.cure_table(fit)
        sections["Cure fraction"] = f"<p>{escape(caption)}.</p>{_table(table)}"
    sections["Fit to the data"] = "".join(_cure_figures(fit) if cure else _regression_figures(fit))
    if len(fit._printed_summary()) <= 30:
        sections["Chains"] = _figure(fit.plot_trace(), "Each chain's density and trace.")
    settings = {name: info[name] for name in ("sampler", "chains", "draws", "thin", "warmup", "seed", "precision")}
    sections["Seed and versions"] = _pairs(
        settings | {"versions": ", ".join(f"{k} {v}" for k, v in info["versions"].items())}
    )
    title = escape(f"{'Cure model' if cure else 'Regression'}: {fit.model.formula}")
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, '
        f'initial-scale=1"><title>{title}</title>'
    )
    body = "".join(f"<h2>{name}</h2>{content}" for name, content in sections.items())
    with replacing(path) as scratch:
        page = (
            "<!doctype html><html "
            f'lang="en"><head>{head}<style>{_STYLE}</style></head><body><h1>{title}</h1>{_verdict(fit)}{body}</body></html>'
        )
        scratch.write_text(page, "utf-8")
