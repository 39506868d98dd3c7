"""One prediction from several fits of the same data."""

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
from ..results import Prediction, Stack, stacking_weights
from ._comparison import UNRELIABLE_K, compare, require_same_data
from ._fit import Fit, presentation_of, record_of
from ._lazy import report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    >>> mixed.cure_fraction({"ulcer": [0, 1]})["mean"].round(1).tolist()
    [0.8, 0.4]
    """
    require_same_data(fits)
    if unconverged := [name for name, fit in fits.items() if not fit.converged]:
        warn(f"These fits have not converged, so the average may be wrong: {unconverged}.", ConvergenceWarning)
    scores = {name: presentation_of(fit).loo for name, fit in fits.items()}
    if shaky := [name for name, score in scores.items() if (score.pareto_k > UNRELIABLE_K).any()]:
        warn(f"For {listed(shaky, 6)}, LOO is unreliable in some rows, and so the weights may be.", DataWarning)
    return Average(fits, stacking_weights(np.stack([score.elpd for score in scores.values()], 1)))
