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
from ...effects import Grouping, plus_effects
from ...numerics import HostValues, Numbers, Values, log1mexp, one_table
from ...posterior import Problem, linear
from ._history import History
from ._laws import CureLaws, Place, log_time_at
from ._likelihood import likelihood_of
from ._observed import context_of
from ._spline import Pieces

_TERMS_STEP = 4  # designs are filled up with zeros to a multiple of it, so that formulas share their programs
# Bends: on the scale of w; in log time before the first knot; and before the cure time, where under a hazard ratio S
# may fall steeply; and in log time after a change, as under a large ratio S then falls soon.
_W_BENDS = np.array([-20, -10, -6, -4, -3, -2.25, -1.5, -1, -0.5, 0, 0.75, 1.5, 2.5, 4, 7, 12, 24])
_BEFORE_KNOTS, _AFTER_KNOTS = np.array([1, 2.5, 5]), np.log(1.5) * np.arange(1, 10)
_BEFORE_CURE = np.log1p(-np.array([0, 0.002, 0.03, 0.2]))
_AFTER_CHANGE = (0, 0.03, 0.25)


class Landmarks(NamedTuple):
    """The times that a fit's curve has besides its parameters."""

    log_cure_time: Numbers | None
    spline: Pieces | None

    @classmethod
    def of(cls, problem: Problem) -> "Landmarks":
        cure_time, spline = context_of(problem).cure_time, context_of(problem).spline
        return cls(None if cure_time is None else np.log(cure_time), spline and spline.pieces())


def curve_arrays(problem: Problem, values: HostValues, rows: HostValues) -> tuple[HostValues, HostValues]:
    """What `FitCurve.of` needs of the draws and of the rows, but for group effects.

    A predictor with no covariates has no design: its value in each draw takes the place of its coefficients.
    """
    count = len(values["alpha"])
    own_values: HostValues = {name: values[name] for name in ("sigma", "xi", "steps") if name in values}
    own_rows = {name: rows[name] for name in ("offset", CHANGES) if name in rows}
    for name in (name for name in ("beta", "gamma", "alpha", "omega", "theta") if name in problem.designs):
        coefficients, design = values.get(name, np.zeros((count, 0))), rows[name]
        if problem.designs[name].formula.is_constant:
            own_values[name] = coefficients @ design[:, 0]
        else:
            spare = -coefficients.shape[1] % _TERMS_STEP if coefficients.size else _TERMS_STEP
            own_values[name] = np.pad(coefficients, [(0, 0), (0, spare)])
            own_rows[name] = np.pad(design, [*[(0, 0)] * (design.ndim - 2), (0, spare), (0, 0)])
    return own_values, own_rows


def quick_laws(problem: Problem, values: HostValues, rows: HostValues) -> CureLaws:
    """The laws with a COM-Poisson's table in the place of its series, if that covers these draws and rows."""
    likelihood = likelihood_of(problem)
    if likelihood.laws.count.log_mu is None or any(grouping.predictor == "gamma" for grouping in likelihood.groupings):
        return likelihood.laws
    design = rows["gamma"]
    middle, reach = (design.max(1) + design.min(1)) / 2, np.ptp(design, 1) / 2
    farthest_delta = np.max(np.abs(values["gamma"] @ middle) + np.abs(values["gamma"]) @ reach)
    return likelihood.laws.quick() if farthest_delta < FARTHEST_DELTA else likelihood.laws


