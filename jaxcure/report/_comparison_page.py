"""The report of several cure models and their average."""

from collections.abc import Iterator, Mapping
from html import escape
from itertools import chain

import pandas as pd

from .._machine import PathLike
from ..models.cure import YEARS_IN, Candidates, context_of
from ..results import NO_MAXIMUM, Presentation
from ._html import figure_html, list_html, pairs_html, table_html, verdict_html, write_page
from ._survival import plot_candidates

_CRITERIA = ["elpd_loo", "elpd_diff", "diff_se", "high_k", "dic", "aic", "bic"]


def _criteria(table: pd.DataFrame) -> str:
    shown = table[_CRITERIA].round(1).astype(str).replace("nan", "").assign(weight=table["weight"].map("{:.2f}".format))
    text = "Best first. Higher elpd is better, and lower DIC, AIC and BIC. The weights are those of the average."
    if (endless := ~table["has_maximum"] & table["aic"].notna()).any():
        shown.loc[endless, ["aic", "bic"]] += "*"
        text += f" With a star, the likelihood {NO_MAXIMUM}"
    return f"<p>{escape(text)}</p>{table_html(shown.rename_axis(None))}"


def _answers(models: Candidates, by: str | None, horizon: float, discount: float) -> Iterator[tuple[str, str]]:
    caption = "Each model's mean, and the average with its 95% band. The dotted line ends the follow-up."
    yield "Survival", figure_html(plot_candidates(models.survival(by, horizon)), caption)
    caption = "Each model's median, and the average with its 95% band."
    yield "Hazard", figure_html(plot_candidates(models.hazard(by)), caption)
    arms = f", with everyone put in each level of {by}" if by else ""
    how = escape(f"Means with 95% HPD intervals, over the sample{arms}.")
    yield "Cure fractions", f"<p>{how}</p>{table_html(models.by_arm(by, 'cure_fraction'))}"
    context = context_of(models.lead.problem)
    unit = context.time_unit or ("years" if context.background or discount else None)
    years, source = YEARS_IN[unit or "years"], "all causes" if models.all_cause else "the modelled event alone"
    for rate in dict.fromkeys([0.0, discount]):
        table = models.by_arm(by, "restricted_mean", horizon, unit=years, discount=rate, all_cause=models.all_cause)
        title = ("Life-years" if unit else "Restricted mean") + (f", discounted at {rate:.1%} a year" if rate else "")
        yield title, f"<p>Up to {horizon:g} {unit or ''}, from {source}. {how}</p>{table_html(table)}"


def write_comparison(
    path: PathLike,
    models: Candidates,
    shown: Mapping[str, Presentation],
    criteria: pd.DataFrame,
    by: str | None,
    horizon: float | None,
    discount: float,
) -> None:
    failed = [f"{name}: {own.record.problems[0]}" for name, own in shown.items() if own.record.problems]
    best = str(criteria["weight"].idxmax())
    title = f"{len(failed)} of the fits have NOT converged" if failed else f"All {len(shown)} fits have converged"
    facts = f"The model of most weight is {best}, with {criteria['weight'][best]:.0%}."
    verdict = verdict_html(not failed, title, facts, [*failed, *(f"{best}: {note}" for note in shown[best].notes)])
    sections = chain(
        [("Data", f"<p>{escape(shown[best].headline())}.</p>{list_html(shown[best].record.problem.readings)}")],
        [("Criteria", _criteria(criteria))],
        _answers(models, by, horizon or models.default_horizon, discount),
        [("Models", pairs_html({name: own.record.description for name, own in shown.items()}))],
        [("Versions", pairs_html(models.lead.versions))],
    )
    write_page(path, f"Cure models: {models.lead.description.formula}", verdict, sections)
