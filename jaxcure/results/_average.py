"""One prediction from several fits of the same data."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arguments import listed, probability
from .._machine import PathLike
from .._warnings import ConvergenceWarning, DataWarning, warn
from ..runtime import random_stream
from ._comparison import UNRELIABLE_K, require_same_data
from ._fit import Fit, drawing, presentation_of, quiet_loo, record_of
from ._tables import INTERVAL_COLUMNS, Prediction, intervals

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _stacking_weights(elpd: np.ndarray) -> np.ndarray:
    """Those whose mixture has the best leave-one-out density (Yao and others 2018), from values of shape (row, fit)."""
    from scipy.optimize import LinearConstraint, minimize  # slow to import

    densities, count = np.exp(elpd - elpd.max(1, keepdims=True)), elpd.shape[1]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = densities @ weights + 1e-300
        return -np.log(mixed).mean(), -(densities / mixed[:, None]).mean(0)

    simplex = {"bounds": [(0, 1)] * count, "constraints": LinearConstraint(np.ones(count), 1, 1)}
    best = minimize(
        loss, np.full(count, 1 / count), jac=True, method="SLSQP", tol=1e-13, options={"maxiter": 1000}, **simplex
    )
    weights = np.maximum(best.x, 0)
    return weights / weights.sum()


def thinned(fit: Fit, count: int) -> Fit:
    """With this many evenly spaced draws, in one chain."""
    record = record_of(fit)
    places = ((np.arange(count) + 0.5) * record.draw_count / count).astype(int)
    return type(fit)(fit.model, record.with_draws({name: record.values[name][None, places] for name in record.draws}))


class Average:
    """Several `fits` with their `weights`. It has their predictions, such as `survival`, with the same arguments.

    Each fit gives its share of the draws, so an interval holds the doubt about the model too. A model has the same
    places among the draws in every prediction, so draws of several may be combined.
    """

    def __init__(self, fits: Mapping[str, Fit], weights: np.ndarray) -> None:
        self.fits, self.weights = dict(fits), pd.Series(weights, pd.Index(fits, name="model"), name="weight")
        settings = min((record_of(fit) for fit in fits.values()), key=lambda record: record.draw_count).job.settings
        self._shape = (settings.chains, settings.draws)
        counts = np.diff(np.round(np.cumsum(weights) * math.prod(self._shape)), prepend=0).astype(int)
        self._parts = [thinned(fit, count) for fit, count in zip(fits.values(), counts, strict=True) if count]
        self._order = random_stream(0).permutation(counts.sum())
        self._names = set.intersection(*(set(presentation_of(fit).predictions) for fit in fits.values()))

    def _predict(
        self, name: str, *arguments: object, draws: bool = False, prob: float = 0.95, **options: object
    ) -> Prediction:
        each = [getattr(part, name)(*arguments, draws=True, **options)[0] for part in self._parts]
        mixed = np.concatenate(each)[self._order]
        if draws:
            return mixed.reshape(*self._shape, *mixed.shape[1:])
        table = getattr(thinned(self._parts[0], 1), name)(*arguments, **options)
        table[INTERVAL_COLUMNS] = intervals(mixed.reshape(len(mixed), -1).T, probability("prob", prob))
        return table

    def __getattr__(self, name: str) -> Callable[..., Prediction]:
        if name not in vars(self).get("_names", ()):
            raise AttributeError(f"an average of these fits has no {name!r}")
        return partial(self._predict, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._names]

    def __repr__(self) -> str:
        return f"An average by stacking, with the weights\n{self.weights.round(3).to_string(header=False)}"

    def plot_survival(self, by: str | None = None, *, horizon: float | None = None) -> "Figure":
        """Every cure model and the average over Kaplan-Meier, up to `horizon`, with a panel for each level of `by`."""
        return drawing().plot_candidates(self, by, horizon)

    def plot_hazard(self, by: str | None = None) -> "Figure":
        """Their hazards over a smoothed estimate."""
        return drawing().plot_candidate_hazards(self, by)

    def report(
        self, path: PathLike, by: str | None = None, *, horizon: float | None = None, discount: float = 0.0
    ) -> None:
        """Write one HTML page: criteria, both plots, and cure fractions and life-years for each level of `by`."""
        drawing().write_comparison(self, path, by, horizon, discount)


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
    scores = {name: quiet_loo(fit) for name, fit in fits.items()}
    if shaky := [name for name, score in scores.items() if (score.pareto_k > UNRELIABLE_K).any()]:
        warn(f"For {listed(shaky, 6)}, LOO is unreliable in some rows, and so the weights may be.", DataWarning)
    return Average(fits, _stacking_weights(np.stack([score.elpd for score in scores.values()], 1)))