@dataclass(frozen=True)
class FitCurve:
    """S(t) = G(S_latency(t)), where G is the count's generating function. Times are given as their logs."""

    laws: CureLaws
    eta: Array
    delta: Array
    location: Array
    sigma: Array
    xi: Array
    landmarks: Landmarks
    controls: Array | None = None  # of a spline's pieces
    log_ratio: Array | None = None  # of the latency's hazard
    history: History | None = None  # in its place, if that changes over time

    @classmethod
    def of(
        cls,
        laws: CureLaws,
        groupings: tuple[Grouping, ...],
        landmarks: Landmarks,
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

            def in_draw(own: Values) -> Array:
                return plus_effects(linear(own[name], design), name, groupings, own, rows)

            return jax.vmap(in_draw)(values) + shifts.get(name, 0)

        sigma = jnp.exp(predictor("omega")) if "sigma" not in values else predictor("sigma")
        xi, delta = sigma if laws.latency.xi_is_sigma else predictor("xi"), predictor("gamma")
        eta = laws.count.eta(*jnp.broadcast_arrays(predictor("beta") + rows.get("offset", 0), delta))
        controls = landmarks.spline.controls(values["steps"]) if landmarks.spline else None
        baseline = cls(laws, eta, delta, predictor("alpha"), sigma, xi, landmarks, controls)
        if CHANGES not in rows:
            return replace(baseline, log_ratio=predictor("theta") if "theta" in values else None)
        log_ratios, log_changes = jax.vmap(lambda design: predictor("theta", design))(rows["theta"]), rows[CHANGES]
        place = baseline._place(jnp.where(log_changes < jnp.inf, log_changes, 0)[:, None])
        return replace(baseline, history=History.of(log_ratios, log_changes[:, None], laws.cumulative_hazard(place)))

    def _clock(self, log_time: ArrayLike) -> tuple[Array, Array]:
        """w and log dw/dt."""

        def spline_hazards() -> tuple[Array, Array]:
            assert self.landmarks.spline is not None and self.controls is not None
            return self.landmarks.spline.hazards(self.controls, jnp.exp(log_time))

        return self.laws.clock(jnp.asarray(log_time), self.location, self.sigma, self.xi, spline_hazards)

    def _place(self, log_time: ArrayLike) -> Place:
        cure_time = self.landmarks.log_cure_time
        w_cure = None if cure_time is None else self._clock(cure_time)[0]
        ratio = self.history.at(log_time) if self.history else (self.log_ratio,)
        return Place(self._clock(log_time)[0], self.xi, w_cure, *ratio)

    def log_survival(self, log_time: ArrayLike) -> Array:
        return jnp.minimum(self.laws.log_survival(self.eta, self.delta, self._place(log_time)), 0)

    def log_hazard(self, log_time: ArrayLike) -> Array:
        """It is infinite where nobody is left."""
        _, on_scale_of_w = self.laws.log_causes_and_hazard(self.eta, self.delta, self._place(log_time))
        return on_scale_of_w + self._clock(log_time)[1]

    def log_never(self) -> Array:
        """With no cure by the count, a Gompertz whose hazard falls still leaves some."""
        if self.laws.count.allows_cure:
            return jnp.minimum(self.laws.count.log_zero(self.eta, self.delta), 0)
        return self.log_survival(jnp.inf)

    def log_shares(self, log_time: ArrayLike) -> tuple[Array, Array]:
        if self.laws.latency.clock == "gompertz" and not self.laws.count.allows_cure:
            log_cured = jnp.fmin(self.log_never() - self.log_survival(log_time), jnp.where(self.xi < 0, 0, -jnp.inf))
            return log_cured, log1mexp(log_cured)
        log_cured, log_uncured = self.laws.log_cured_and_uncured(self.eta, self.delta, self._place(log_time))
        return jnp.minimum(log_cured, 0), log_uncured

    def mean_count(self) -> Array:
        """E[N] = G'(1)."""
        return jnp.exp(self.laws.log_causes_and_hazard(self.eta, self.delta, self._place(-jnp.inf))[0])

    def bends(self) -> Array:
        found: list[ArrayLike] = []
        if spline := self.landmarks.spline:
            knots = jnp.asarray(spline.knots)
            found += [jnp.log(knots), jnp.log((knots[1:] + knots[:-1]) / 2)]
            found += [jnp.log(knots[0]) - _BEFORE_KNOTS, jnp.log(knots[-1]) + _AFTER_KNOTS]
        else:
            support_ends = [-1 / self.xi[None]] if self.laws.latency.is_gev else []
            w = one_table([_W_BENDS, *support_ends])
            found.append(log_time_at(self.laws.latency, w, self.location, self.sigma, self.xi))
        if self.landmarks.log_cure_time is not None:
            found.append(self.landmarks.log_cure_time + _BEFORE_CURE)
        if self.history:
            found += [self.history.log_starts[1:] + later for later in _AFTER_CHANGE]
        return one_table(found)
