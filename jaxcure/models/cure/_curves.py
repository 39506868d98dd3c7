"""Survival curves for rows and posterior draws. Arrays have shape (row, draw)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from ...data import CHANGES
from ...effects import fitted_effects
from ...numerics import HostValues, PyTree
from ...posterior import Problem
from ...runtime import elementwise
from .. import predictor_draws
from ._background import Expected
from ._history import History
from ._laws import CureLaws, Place, gompertz_logs, series_effort
from ._likelihood import likelihood_of, log_survivals
from ._observed import Context, context_of
from ._spline import spline_weights

LogTime: TypeAlias = np.ndarray | float
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_W_EDGES = np.array([-20, -10, -6, -4, -3, -2.25, -1.5, -1, -0.5, 0, 0.75, 1.5, 2.5, 4, 7, 12, 24])
_BELOW_HORIZON = np.array([0, 1, 2.5, 5, 9, 15, 30])
_WORTH_SORTING = 2**15  # numbers
_FEWEST_FOR_BLOCKS = 32  # rows. Fewer would leave most of a block empty.
_BEFORE_CURE = np.log1p(-np.array([0, 0.002, 0.03, 0.2]))  # under a hazard ratio, S may fall steeply at the very end
_AFTER_CHANGE = np.array([0, 0.03, 0.25])  # in log time
_AGEING = np.arange(5.0, 125, 5)  # years. Survival from other causes and the discount are smooth between these.


@dataclass(frozen=True)
class Quantity:
    """An elementwise method of `CureLaws`, in a form that all models of those laws share a compilation of."""

    laws: CureLaws
    method: str
    extras: tuple[str, ...] = ()  # the fields of `Place` that follow w and xi

    def __call__(self, eta: Array, delta: Array, w: Array, xi: Array, *extras: Array) -> Array | tuple[Array, Array]:
        return getattr(self.laws, self.method)(eta, delta, Place(w, xi, **dict(zip(self.extras, extras, strict=True))))


class Span(NamedTuple):
    """The times over which an area is taken, and how fast their weight falls from the start."""

    start: float
    end: float
    discount_rate: float = 0.0  # for each unit of time
    years: float | None = None  # in one unit of time, if anything changes by the year


def panel_edges(bends: Sequence[np.ndarray], span: Span, shape: tuple[int, ...]) -> np.ndarray:
    """Log times of shape (edge, row, draw), which cut a span at the bends, and follow dt. Spare ones are at its end."""
    end = np.log(span.end)
    start = np.log(span.start) if span.start else end - _BELOW_HORIZON[-1]
    cuts = [*bends, *(end - _BELOW_HORIZON)]
    if span.years:
        cuts.extend(np.log(span.start + _AGEING[span.end * span.years > _AGEING] / span.years))
    inner = np.sort([np.broadcast_to(np.where((start < cut) & (cut < end), cut, end), shape) for cut in cuts], 0)
    return np.concatenate([np.full((1, *shape), start), inner[: (inner < end).any((1, 2)).sum() + 1]])


def area_under(
    log_survival: Callable[[np.ndarray], np.ndarray], bends: Sequence[np.ndarray], span: Span, shape: tuple[int, ...]
) -> np.ndarray:
    """The area under a discounted curve that is smooth between the bends, by Gauss-Legendre in log time."""
    edges = panel_edges(bends, span, shape)
    area = np.zeros(shape) if span.start else np.exp(edges[0])
    for low, high in pairwise(edges):
        if (high > low).any():
            points = low + (high - low) * (_NODES[:, None, None] + 1) / 2
            logs = log_survival(points) + points - span.discount_rate * (np.exp(points) - span.start)
            area = area + (high - low) / 2 * np.tensordot(_WEIGHTS, np.exp(logs), 1)
    return area


class Curves(NamedTuple):
    """Each row's own curves. With `expected`, survival and hazard are from all causes."""

    laws: CureLaws
    eta: np.ndarray
    delta: np.ndarray
    location: np.ndarray
    sigma: np.ndarray
    xi: np.ndarray
    log_ratio: np.ndarray | None = None
    context: Context = Context()
    weights: np.ndarray = np.empty(0)  # of a spline, in each draw
    expected: Expected | None = None
    # From a time for each row to log G(S), by the likelihood's programs, which a fit has compiled already.
    by_likelihood: Callable[[np.ndarray], np.ndarray] | None = None
    is_vast: bool = False  # whether the whole prediction is large enough for a quicker program of its own to pay
    history: History | None = None  # in the place of `log_ratio`, if that changes over time

    @classmethod
    def of(cls, problem: Problem, rows: HostValues, values: HostValues, effects: HostValues | None = None) -> "Curves":
        """The curves from designs of shape (terms, rows), and parameters with the draws on their first axis.

        `effects` has their part of each predictor. By default they are those of the rows' own groups.
        """
        likelihood, context = likelihood_of(problem), context_of(problem)
        effects = fitted_effects(likelihood.groupings, rows, values) if effects is None else effects
        shape = (rows["alpha"].shape[1], len(values["alpha"]))

        def predictor(name: str) -> np.ndarray:
            return np.broadcast_to(predictor_draws(name, rows, values, effects), shape)

        sigma = np.exp(predictor("omega")) if "omega" in rows else values.get("sigma", np.ones(1))
        xi = sigma if likelihood.laws.latency.xi_is_sigma else values.get("xi", np.zeros(1))
        log_ratio = predictor("theta") if "theta" in rows and CHANGES not in rows else None
        eta = likelihood.laws.count.eta_on_host(predictor("beta"), delta := predictor("gamma"))
        curves = cls(likelihood.laws, eta, delta, predictor("alpha"), sigma, xi, log_ratio, context)
        if not likelihood.groupings and min(shape) >= _FEWEST_FOR_BLOCKS:
            curves = curves._replace(by_likelihood=partial(log_survivals, problem, rows, values))
        if context.spline:
            curves = curves._replace(weights=spline_weights(values["steps"], context.spline.scaled_middle()))
        if CHANGES in rows:
            count = max(np.isfinite(rows[CHANGES]).sum(0).max(), 1)
            log_ratios = predictor_draws("theta", {"theta": rows["theta"][: count + 1]}, values, effects)
            return curves.along(log_ratios, rows[CHANGES][:count, :, None])
        return curves

    def along(self, log_ratios: np.ndarray, log_changes: np.ndarray) -> "Curves":
        """These curves, as the baseline of hazard ratios that change over time."""
        return self._replace(history=History(log_ratios, log_changes, partial(self._at, "latent_cumulative_hazard")))

    def of_rows(self, rows: np.ndarray) -> "Curves":
        fields = {name: getattr(self, name) for name in ("eta", "delta", "location", "sigma", "xi", "log_ratio")}
        chosen = {name: values[rows] for name, values in fields.items() if np.ndim(values) == 2}
        curves, history = self._replace(**chosen, by_likelihood=None, history=None), self.history
        return curves.along(history.log_ratios[:, rows], history.log_changes[:, rows]) if history else curves

    @np.errstate(divide="ignore", over="ignore", invalid="ignore")
    def _clock(self, log_time: LogTime) -> tuple[np.ndarray, np.ndarray]:
        """w and log dw/dt."""
        if self.laws.latency.clock == "log":
            return (log_time - self.location) / self.sigma, -np.log(self.sigma) - log_time
        if self.context.spline:
            log_hazard, log_cumulative = np.log(self.context.spline.hazards(self.weights, np.exp(log_time)))
        else:
            log_cumulative, log_hazard = elementwise(gompertz_logs, log_time, self.xi)
        return log_cumulative - self.location, log_hazard - log_cumulative

    @np.errstate(divide="ignore", over="ignore", invalid="ignore")
    def log_time_of(self, w: np.ndarray | float) -> np.ndarray:
        """The inverse of the clock. A spline's is for one draw."""
        if self.laws.latency.clock == "log":
            return self.location + self.sigma * w
        cumulative = np.exp(w + self.location)
        if self.context.spline:
            return np.log(self.context.spline.time_of(self.weights, cumulative))
        return np.log(np.where(self.xi == 0, cumulative, np.log1p(np.maximum(self.xi * cumulative, -1)) / self.xi))

    def _elementwise(self, function: Callable[..., object], *others: np.ndarray) -> PyTree:
        """A function of eta, delta and the others. Neighbours share a series' length, so like draws go together."""
        arrays = np.broadcast_arrays(self.eta, self.delta, *others)
        if self.laws.count.log_mu is None or arrays[0].size < _WORTH_SORTING:
            return elementwise(function, *arrays)
        order = np.argsort(np.broadcast_to(series_effort(self.eta.max(0), self.delta.max(0)), arrays[0].shape[-1]))
        results = elementwise(function, *(array.T[order] for array in arrays))
        return jax.tree.map(lambda values: np.ascontiguousarray(values[np.argsort(order)].T), results)

    def _at(self, quantity: str, log_time: LogTime) -> np.ndarray:
        extras = {} if self.log_ratio is None else {"log_ratio": self.log_ratio}
        if self.history:
            extras = self.history.at(log_time)._asdict()
        if self.context.cure_time is not None:
            extras["w_cure"] = self._clock(np.log(self.context.cure_time))[0]
        function, w = Quantity(self.laws, quantity, tuple(extras)), self._clock(log_time)[0]
        return self._elementwise(function, w, self.xi, *extras.values())

    @property
    def _is_improper(self) -> bool:
        """A Gompertz with a falling hazard has a cured share of its own."""
        return self.laws.latency.clock == "gompertz" and not self.laws.count.allows_cure

    def _own_log_survival(self, log_time: LogTime) -> np.ndarray:
        count, is_by_row = self.laws.count, np.shape(log_time) in ((), (len(self.eta), 1))
        is_cure_fraction = np.ndim(log_time) == 0 and log_time == np.inf and count.allows_cure
        if is_cure_fraction and (self.is_vast or not self.by_likelihood):
            return np.minimum(self._elementwise(count.log_zero), 0)
        # With no cure, only the latency knows what is left at an infinite time.
        if self.by_likelihood and is_by_row and (count.allows_cure or np.all(log_time < np.inf)):
            return np.minimum(self.by_likelihood(np.broadcast_to(np.exp(log_time), (len(self.eta), 1))[:, 0]), 0)
        return np.minimum(self._at("log_survival", log_time), 0)

    def log_survival(self, log_time: LogTime) -> np.ndarray:
        """The log survival of the whole population; at an infinite time, the log cure fraction."""
        own = self._own_log_survival(log_time)
        return own + self.expected.log_survival(np.exp(log_time)) if self.expected else own

    def log_hazard(self, log_time: LogTime) -> np.ndarray:
        """The log hazard is infinite where nobody is left."""
        own = self._at("log_causes_and_hazard", log_time)[1] + self._clock(log_time)[1]
        return self.expected.plus_log_hazard(own, log_time) if self.expected else own

    def log_cured(self, log_time: float) -> np.ndarray:
        """The log of the cured share among those with no event so far."""
        if self._is_improper:
            return np.fmin(
                self._own_log_survival(np.inf) - self._own_log_survival(log_time), np.where(self.xi < 0, 0, -np.inf)
            )
        return np.minimum(self._at("log_cured_and_uncured", log_time)[0], 0)

    def log_uncured_alive(self, log_time: float) -> np.ndarray:
        """log P(T > t and not cured)."""
        if self._is_improper:
            return self.log_survival(log_time) + np.log(-np.expm1(self.log_cured(log_time)))
        return self.log_survival(log_time) + self._at("log_cured_and_uncured", log_time)[1]

    def mean_count(self) -> np.ndarray:
        """E[N] = G'(1)."""
        return np.exp(self._at("log_causes_and_hazard", -np.inf)[0])

    def bends(self) -> list[np.ndarray]:
        """Log times between which the curve is smooth."""
        if spline := self.context.spline:
            knots = np.append(spline.knots, (spline.knots[1:] + spline.knots[:-1]) / 2)
            bends = [*np.log(knots), *(np.log(spline.knots[0]) - _BELOW_HORIZON[1:4])]
            bends += [np.log(spline.knots[-1] * 1.5**power) for power in range(1, 10)]
        else:
            bends = [self.log_time_of(w) for w in _W_EDGES]
        if self.laws.latency.is_gev:
            bends.append(self.log_time_of(np.divide(-1, self.xi)))
        if self.context.cure_time is not None:
            bends.extend(np.log(self.context.cure_time) + _BEFORE_CURE)
        if self.history:  # under a large ratio, the curve falls soon after a change
            bends.extend(log_change + later for log_change in self.history.log_changes for later in _AFTER_CHANGE)
        return bends

    def area(self, span: Span) -> np.ndarray:
        return area_under(self.log_survival, self.bends(), span, self.location.shape)

    @np.errstate(divide="ignore", over="ignore")
    def draw_times(self, rng: np.random.Generator) -> np.ndarray:
        """Event times; infinite for the cured. The earliest of N latencies has S(T) = U^(1 / N)."""
        counts = self.laws.count.draw(rng, self.eta, self.delta)
        log_s = -rng.standard_exponential(counts.shape) / np.maximum(counts, 1)
        if self.log_ratio is not None:
            log_s = log_s * np.exp(-self.log_ratio)
        if self.history:
            stretch = self.history.reaching(-log_s)
            log_s = (log_s + stretch.cumulative) * np.exp(-stretch.log_ratio) - stretch.baseline
        if self.context.cure_time is not None:  # the baseline's F is the cut one's, times its own at the cure time
            log_sf_end, log_cdf_end = self._at("tails_at_cure", 0.0)
            cdf = -np.expm1(log_s) * np.exp(log_cdf_end)
            log_s = np.where(cdf < 0.5, np.log1p(-cdf), np.logaddexp(log_s + log_cdf_end, log_sf_end))
        return np.where(counts > 0, np.exp(self.log_time_of(self.laws.latency.inverse(log_s, self.xi))), np.inf)
