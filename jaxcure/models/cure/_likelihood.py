"""The cure model's likelihood, with the latent count summed out.

With G the count's generating function and S the latency's survival, the population's survival is G(S(t)). Among those
with no event by a time, N is again of its family, with another eta. Delayed entry and intervals are computed from that
law, and never as a difference of two log G, which for a huge mu would be all rounding error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...data import CHANGES, Times
from ...distributions import LogLaw, Tails, quick_effort
from ...effects import Grouping, plus_effects
from ...numerics import AnyArray, HostValues, Values, log, log1mexp, log_add, once
from ...posterior import EXTERNAL_RATIO, InFloat32, Likelihood, Problem, linear
from ._history import stretches_at
from ._laws import CureLaws, Place, Query, series_effort
from ._observed import Context
from ._spline import spline_weights

_OF_SPELLS = ("came", "went")  # the starts and the stops of the spells at risk that ended in a gap


class Moment(NamedTuple):
    """A time for each row, and a spline's integrals up to it. Where `timed` is 0, any time stands in for time 0."""

    log_time: Array
    areas: Array | None
    timed: ArrayLike = 1


def _with_other_causes(log_own: Array, log_alive: Array, rows: Values) -> Array:
    """For an event, log(e^own + h e^alive), where h is the background hazard. A merged row has several h."""
    hazards = jnp.atleast_2d(rows["hazard"])
    possible = (rows["event"] > 0) & (hazards[0] > 0) & (log_alive > -jnp.inf)
    alive, gap = jnp.where(possible, log_alive, 0), jnp.where(possible, log_own, 0) - jnp.where(possible, log_alive, 0)
    scale = jnp.maximum(gap, 0)
    terms = log(jnp.where(possible, hazards, 1) * once(jnp.exp(-scale)) + once(jnp.exp(gap - scale)))
    return jnp.where(possible, alive + scale + (rows.get("hazard_share", 1) * terms).sum(0), log_own)


def _log_event_under_ratio(log_none: Array, log_event: Array, log_ratio: Array, applies: Array) -> Array:
    """log(1 - G^ratio), from log G and log(1 - G). Where the ratio does not apply, it is log(1 - G)."""
    half = np.log(0.5)
    is_small = applies & (log_event < half)  # then 1 - G is the more accurate of the two
    log_sf = jnp.where(is_small, log1mexp(jnp.where(is_small, log_event, half)), jnp.where(applies, log_none, half))
    law = LogLaw(log_sf, jnp.where(applies, log_event, half), jnp.zeros(()), jnp.zeros(()))
    return jnp.where(applies, law.with_hazard_ratio(log_ratio).log_cdf, log_event)


