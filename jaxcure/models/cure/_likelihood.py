"""The cure model's likelihood, with the latent count summed out.

With G the count's generating function, and S and f the latency's survival and density, a row contributes:

    censored at t                G(S(t))
    an event at t                G'(S(t)) f(t)
    with a background hazard h   G'(S(t)) f(t) + h G(S(t))
    an event within (l, r]       G(S(l)) - e^-H G(S(r)), where H is the background's integral over it, or 0
    delayed entry at e           any of these, divided by G(S(e))
    earlier spells at risk       times G(S(stop)) / G(S(start)) for each
    a competing event at t       the mean of log G(S(c)) over the times c at which follow-up would have ended

No ratio here is computed as a difference of two log G, which for a huge mu would be all rounding error. Among those
with no event by a time, N is again of its family with another eta, so a ratio is one G of that law. See
`CureLaws.survivors`.

`values` has one draw of the parameters. `rows` has these arrays, each with the data's rows on its last axis:

    beta, gamma, alpha, omega, theta   the designs, of shape (term, row)
    log_time, timed                    the row's times as logs, and whether each is above 0: (time, row)
    event, weight                      1 for an event at an exact time; and the weight, which the caller applies
    hazard, cumulative_hazard          the background's, if there is one
    spell share                        1 / n, if a row's n spells are alternatives
    outside                            1 for a row of outside counts
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...data import CHANGES, Times, design_keys
from ...distributions import LogLaw, Tails, quick_effort
from ...effects import Grouping, plus_effects
from ...numerics import AnyArray, HostValues, Values, log, log1mexp, log_add, once
from ...posterior import EXTERNAL_RATIO, InFloat32, Likelihood, Problem, linear
from ._history import segments_at
from ._laws import CureLaws, LatencyArguments, PgfArguments, series_effort
from ._observed import Context
from ._spline import spline_weights

_OF_SPELLS = ("came", "went")  # the starts and the stops of the spells at risk that ended in a gap


class RowTime(NamedTuple):
    """One time for each row, as its log, and a spline's integrals up to it.

    Where `timed` is 0 the time is really 0, and `log_time` holds a harmless stand-in.
    """

    log_time: Array
    areas: Array | None
    timed: ArrayLike = 1


def _with_other_causes(log_event: Array, log_alive: Array, rows: Values) -> Array:
    """For an event, log(G' f + h G), from log(G' f), log G and the background hazard h. Other rows stay as they are.

    A merged row lists several h, and the result is the mean of the logs, each with its "hazard_share".
    """
    hazards = jnp.atleast_2d(rows["hazard"])
    possible = (rows["event"] > 0) & (hazards[0] > 0) & (log_alive > -jnp.inf)
    alive = jnp.where(possible, log_alive, 0)
    gap = jnp.where(possible, log_event, 0) - jnp.where(possible, log_alive, 0)
    scale = jnp.maximum(gap, 0)
    terms = log(jnp.where(possible, hazards, 1) * once(jnp.exp(-scale)) + once(jnp.exp(gap - scale)))
    return jnp.where(possible, alive + scale + (rows.get("hazard_share", 1) * terms).sum(0), log_event)


def _log_event_under_ratio(log_none: Array, log_event: Array, log_ratio: Array, applies: Array) -> Array:
    """log(1 - G^ratio), from log G and log(1 - G). Where the ratio does not apply, it is log(1 - G)."""
    half = np.log(0.5)
    is_small = applies & (log_event < half)  # then 1 - G is the more accurate of the two
    log_sf = jnp.where(is_small, log1mexp(jnp.where(is_small, log_event, half)), jnp.where(applies, log_none, half))
    law = LogLaw(log_sf, jnp.where(applies, log_event, half), jnp.zeros(()), jnp.zeros(()))
    return jnp.where(applies, law.with_hazard_ratio(log_ratio).log_cdf, log_event)


@dataclass(frozen=True)
class CureLikelihood:
    """A function from `values` and `rows` to each row's log-likelihood. Its fields say which design the data have."""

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
        """The arrays of the `points`: "log_time" and "timed" of shape (point, row), and "event".

        A cure time follows them in "log_time" as one more point. A spline adds its B-splines at the exit, as "heights",
        and their integrals up to each point, one under another, as "areas".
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

    def competing_rows(self, times: Times, ends: np.ndarray, context: Context) -> HostValues:
        """The alternative spells from each competing event to the `ends` of follow-up, of shape (node, row)."""
        goes_on = ends > times.left
        spells = self.spell_rows((times.left * goes_on.any(0))[None], np.where(goes_on.any(0), ends, 0), context)
        return spells and spells | {"spell share": np.full(len(times.left), 1 / len(ends))}

    def predictor(self, name: str, values: Values, rows: Values) -> Array:
        """The linear predictor of the named coefficients, with any smooths and group effects, for each row."""
        design = rows[name][:, :1] if name == "gamma" and self.shared_dispersion else rows[name]
        fixed_part = linear(values[name], design) if name in values else jnp.zeros(())
        return plus_effects(fixed_part, name, self.groupings, values, rows)

    def _predictors(self, values: Values, rows: Values) -> tuple[Array, Array]:
        eta = self.predictor("beta", values, rows) + rows.get("offset", 0) if "beta" in rows else jnp.zeros(())
        return eta, self.predictor("gamma", values, rows) if "gamma" in rows else jnp.zeros(())

    def predictors(self, values: Values, rows: Values) -> tuple[Array, Array]:
        """The count's eta and delta, for each row."""
        predictor, delta = self._predictors(values, rows)
        return self.laws.count.eta(predictor, delta), delta

    def effort(self, values: dict[str, AnyArray], rows: dict[str, AnyArray]) -> AnyArray | None:
        """For each of several draws, a number that rises with the length of the COM-Poisson's series."""
        if (log_mu_of := self.laws.count.log_mu) is None:
            return None
        eta, delta = values["beta"] @ rows["beta"] + rows.get("offset", 0), values["gamma"] @ rows["gamma"]
        log_mu = cast(AnyArray, log_mu_of(eta, delta.__array_namespace__().exp(-delta)))
        return quick_effort(log_mu, delta) if self.laws.is_quick else series_effort(log_mu.max(-1), delta.max(-1))

    def quick(self) -> Likelihood | None:
        """The likelihood with a COM-Poisson from its table, in float32; or None for any other count.

        "compoisson_mean" has none either, as it solves for mu by the exact series.
        """
        if self.laws.count.log_mu is None or self.laws.count.own_eta is not None:
            return None
        return InFloat32(replace(self, laws=self.laws.quick()))

    def _clock(self, row_time: RowTime, sigma: ArrayLike, values: Values, rows: Values) -> tuple[Array, Array]:
        """w and log dw/dt. For a spline, the second is right only at the exit."""

        def spline_hazards() -> tuple[Array, Array]:
            assert row_time.areas is not None
            weights = spline_weights(jnp.asarray(values["steps"]), rows["middle"][:, 0])
            return weights @ rows["heights"], weights @ row_time.areas

        location, xi = self.predictor("alpha", values, rows), values.get("xi", jnp.zeros(()))
        return self.laws.clock(row_time.log_time, location, sigma, xi, spline_hazards)

    def _row_times(self, rows: Values) -> dict[str, RowTime]:
        """The `points`, any "cure" time, and the times at which subjects "came" and "went" before their gaps."""
        names = [*self.points, "cure"][: len(rows["log_time"])]
        areas = jnp.split(rows["areas"], len(names)) if "areas" in rows else [None] * len(names)
        found = dict(zip(names, map(RowTime, rows["log_time"], areas, [*rows["timed"], 1]), strict=False))
        for name in _OF_SPELLS if _OF_SPELLS[0] in rows else ():
            found[name] = RowTime(rows[name], rows.get(f"{name} areas"), rows[f"{name} timed"])
        return found

    def latencies(self, values: Values, rows: Values) -> dict[str, tuple[Tails, Array]]:
        """The latency's S and its log-density in time, at each of the rows' times, by names such as "exit"."""
        laws, row_times = self.laws, self._row_times(rows)
        sigma = jnp.exp(self.predictor("omega", values, rows)) if "omega" in rows else values.get("sigma", 1.0)
        xi = jnp.asarray(sigma) if laws.latency.xi_is_sigma else values.get("xi", jnp.zeros(()))
        w_cure = self._clock(row_times.pop("cure"), sigma, values, rows)[0] if "cure" in row_times else None

        def log_ratio(designs: Values) -> Array:
            return self.predictor("theta", values, rows | designs)

        def at_change(log_change: Array, step: tuple[Values, Array | None]) -> tuple[Array, Array]:
            designs, areas = step
            w, _ = self._clock(RowTime(jnp.where(log_change < jnp.inf, log_change, 0), areas), sigma, values, rows)
            return log_ratio(designs), laws.cumulative_hazard(LatencyArguments(w, xi, w_cure))

        ratios: Sequence[tuple[Array, ...]]
        if CHANGES in rows:
            log_times = [each.log_time for each in row_times.values()]
            first, later = (
                {key: rows[key][part] for key in design_keys(rows, "theta")} for part in (0, slice(1, None))
            )
            steps = (later, rows.get("change areas"))
            ratios = segments_at(log_times, log_ratio(first), rows[CHANGES], steps, at_change)
        else:
            ratios = [(log_ratio({}),) if "theta" in rows else ()] * len(row_times)

        found = {}
        for (name, row_time), ratio in zip(row_times.items(), ratios, strict=True):
            w, log_slope = self._clock(row_time, sigma, values, rows)
            law = laws.adjusted(laws.latency.law(w, xi), LatencyArguments(w, xi, w_cure, *ratio))
            s = Tails.before_any().unless(jnp.asarray(row_time.timed) > 0, law.tails)
            found[name] = s._replace(log_sf=once(s.log_sf)), law.log_pdf + log_slope
        return found

    def __call__(self, values: Values, rows: Values) -> Array:
        """Each row's log-likelihood, before its weight. The module's docstring has the formulas."""
        predictor, delta = self._predictors(values, rows)
        # Outside rows have no exact events, and their survival is G^ratio.
        log_ratio = rows["outside"] * jnp.log(values[EXTERNAL_RATIO]) if "outside" in rows else None
        latencies = self.latencies(values, rows)
        tails = {name: survival for name, (survival, _) in latencies.items()}
        _, log_pdf = latencies["exit"]
        laws, event = self.laws, rows["event"] > 0
        eta = laws.count.eta(predictor, delta)
        at_exit = tails["exit"]
        # First gather every G and G' that a row needs, so that one call evaluates them all.
        queries = {"exit": PgfArguments(eta, at_exit, rows["event"])}
        if self.entry:  # the laws of those who reach their entry, whose latencies have the density f / S(entry)
            at_entry = tails["entry"]
            spent = at_entry.log_sf == -jnp.inf
            queries["exit"] = PgfArguments(*laws.survivors(eta, delta, at_entry, at_exit), rows["event"])
            log_pdf -= jnp.where(spent, 0, at_entry.log_sf)
        if self.background:
            queries["alive"] = queries["exit"]._replace(order=0.0)
        if self.interval:
            eta_left, through = laws.survivors(eta, delta, at_exit, tails["right"])
            queries["through"] = PgfArguments(eta_left, through, 0.0)
            queries["slope"] = PgfArguments(eta_left, through.halfway(), 1.0)
        log_g = laws.log_pgfs(delta, queries)

        # G(S), or for an event G'(S) f.

        result = log_g["exit"] if log_ratio is None else log_g["exit"] * jnp.exp(log_ratio)
        result += jnp.where(event, log_pdf, 0)
        if self.background:
            result = _with_other_causes(result, log_g["alive"], rows)
        if self.interval:  # times the chance of an event within the interval, for those who reach its left end
            within = laws.count.log_complement(through, log_g["through"], log_g["slope"])
            is_interval = rows["timed"][self.points.index("right")] > 0
            if log_ratio is not None:
                within = _log_event_under_ratio(log_g["through"], within, log_ratio, is_interval & (within > -jnp.inf))
            if "cumulative_hazard" in rows:
                within = log_add(log1mexp(-rows["cumulative_hazard"]), within - rows["cumulative_hazard"])
            result += jnp.where(is_interval, within, 0)
        if _OF_SPELLS[0] in tails:  # times the chance of outlasting each earlier spell
            came, went = (tails[name] for name in _OF_SPELLS)
            outlasted = PgfArguments(*laws.survivors(eta, delta, came, went), 0.0)
            result += rows.get("spell share", 1) * laws.log_pgfs(delta, {"spells": outlasted})["spells"].sum(0)
        if self.entry and not laws.count.allows_cure:
            result = jnp.where(spent, -jnp.inf, result)  # nobody could have entered
        return result


def likelihood_of(problem: Problem) -> CureLikelihood:
    assert isinstance(problem.likelihood, CureLikelihood)
    return problem.likelihood
