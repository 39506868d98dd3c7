"""Several fits of the same data: their ranks, and their average."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arguments import listed, one_of, suggest
from .._machine import PathLike
from .._warnings import ConvergenceWarning, DataWarning, warn
from ..models.cure import BACKGROUND, background_log_survival
from ..posterior import Problem
from ..predict import PREDICTIONS, By, Waning
from ..predict.charts import Candidates, outside_caption
from ..predict.checks import CONFLICT, some_cure_fractions, tail_scores, tail_start
from ..results import (
    NO_MAXIMUM,
    Adjustments,
    Prediction,
    WeightedFits,
    Written,
    cautious_weights,
    mixed_prediction,
    netcdf_file,
    stacking_weights,
    written_average,
)
from ._cure import CureFit
from ._curve import Adjustable, AdjustedCurve, Origin
from ._fit import Fit, presentation_of, record_of
from ._lazy import report
from ._saved import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UNRELIABLE_K = 0.7
_STACKING, _CAUTIOUS, _GIVEN = "stacking", "cautious", "given"
_HOW = {
    _STACKING: "by stacking, with the weights",
    _CAUTIOUS: "of all that the data cannot rule out, with the cautious weights",
    _GIVEN: "with the given weights",
}
_SUM_TOLERANCE = 1e-6
_OF_SURVIVAL = "Each model's mean, and the average with its 95% band. The dotted line ends the follow-up."
_OF_HAZARD = "Each model's median, and the average with its 95% band."


def _have_same_data(first: Problem, second: Problem) -> bool:
    one, other = ({k: a for k, a in p.observed.items() if k not in BACKGROUND} for p in (first, second))
    if first.response and second.response and set(one) == set(other):
        return all(np.array_equal(values, other[name], equal_nan=True) for name, values in one.items())
    if first.designs and second.designs:
        return False
    # A user's own model need not say which column is its response. Then those that both use must agree.
    ours, theirs = ({**p.observed, **p.table.frame.select_dtypes(["number", "bool"])} for p in (first, second))
    agree = [np.array_equal(ours[name], theirs[name], equal_nan=True) for name in ours if name in theirs]
    return first.count == second.count and bool(agree) and all(agree)


def _background_terms(fits: Mapping[str, Fit]) -> dict[str, np.ndarray | float]:
    """For each fit, what its rows' log-likelihoods lack to be comparable with the others'.

    With a background hazard they leave out the background's own survival, which matters only if that differs.
    """
    problems = {name: record_of(fit).problem for name, fit in fits.items()}
    first, *others = (problem.observed.get("hazard", 0) for problem in problems.values())
    if all(np.array_equal(first, other) for other in others) or not all(p.designs for p in problems.values()):
        return dict.fromkeys(fits, 0.0)
    found: dict[str, np.ndarray | float] = {}
    for name, problem in problems.items():
        if (log_survival := background_log_survival(problem)) is None:
            raise ValueError(
                f"{name!r} has a background_hazard that another fit lacks, so their likelihoods do not compare. Give "
                "all the same one, or use a life table, which also gives the survival from other causes."
            )
        found[name] = (problem.rows["weight"] * log_survival)[problem.rows["weight"] > 0]
    return found


def _require_same_episodes(fits: Mapping[str, Fit]) -> None:
    """Refuse fits with different episodes, which would read one table of new rows as different paths."""

    def layout(fit: Fit) -> object:
        episodes = record_of(fit).problem.table.episodes
        return episodes and (episodes.id, episodes.indices.tolist(), episodes.since.tolist())

    (first, reference), *others = ((name, layout(fit)) for name, fit in fits.items())
    for name in (name for name, own in others if own != reference):
        raise ValueError(f"{name!r} and {first!r} have different episodes. For an average, fit one table with one id.")


def require_same_data(fits: Mapping[str, Fit]) -> None:
    if not isinstance(fits, Mapping) or len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ValueError("fits must be a dict of two or more fits, such as {'mixture': a, 'promotion': b}")
    (first, reference), *others = ((name, record_of(fit).problem) for name, fit in fits.items())
    for name, problem in others:
        if not _have_same_data(reference, problem):
            raise ValueError(
                f"{name!r} and {first!r} were fitted to different data. They need the same rows in the same order, "
                "with the same response, units and weights."
            )


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same data by their leave-one-out predictions (Vehtari, Gelman and Gabry 2017).

    Args:
        fits: A dict from names to two or more fits.

    Returns:
        A frame with a row for each fit, the best first. `elpd_diff` is the gap to the best, and `diff_se` its standard
        error. `high_k` counts the rows whose Pareto k exceeds 0.7, where the estimate is not reliable. Lower `waic`,
        `dic`, `aic` and `bic` are better, and a higher `lpml`. `has_maximum` is false if the likelihood's maximum is at
        infinity or on an edge, or with group effects is not sought.

    >>> plain = jc.GLM("numbids ~ 1", "poisson").fit(bids, progress=False)
    >>> list(jc.compare({"plain": plain, "white knight": fit}).index)
    ['white knight', 'plain']
    """
    require_same_data(fits)
    if unconverged := [name for name, fit in fits.items() if not fit.converged]:
        warn(f"These fits have not converged, so their ranks may be wrong: {unconverged}.", ConvergenceWarning)
    scores = {name: presentation_of(fit).scores for name, fit in fits.items()}
    background_terms = _background_terms(fits)
    if any(map(np.any, background_terms.values())):
        warn(
            "The fits do not share one life table. So these criteria, unlike a fit's own, also count the chance of "
            "surviving other causes.",
            DataWarning,
        )
    elpds = {name: scores[name].elpd + background_terms[name] for name in fits}
    order = sorted(fits, key=lambda name: -elpds[name].sum())
    rows = []
    for rank, name in enumerate(order, 1):
        fit, elpd, waic = fits[name], elpds[name], fits[name].waic()
        gap = elpd - elpds[order[0]]
        shift = np.sum(background_terms[name])
        dic = fit.dic()
        best = presentation_of(fit).maximum
        within_sample = waic["p_waic"] - waic["waic"] / 2 + shift
        rows.append(
            {
                "rank": rank,
                "elpd_loo": elpd.sum(),
                "se": np.sqrt(len(elpd)) * elpd.std(),
                "elpd_diff": gap.sum(),
                "diff_se": np.sqrt(len(gap)) * gap.std(),
                "p_loo": within_sample - elpd.sum(),
                "high_k": int((scores[name].pareto_k > UNRELIABLE_K).sum()),
                "waic": waic["waic"] - 2 * shift,
                "dic": dic["dic"] - 2 * shift,
                "p_d": dic["p_d"],
                "lpml": fit.lpml() + shift,
                "aic": best.aic - 2 * shift if best else np.nan,
                "bic": best.bic - 2 * shift if best else np.nan,
                "has_maximum": bool(best and best.attained),
                "converged": fit.converged,
            }
        )
    if endless := [name for name in order if (best := presentation_of(fits[name]).maximum) and not best.attained]:
        warn(f"For {listed(endless, 6)}, the likelihood {NO_MAXIMUM}", DataWarning)
    return pd.DataFrame(rows, pd.Index(order, name="model"))