@dataclass(frozen=True)
class CureLikelihood:
    """Each row's contribution, as the table of study designs in docs/models.md gives it."""

    laws: CureLaws
    shared_dispersion: bool  # all rows have one delta, so they share the series' powers
    interval: bool = False
    entry: bool = False
    background: bool = False
    groupings: tuple[Grouping, ...] = ()

    @property
    def has_loop(self) -> bool:
        return self.laws.count.log_mu is not None or self.laws.latency.has_loop

    @property
    def points(self) -> list[str]:
        """The times of a row at which the latency is needed."""
        return [name for name, used in {"exit": True, "right": self.interval, "entry": self.entry}.items() if used]

    def time_rows(self, times: Times, context: Context) -> HostValues:
        """The `points` as logs, of shape (point, row). Where one is 0 or absent, `timed` is 0.

        A cure time follows them as one more point. A spline has its bases at each, one under another.
        """
        right = np.where(times.bracketed, times.right, 0)
        points = np.array([{"exit": times.left, "right": right, "entry": times.entry}[name] for name in self.points])
        is_timed = points > 0
        rows = {"timed": is_timed.astype(float), "event": times.exact.astype(float)}
        if not is_timed.all():
            points = np.where(is_timed, points, np.median(points[is_timed]) if is_timed.any() else 1.0)
        if context.cure_time is not None:
            points = np.vstack([points, np.full(len(right), context.cure_time)])
        if spline := context.spline:
            heights, areas = spline.bases(points)
            rows["heights"], rows["areas"] = heights[0].T, np.concatenate(areas, 1).T
            rows["middle"] = np.repeat(spline.scaled_middle()[:, None], len(right), 1)
        return {"log_time": np.log(points), **rows}

    def spell_rows(self, starts: np.ndarray, stops: np.ndarray, context: Context) -> HostValues:
        """The spells before the subjects' gaps, of shape (spell, row), in the form that `time_rows` has."""
        rows: HostValues = {}
        for name, times in zip(_OF_SPELLS, (starts, stops), strict=True) if stops.any() else ():
            rows[f"{name} timed"], times = (times > 0).astype(float), np.where(times > 0, times, stops.max())
            rows[name] = np.log(times)
            if context.spline:
                rows[f"{name} areas"] = context.spline.bases(times)[1].swapaxes(1, 2)
        return rows

    def predictor(self, name: str, values: Values, rows: Values) -> Array:
        design = rows[name][:, :1] if name == "gamma" and self.shared_dispersion else rows[name]
        own = linear(values[name], design) if name in values else jnp.zeros(())
        return plus_effects(own, name, self.groupings, values, rows)

    def _predictors(self, values: Values, rows: Values) -> tuple[Array, Array]:
        eta = self.predictor("beta", values, rows) + rows.get("offset", 0) if "beta" in rows else jnp.zeros(())
        return eta, self.predictor("gamma", values, rows) if "gamma" in rows else jnp.zeros(())

    def predictors(self, values: Values, rows: Values) -> tuple[Array, Array]:
        """The count's own eta, and delta."""
        predictor, delta = self._predictors(values, rows)
        return self.laws.count.eta(predictor, delta), delta

    def effort(self, values: dict[str, AnyArray], rows: dict[str, AnyArray]) -> AnyArray | None:
        if (log_mu_of := self.laws.count.log_mu) is None:
            return None
        eta, delta = values["beta"] @ rows["beta"] + rows.get("offset", 0), values["gamma"] @ rows["gamma"]
        log_mu = cast(AnyArray, log_mu_of(eta, delta.__array_namespace__().exp(-delta)))
        return quick_effort(log_mu, delta) if self.laws.is_quick else series_effort(log_mu.max(-1), delta.max(-1))

    def quick(self) -> Likelihood | None:
        """With a COM-Poisson's table. The count by its mean has none, as it solves for mu by the series."""
        if self.laws.count.log_mu is None or self.laws.count.own_eta is not None:
            return None
        return InFloat32(replace(self, laws=self.laws.quick()))

    def _clock(self, moment: Moment, sigma: ArrayLike, values: Values, rows: Values) -> tuple[Array, Array]:
        """w and log dw/dt. For a spline, the second is right only at the exit."""

        def spline_hazards() -> tuple[Array, Array]:
            assert moment.areas is not None
            weights = spline_weights(jnp.asarray(values["steps"]), rows["middle"][:, 0])
            return weights @ rows["heights"], weights @ moment.areas

        location, xi = self.predictor("alpha", values, rows), values.get("xi", jnp.zeros(()))
        return self.laws.clock(moment.log_time, location, sigma, xi, spline_hazards)

    def _moments(self, rows: Values) -> dict[str, Moment]:
        """The `points`, any "cure" time, and the times at which subjects "came" and "went" before their gaps."""
        names = [*self.points, "cure"][: len(rows["log_time"])]
        areas = jnp.split(rows["areas"], len(names)) if "areas" in rows else [None] * len(names)
        found = dict(zip(names, map(Moment, rows["log_time"], areas, [*rows["timed"], 1]), strict=False))
        for name in _OF_SPELLS if _OF_SPELLS[0] in rows else ():
            found[name] = Moment(rows[name], rows.get(f"{name} areas"), rows[f"{name} timed"])
        return found

    def latencies(self, values: Values, rows: Values) -> dict[str, tuple[Tails, Array]]:
        """The latency's survival and its log-density in time, at each of the rows' moments, such as "exit"."""
        laws, moments = self.laws, self._moments(rows)
        sigma = jnp.exp(self.predictor("omega", values, rows)) if "omega" in rows else values.get("sigma", 1.0)
        xi = jnp.asarray(sigma) if laws.latency.xi_is_sigma else values.get("xi", jnp.zeros(()))
        w_cure = self._clock(moments.pop("cure"), sigma, values, rows)[0] if "cure" in moments else None

        def log_ratio(design: Array) -> Array:
            return self.predictor("theta", values, rows | {"theta": design})

        def begun(log_change: Array, step: tuple[Array, Array | None]) -> tuple[Array, Array]:
            design, areas = step
            w, _ = self._clock(Moment(jnp.where(log_change < jnp.inf, log_change, 0), areas), sigma, values, rows)
            return log_ratio(design), laws.cumulative_hazard(Place(w, xi, w_cure))

        ratios: Sequence[tuple[Array, ...]]
        if CHANGES in rows:
            log_times, steps = [own.log_time for own in moments.values()], (rows["theta"][1:], rows.get("change areas"))
            ratios = stretches_at(log_times, log_ratio(rows["theta"][0]), rows[CHANGES], steps, begun)
        else:
            ratios = [(log_ratio(rows["theta"]),) if "theta" in rows else ()] * len(moments)

        found = {}
        for (name, moment), ratio in zip(moments.items(), ratios, strict=True):
            w, log_slope = self._clock(moment, sigma, values, rows)
            law = laws.adjusted(laws.latency.law(w, xi), Place(w, xi, w_cure, *ratio))
            s = Tails.before_any().unless(jnp.asarray(moment.timed) > 0, law.tails)
            found[name] = s._replace(log_sf=once(s.log_sf)), law.log_pdf + log_slope
        return found

    def __call__(self, values: Values, rows: Values) -> Array:
        predictor, delta = self._predictors(values, rows)
        # Outside rows have no exact events, and their survival is G^ratio.
        log_ratio = rows["outside"] * jnp.log(values[EXTERNAL_RATIO]) if "outside" in rows else None
        latencies = self.latencies(values, rows)
        tails, log_pdf = {moment: own for moment, (own, _) in latencies.items()}, latencies["exit"][1]
        laws, event = self.laws, rows["event"] > 0
        eta = laws.count.eta(predictor, delta)
        at_exit = tails["exit"]
        queries = {"exit": Query(eta, at_exit, rows["event"])}
        if self.entry:
            at_entry = tails["entry"]
            spent = at_entry.log_sf == -jnp.inf
            queries["exit"] = Query(*laws.survivors(eta, delta, at_entry, at_exit), rows["event"])
            log_pdf -= jnp.where(spent, 0, at_entry.log_sf)
        if self.background:
            queries["alive"] = queries["exit"]._replace(order=0.0)
        if self.interval:
            eta_left, through = laws.survivors(eta, delta, at_exit, tails["right"])
            queries["through"] = Query(eta_left, through, 0.0)
            queries["slope"] = Query(eta_left, through.halfway(), 1.0)
        log_g = laws.log_pgfs(delta, queries)

        result = log_g["exit"] if log_ratio is None else log_g["exit"] * jnp.exp(log_ratio)
        result += jnp.where(event, log_pdf, 0)
        if self.background:
            result = _with_other_causes(result, log_g["alive"], rows)
        if self.interval:
            within = laws.count.log_complement(through, log_g["through"], log_g["slope"])
            is_interval = rows["timed"][self.points.index("right")] > 0
            if log_ratio is not None:
                within = _log_event_under_ratio(log_g["through"], within, log_ratio, is_interval & (within > -jnp.inf))
            if "cumulative_hazard" in rows:
                within = log_add(log1mexp(-rows["cumulative_hazard"]), within - rows["cumulative_hazard"])
            result += jnp.where(is_interval, within, 0)
        if _OF_SPELLS[0] in tails:
            came, went = (tails[name] for name in _OF_SPELLS)
            outlasted = Query(*laws.survivors(eta, delta, came, went), 0.0)
            result += laws.log_pgfs(delta, {"spells": outlasted})["spells"].sum(0)
        if self.entry and not laws.count.allows_cure:
            result = jnp.where(spent, -jnp.inf, result)  # nobody could have entered
        return result


def likelihood_of(problem: Problem) -> CureLikelihood:
    assert isinstance(problem.likelihood, CureLikelihood)
    return problem.likelihood
