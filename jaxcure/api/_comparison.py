"""Several fits of the same data: their ranks, and their average."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arguments import listed
from .._machine import PathLike
from .._plain import Plain
from .._warnings import ConvergenceWarning, DataWarning, warn
from ..models.cure import Candidates
from ..posterior import Problem
from ..results import NO_MAXIMUM, Prediction, Stack, stacking_weights
from ._fit import Fit, presentation_of, record_of
from ._lazy import report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UNRELIABLE_K = 0.7


def _have_same_data(first: Problem, second: Problem) -> bool:
    if first.response and second.response and set(first.observed) == set(second.observed):
        return all(np.array_equal(values, second.observed[name]) for name, values in first.observed.items())
    if first.designs and second.designs:
        return False
    # A user's own model need not say which column is its response. Then those that both use must agree.
    ours, theirs = ({**p.observed, **p.table.frame.select_dtypes(["number", "bool"])} for p in (first, second))
    agree = [np.array_equal(ours[name], theirs[name]) for name in ours if name in theirs]
    return first.count == second.count and bool(agree) and all(agree)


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
    """One row for each named fit, the best first by leave-one-out expected log predictive density.

    `elpd_diff` is the gap to the best and `diff_se` its standard error. `high_k` counts the rows whose Pareto k
    exceeds 0.7, where the estimate is not reliable. Lower `waic`, `dic`, `aic` and `bic` are better, and higher `lpml`.
    `has_maximum` is false where the likelihood's is at infinity or on an edge, or with group effects is not sought.

    >>> plain = jc.GLM("numbids ~ 1", "poisson").fit(bids, progress=False)
    >>> list(jc.compare({"plain": plain, "white knight": fit}).index)
    ['white knight', 'plain']
    """
    require_same_data(fits)
    if unconverged := [name for name, fit in fits.items() if not fit.converged]:
        warn(f"These fits have not converged, so their ranks may be wrong: {unconverged}.", ConvergenceWarning)
    scores = {name: presentation_of(fit).scores for name, fit in fits.items()}
    order = sorted(fits, key=lambda name: -scores[name].elpd.sum())
    rows = []
    for rank, name in enumerate(order, 1):
        fit, elpd, waic = fits[name], scores[name].elpd, fits[name].waic()
        gap = elpd - scores[order[0]].elpd
        best = presentation_of(fit).maximum
        within_sample = waic["p_waic"] - waic["waic"] / 2
        rows.append(
            {
                "rank": rank,
                "elpd_loo": elpd.sum(),
                "se": np.sqrt(len(elpd)) * elpd.std(),
                "elpd_diff": gap.sum(),
                "diff_se": np.sqrt(len(gap)) * gap.std(),
                "p_loo": within_sample - elpd.sum(),
                "high_k": int((scores[name].pareto_k > UNRELIABLE_K).sum()),
                "waic": waic["waic"],
                **fit.dic(),
                "lpml": fit.lpml(),
                "aic": best.aic if best else np.nan,
                "bic": best.bic if best else np.nan,
                "has_maximum": bool(best and best.attained),
                "converged": fit.converged,
            }
        )
    if endless := [name for name in order if (best := presentation_of(fits[name]).maximum) and not best.attained]:
        warn(f"For {listed(endless, 6)}, the likelihood {NO_MAXIMUM}", DataWarning)
    return pd.DataFrame(rows, pd.Index(order, name="model"))


class Average:
    """Several `fits` with their `weights`. It has their predictions, such as `survival`, with the same arguments.

    Each fit gives its share of the draws, so an interval holds the doubt about the model too. A model has the same
    places among the draws in every prediction, so draws of several may be combined.
    """

    def __init__(self, fits: Mapping[str, Fit], weights: np.ndarray) -> None:
        self.fits, self.weights = dict(fits), pd.Series(weights, pd.Index(fits, name="model"), name="weight")
        self._stack = Stack({name: record_of(fit) for name, fit in fits.items()}, weights)
        first, *others = (presentation_of(fit).predictions for fit in fits.values())
        self._predictions = {name: own for name, own in first.items() if all(name in other for other in others)}

    def __getstate__(self) -> Plain:
        return {"fits": self.fits, "weights": self.weights}

    def __setstate__(self, state: Plain) -> None:
        Average.__init__(self, state["fits"], state["weights"].to_numpy())

    def __getattr__(self, name: str) -> Callable[..., Prediction]:
        if name not in vars(self).get("_predictions", ()):
            raise AttributeError(f"an average of these fits has no {name!r}")
        return partial(self._stack.predict, self._predictions[name])

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._predictions]

    def __repr__(self) -> str:
        return f"An average by stacking, with the weights\n{self.weights.round(3).to_string(header=False)}"

    def plot_survival(self, by: str | None = None, *, horizon: float | None = None) -> "Figure":
        """Every cure model and the average over Kaplan-Meier, up to `horizon`, with a panel for each level of `by`."""
        return report.plot_candidates(Candidates(self._stack).survival(by, horizon))

    def plot_hazard(self, by: str | None = None) -> "Figure":
        """Every cure model's hazard and the average over a smoothed estimate."""
        return report.plot_candidates(Candidates(self._stack).hazard(by))

    def report(
        self, path: PathLike, by: str | None = None, *, horizon: float | None = None, discount: float = 0.0
    ) -> None:
        """Write one HTML page: criteria, both plots, and cure fractions and life-years for each level of `by`."""
        with warnings.catch_warnings(action="ignore"):  # the page says the same
            table = compare(self.fits).assign(weight=self.weights)
        shown = {name: presentation_of(fit) for name, fit in self.fits.items()}
        report.write_comparison(path, Candidates(self._stack), shown, table, by, horizon, discount)


def stack_of(mixed: Average) -> Stack:
    return mixed._stack


def average(fits: Mapping[str, Fit]) -> Average:
    """Weigh the named fits by stacking on PSIS-LOO. The result has `weights`, their predictions, plots and a `report`.

    >>> other = jc.CureModel("Surv(years, event) ~ ulcer", "poisson", "weibull").fit(melanoma, progress=False)
    >>> mixed = jc.average({"mixture": cure_fit, "promotion": other})
    >>> mixed.cure_fraction({"ulcer": [0, 1]})["median"].round(1).tolist()
    [0.8, 0.4]
    """
    require_same_data(fits)
    if unconverged := [name for name, fit in fits.items() if not fit.converged]:
        warn(f"These fits have not converged, so the average may be wrong: {unconverged}.", ConvergenceWarning)
    scores = {name: presentation_of(fit).scores for name, fit in fits.items()}
    if shaky := [name for name, score in scores.items() if (score.pareto_k > UNRELIABLE_K).any()]:
        warn(f"For {listed(shaky, 6)}, LOO is unreliable in some rows, and so the weights may be.", DataWarning)
    return Average(fits, stacking_weights(np.stack([score.elpd for score in scores.values()], 1)))