class Average(Adjustable, Saved):
    """Several `fits` with their `weights`, as `jaxcure.average` makes them.

    It has the fits' predictions, such as `survival`, with the same arguments. Each fit gives its share of the draws, so
    an interval holds the doubt about the model too. The draws are in the same order in every prediction, so those of
    several predictions may be combined.
    """

    def __init__(self, fits: Mapping[str, Fit], weights: np.ndarray, method: str) -> None:
        self._method = method
        self.fits, self.weights = dict(fits), pd.Series(weights, pd.Index(list(fits), name="model"), name="weight")
        self._weighted_fits = WeightedFits({name: record_of(fit) for name, fit in fits.items()}, weights)
        first, *others = (presentation_of(fit).predictions for fit in fits.values())
        self._predictions = {name: own for name, own in first.items() if all(name in other for other in others)}

    def __getattr__(self, name: str) -> Callable[..., Prediction]:
        if name not in vars(self).get("_predictions", ()):
            raise AttributeError(f"an average of these fits has no {name!r}")
        return (
            partial(self._predicted, name)
            if name in PREDICTIONS
            else partial(mixed_prediction, self._weighted_fits.mixture, self._predictions[name])
        )

    def _curve(self) -> AdjustedCurve:
        if not all(isinstance(fit, CureFit) for fit in self.fits.values()):
            raise ValueError("only an average of cure models has a survival curve")
        origin = Origin(self, f"an average of {listed(list(self.fits), 6)}", self._weighted_fits.mixture, self._written)
        return AdjustedCurve(origin, Adjustments())

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._predictions]

    def __repr__(self) -> str:
        return f"An average {_HOW[self._method]}\n{self.weights.round(3).to_string(header=False)}"

    def plot_survival(
        self, by: By | None = None, *, horizon: float | None = None, waning: Waning | None = None
    ) -> "Figure":
        """Plot every cure model and the average over Kaplan-Meier, and on to the horizon.

        Args:
            by: A column's name, or a value for each fitted row. Each of its subgroups is drawn apart.
            horizon: The last time to show.
            waning: A `jaxcure.Waning`, by which an effect fades between two times.
        """
        return report.plot_candidates(Candidates(self._weighted_fits, waning).survival(by, horizon))

    def plot_hazard(self, by: By | None = None) -> "Figure":
        """Plot every cure model's hazard and the average over a smoothed estimate.

        Args:
            by: A column's name, or a value for each fitted row. Each of its subgroups is drawn apart.
        """
        return report.plot_candidates(Candidates(self._weighted_fits).hazard(by))

    def report(
        self,
        path: PathLike,
        by: str | None = None,
        *,
        horizon: float | None = None,
        discount: float = 0.0,
        time_unit: str | None = None,
        control: object = None,
        waning: Waning | None = None,
    ) -> None:
        """Write one HTML page, with the criteria, both plots, and cure fractions and life-years by arm.

        Args:
            path: The file to write.
            by: The covariate that gives the arms.
            horizon: The time up to which life-years are counted.
            discount: A yearly rate, such as 0.035.
            time_unit: "years", "months", "weeks" or "days", if the fit does not know the unit of its times.
            control: The arm over which gains are taken. By default, the formula's reference level.
            waning: A `jaxcure.Waning`, by which an effect fades between two times.
        """
        models = Candidates(self._weighted_fits, waning)
        answers = models.answers(by, control, horizon, discount, time_unit)
        with warnings.catch_warnings(action="ignore"):  # the page says the same
            table = compare(self.fits).assign(weight=self.weights)
        shown = {name: presentation_of(fit) for name, fit in self.fits.items()}
        waned = f" In every model, {waning}." if waning else ""
        charts = {
            "Survival": (models.survival(by, horizon), f"{_OF_SURVIVAL}{waned}"),
            "Hazard": (models.hazard(by), f"{_OF_HAZARD}{waned}"),
        }
        if outside := models.outside():
            charts["Survival beside the outside counts"] = outside[1], outside_caption(outside[1])
            answers.insert(0, outside[0])
        report.write_comparison(path, shown, table, charts, answers, self._method, CONFLICT)

    def _written(self) -> Written:
        shown = {name: presentation_of(fit) for name, fit in self.fits.items()}
        return written_average(shown, self.weights.tolist(), self._method)

    def _file(self) -> bytes:
        return netcdf_file(self._written())


