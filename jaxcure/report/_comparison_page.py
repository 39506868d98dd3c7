"""The report of several cure models and their average."""

import warnings
from collections.abc import Iterator
from html import escape
from typing import cast

import numpy as np
import pandas as pd

from .._machine import PathLike
from ..models.cure import YEARS_IN, context_of
from ..results import NO_MAXIMUM, Average, compare, presentation_of, record_of, thinned
from ._candidates import arms, by_arm, causes, default_horizon, leading_record, plot_candidate_hazards, plot_candidates
from ._html import figure_html, list_html, pairs_html, table_html, verdict_html, write_page

_CRITERIA = ["elpd_loo", "elpd_diff", "diff_se", "high_k", "dic", "aic", "bic"]


def _criteria(mixed: Average) -> str:
    with warnings.catch_warnings(action="ignore"):  # the page says the same
        table = compare(mixed.fits)
    shown = table[_CRITERIA].round(1).astype(str).replace("nan", "").assign(weight=mixed.weights.map("{:.2f}".format))
    text = "Best first. Higher elpd is better, and lower DIC, AIC and BIC. The weights are those of the average."
    if (endless := ~table["has_maximum"] & table["aic"].notna()).any():
        shown.loc[endless, ["aic", "bic"]] += "*"
        text += f" With a star, the likelihood {NO_MAXIMUM}"
    return f"<p>{escape(text)}</p>{table_html(shown.rename_axis(None))}"


def _sections(mixed: Average, by: str | None, horizon: float, discount: float) -> Iterator[tuple[str, str]]:
    lead, options = leading_record(mixed), causes(mixed)
    best = mixed.fits[str(mixed.weights.idxmax())]
    yield "Data", f"<p>{escape(presentation_of(best).headline())}.</p>{list_html(record_of(best).problem.readings)}"
    yield "Criteria", _criteria(mixed)
    caption = "Each model's mean, and the average with its 95% band. The dotted line ends the follow-up."
    yield "Survival", figure_html(plot_candidates(mixed, by, horizon), caption)
    yield (
        "Hazard",
        figure_html(plot_candidate_hazards(mixed, by), "Each model's median, and the average with its 95% band."),
    )
    how = "Means with 95% HPD intervals, over the sample" + (
        f", with everyone put in each level of {by}." if by else "."
    )
    yield "Cure fractions", f"<p>{escape(how)}</p>{table_html(by_arm(mixed, by, 'cure_fraction'))}"
    context = context_of(lead.problem)
    unit = context.time_unit or ("years" if context.background or discount else None)
    for rate in dict.fromkeys([0.0, discount]):
        table = by_arm(
            mixed, by, "restricted_mean", horizon, factor=YEARS_IN[unit or "years"], discount=rate, **options
        )
        title = ("Life-years" if unit else "Restricted mean") + (f", discounted at {rate:.1%} a year" if rate else "")
        source = "from all causes" if options["all_cause"] else "from the modelled event alone"
        yield title, f"<p>Up to {horizon:g} {unit or ''}, {source}. {escape(how)}</p>{table_html(table)}"
    yield "Models", pairs_html({name: fit.model for name, fit in mixed.fits.items()})
    yield "Versions", pairs_html(lead.versions)


def write_comparison(mixed: Average, path: PathLike, by: str | None, horizon: float | None, discount: float) -> None:
    """The verdict first; then criteria, plots and tables by arm."""
    failed = [f"{name}: {fit.problems[0]}" for name, fit in mixed.fits.items() if not fit.converged]
    best = str(mixed.weights.idxmax())
    title = f"{len(failed)} of the fits have NOT converged" if failed else f"All {len(mixed.fits)} fits have converged"
    facts = f"The model of most weight is {best}, with {mixed.weights[best]:.0%}."
    verdict = verdict_html(not failed, title, facts, [*failed, *(f"{best}: {note}" for note in mixed.fits[best].notes)])
    sections = _sections(mixed, by, horizon or default_horizon(mixed), discount)
    write_page(path, f"Cure models: {leading_record(mixed).description.formula}", verdict, sections)


def curve_draws(mixed: Average, by: str | None, times: np.ndarray, count: int) -> pd.DataFrame:
    """A row for each model, arm and draw, with a column of survival for each time. The arms share their draws."""
    parts = {}
    for name, source in {"Average": mixed, **{label: thinned(fit, count) for label, fit in mixed.fits.items()}}.items():
        for arm, sample in arms(mixed, by).items():
            draws = cast(Average, source).survival(sample, times, average=True, draws=True, **causes(mixed))
            parts[name, arm] = pd.DataFrame(
                draws.reshape(-1, len(times))[:count], columns=[f"{time:g}" for time in times]
            )
    return pd.concat(parts, names=["model", by or "arm", "draw"]).reset_index()
