"""The survival curve of a fit, inside a compiled program, and the arrays that it is made from.

A curve stands for a block of draws and rows. Its arrays have the shape (draw, row), with length 1 along an axis on
which they do not depend. So whatever no covariate enters is worked out once for all the rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...data import CHANGES
from ...distributions import FARTHEST_DELTA
from ...effects import Grouping, plus_effects, whole_design
from ...numerics import HostValues, Numbers, Values, log1mexp, one_table
from ...posterior import Problem, linear
from ._history import History
from ._laws import CureLaws, LatencyArguments, log_time_at
from ._likelihood import likelihood_of
from ._observed import context_of
from ._spline import SplinePieces

_TERMS_STEP = 4  # designs are padded with zeros to a multiple of it, so that formulas share their programs
# Where a quadrature cuts a curve. A parametric latency is cut at these values of w:
_W_BENDS = np.array([-20, -10, -6, -4, -3, -2.25, -1.5, -1, -0.5, 0, 0.75, 1.5, 2.5, 4, 7, 12, 24])
# A spline is cut at its knots, and this far in log time before the first and after the last:
_BEFORE_KNOTS, _AFTER_KNOTS = np.array([1, 2.5, 5]), np.log(1.5) * np.arange(1, 10)
# Under a hazard ratio, S may fall steeply just before the cure time, and just after the ratio changes:
_BEFORE_CURE = np.log1p(-np.array([0, 0.002, 0.03, 0.2]))
_AFTER_CHANGE = (0, 0.03, 0.25)


class FixedTimes(NamedTuple):
    """The times that shape a fit's curve and are the same in every draw: its cure time, and its spline's knots."""

    log_cure_time: Numbers | None
    spline: SplinePieces | None

    @classmethod
    def of(cls, problem: Problem) -> "FixedTimes":
        cure_time, spline = context_of(problem).cure_time, context_of(problem).spline
        return cls(None if cure_time is None else np.log(cure_time), spline and spline.pieces())


def curve_arrays(problem: Problem, values: HostValues, rows: HostValues) -> tuple[HostValues, HostValues]:
    """The arrays for `FitCurve.of`: those with the draws on their first axis, and those with the rows on their last.

    Group effects are left to the caller. A predictor with no covariates has no design, and its value in each draw takes
    the place of its coefficients.
    """
    count = len(values["alpha"])
    of_draws: HostValues = {name: values[name] for name in ("sigma", "xi", "steps") if name in values}
    of_rows = {name: rows[name] for name in ("offset", CHANGES) if name in rows}
    for name in (name for name in ("beta", "gamma", "alpha", "omega", "theta") if name in problem.designs):
        coefficients, design = whole_design(name, {name: np.zeros((count, 0))} | values, rows)
        if problem.designs[name].formula.is_constant:
            of_draws[name] = coefficients @ design[:, 0]
        else:
            spare = -coefficients.shape[1] % _TERMS_STEP if coefficients.size else _TERMS_STEP
            of_draws[name] = np.pad(coefficients, [(0, 0), (0, spare)])
            of_rows[name] = np.pad(design, [*[(0, 0)] * (design.ndim - 2), (0, spare), (0, 0)])
    return of_draws, of_rows


def quick_laws(problem: Problem, values: HostValues, rows: HostValues) -> CureLaws:
    """The laws with a COM-Poisson's table in the place of its series, if that covers these draws and rows."""
    likelihood = likelihood_of(problem)
    if likelihood.laws.count.log_mu is None or any(grouping.predictor == "gamma" for grouping in likelihood.groupings):
        return likelihood.laws
    gamma, design = whole_design("gamma", values, rows)
    middle, reach = (design.max(1) + design.min(1)) / 2, np.ptp(design, 1) / 2
    farthest_delta = np.max(np.abs(gamma @ middle) + np.abs(gamma) @ reach)
    return likelihood.laws.quick() if farthest_delta < FARTHEST_DELTA else likelihood.laws