def weighted_fits_of(mixed: Average) -> WeightedFits:
    return mixed._weighted_fits


def checked_weights(weights: Mapping[str, float] | Sequence[float], names: Sequence[str]) -> np.ndarray:
    """The weights in the order of the fits' names."""
    if isinstance(weights, Mapping | pd.Series):
        for name in set(weights.keys()) - set(names):
            raise ValueError(f"weights names {name!r}, which is not one of the fits. {suggest(name, names)}")
        if lacking := [name for name in names if name not in weights]:
            raise ValueError(f"weights lacks {listed(lacking, 6)}. Give 0 to a fit that is to have no part.")
        weights = [weights[name] for name in names]
    try:
        values = np.asarray(weights, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != (len(names),) or not (values >= 0).all():
        raise ValueError(f"weights must be a number of at least 0 for each of {listed(names, 6)}, not {weights!r}")
    if not abs(values.sum() - 1) <= _SUM_TOLERANCE:
        raise ValueError(f"weights must sum to 1, but sum to {values.sum():.7g}")
    return values


def _cautious_weights(fits: Mapping[str, Fit]) -> np.ndarray:
    """Cure models are scored on the rows that reach the tail, and share votes by their cure fractions."""
    records = [record_of(fit).one_data_set for fit in fits.values()]
    if not all(isinstance(fit, CureFit) for fit in fits.values()):  # they have no tail, and are judged by all rows
        return cautious_weights(np.stack([presentation_of(fit).scores.elpd for fit in fits.values()], 1))
    if any(map(np.any, _background_terms(fits).values())):
        raise ValueError(
            "the cautious average compares tails of relative survival, so the fits need one life table. Or give "
            "weights, or method='stacking'."
        )
    start = min(map(tail_start, records))
    scores = np.stack([tail_scores(record, start) for record in records], 1)
    return cautious_weights(scores, np.stack(list(map(some_cure_fractions, records)), 1))


def average(
    fits: Mapping[str, Fit], *, weights: Mapping[str, float] | Sequence[float] | None = None, method: str | None = None
) -> Average:
    """Average several fits of the same data, so that intervals hold the doubt about the model.

    Args:
        fits: A dict from names to two or more fits, such as `fit_grid` returns.
        weights: Your own weights, which sum to 1: a dict by name, or a list in the fits' order.
        method: In their place, how to find them. "cautious", the default, keeps every tail that the late data cannot
            rule out, as cure fractions and extrapolation need. "stacking" predicts best within follow-up.

    Returns:
        An average with `weights`, the fits' predictions, plots, `report` and `save`. It makes curves as a cure fit
        does.

    >>> other = jc.CureModel("Surv(years, event) ~ ulcer", "poisson", "weibull").fit(melanoma, progress=False)
    >>> mixed = jc.average({"mixture": cure_fit, "promotion": other})
    >>> mixed.cure_fraction({"ulcer": [0, 1]})["median"].round(1).tolist()
    [0.8, 0.4]
    """
    if method is not None and weights is not None:
        raise ValueError(f"give either weights or method={method!r}, not both")
    method = _CAUTIOUS if method is None else one_of("method", method, [_CAUTIOUS, _STACKING])
    require_same_data(fits)
    _require_same_episodes(fits)
    relative = [name for name, fit in fits.items() if "hazard" in record_of(fit).problem.observed]
    if relative and len(relative) < len(fits) and all(record_of(fit).problem.designs for fit in fits.values()):
        raise ValueError(
            f"only {listed(relative, 6)} has a life table or a background hazard. Its survival and cure fraction are "
            "relative, and the others' are not, so they have no average. Give the table to all the models, or to none."
        )
    if unconverged := [name for name, fit in fits.items() if not fit.converged]:
        warn(f"These fits have not converged, so the average may be wrong: {unconverged}.", ConvergenceWarning)
    if weights is not None:
        return Average(fits, checked_weights(weights, list(fits)), _GIVEN)
    if method == _CAUTIOUS:
        return Average(fits, _cautious_weights(fits), _CAUTIOUS)
    scores = {name: presentation_of(fit).scores for name, fit in fits.items()}
    background_terms = _background_terms(fits)
    if shaky := [name for name, score in scores.items() if (score.pareto_k > UNRELIABLE_K).any()]:
        warn(f"For {listed(shaky, 6)}, LOO is unreliable in some rows, and so the weights may be.", DataWarning)
    elpd = np.stack([scores[name].elpd + background_terms[name] for name in fits], 1)
    return Average(fits, stacking_weights(elpd), _STACKING)