@dataclass(frozen=True)
class FitCurve:
    """A fit's survival curve, S(t) = G(S_latency(t)), where G is the count's generating function.

    It is a `Curve`, as `predict/_curve.py` defines that. Times are given as their logs.
    """

    laws: CureLaws
    eta: Array
    delta: Array
    location: Array
    sigma: Array
    xi: Array
    fixed_times: FixedTimes
    controls: Array | None = None  # of a spline's pieces
    log_ratio: Array | None = None  # of the latency's hazard
    history: History | None = None  # in its place, if that changes over time

    @classmethod
    def of(
        cls,
        laws: CureLaws,
        groupings: tuple[Grouping, ...],
        fixed_times: FixedTimes,
        values: Values,
        rows: Values,
        shifts: Mapping[str, Array],
    ) -> "FitCurve":
        """From the arrays of `curve_arrays` and of the `groupings`. The `shifts` are added to their predictors."""

        def predictor(name: str, design: Array | None = None) -> Array:
            design = rows.get(name) if design is None else design
            if name not in values:
                return jnp.zeros((1, 1))
            if design is None:
                return values[name][:, None]

            def in_draw(draw: Values) -> Array:
                return plus_effects(linear(draw[name], design), name, groupings, draw, rows)

            return jax.vmap(in_draw)(values) + shifts.get(name, 0)

        sigma = jnp.exp(predictor("omega")) if "sigma" not in values else predictor("sigma")
        xi, delta = sigma if laws.latency.xi_is_sigma else predictor("xi"), predictor("gamma")
        eta = laws.count.eta(*jnp.broadcast_arrays(predictor("beta") + rows.get("offset", 0), delta))
        controls = fixed_times.spline.controls(values["steps"]) if fixed_times.spline else None
        baseline = cls(laws, eta, delta, predictor("alpha"), sigma, xi, fixed_times, controls)
        if CHANGES not in rows:
            return replace(baseline, log_ratio=predictor("theta") if "theta" in values else None)
        log_ratios, log_changes = jax.vmap(lambda design: predictor("theta", design))(rows["theta"]), rows[CHANGES]
        at = baseline._latency_arguments(jnp.where(log_changes < jnp.inf, log_changes, 0)[:, None])
        return replace(baseline, history=History.of(log_ratios, log_changes[:, None], laws.cumulative_hazard(at)))

    def _clock(self, log_time: ArrayLike) -> tuple[Array, Array]:
        """w and log dw/dt."""

        def spline_hazards() -> tuple[Array, Array]:
            assert self.fixed_times.spline is not None and self.controls is not None
            return self.fixed_times.spline.hazards(self.controls, jnp.exp(log_time))

        return self.laws.clock(jnp.asarray(log_time), self.location, self.sigma, self.xi, spline_hazards)

    def _latency_arguments(self, log_time: ArrayLike) -> LatencyArguments:
        cure_time = self.fixed_times.log_cure_time
        w_cure = None if cure_time is None else self._clock(cure_time)[0]
        ratio = self.history.at(log_time) if self.history else (self.log_ratio,)
        return LatencyArguments(self._clock(log_time)[0], self.xi, w_cure, *ratio)

    def log_survival(self, log_time: ArrayLike) -> Array:
        return jnp.minimum(self.laws.log_survival(self.eta, self.delta, self._latency_arguments(log_time)), 0)

    def log_hazard(self, log_time: ArrayLike) -> Array:
        """The log of E[N | no event by t] times the latency's hazard. It is infinite where nobody is left."""
        _, on_scale_of_w = self.laws.log_causes_and_hazard(self.eta, self.delta, self._latency_arguments(log_time))
        return on_scale_of_w + self._clock(log_time)[1]

    def log_never(self) -> Array:
        """The log of the cure fraction, G(0). With no count, a Gompertz whose hazard falls still leaves some cured."""
        if self.laws.count.allows_cure:
            return jnp.minimum(self.laws.count.log_zero(self.eta, self.delta), 0)
        return self.log_survival(jnp.inf)

    def log_shares(self, log_time: ArrayLike) -> tuple[Array, Array]:
        """The logs of the shares who are cured and who are not, among those with no event so far."""
        if self.laws.latency.clock == "gompertz" and not self.laws.count.allows_cure:
            log_cured = jnp.fmin(self.log_never() - self.log_survival(log_time), jnp.where(self.xi < 0, 0, -jnp.inf))
            return log_cured, log1mexp(log_cured)
        log_cured, log_uncured = self.laws.log_cured_and_uncured(
            self.eta, self.delta, self._latency_arguments(log_time)
        )
        return jnp.minimum(log_cured, 0), log_uncured

    def mean_count(self) -> Array:
        """E[N] = G'(1)."""
        return jnp.exp(self.laws.log_causes_and_hazard(self.eta, self.delta, self._latency_arguments(-jnp.inf))[0])

    def bends(self) -> Array:
        """The log times at which a quadrature should cut the curve, of shape (bend, draw, row)."""
        found: list[ArrayLike] = []
        if spline := self.fixed_times.spline:
            knots = jnp.asarray(spline.knots)
            found += [jnp.log(knots), jnp.log((knots[1:] + knots[:-1]) / 2)]
            found += [jnp.log(knots[0]) - _BEFORE_KNOTS, jnp.log(knots[-1]) + _AFTER_KNOTS]
        else:
            support_ends = [-1 / self.xi[None]] if self.laws.latency.is_gev else []
            w = one_table([_W_BENDS, *support_ends])
            found.append(log_time_at(self.laws.latency, w, self.location, self.sigma, self.xi))
        if self.fixed_times.log_cure_time is not None:
            found.append(self.fixed_times.log_cure_time + _BEFORE_CURE)
        if self.history:
            found += [self.history.log_starts[1:] + later for later in _AFTER_CHANGE]
        return one_table(found)
