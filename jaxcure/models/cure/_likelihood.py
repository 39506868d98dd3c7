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

from ...data import Times
from ...distributions import Tails
from ...effects import Grouping, plus_effects
from ...numerics import AnyArray, HostValues, Values, log, log1mexp, log_add, once
from ...posterior import Problem, Stage, linear, pointwise
from ...runtime import Engine, Partial
from ._background import Background
from ._laws import CureLaws, Place, Query, gompertz_logs, series_effort
from ._spline import Spline, spline_weights

FOR_EVER = -1.0  # in a row's `timed`: its time is infinite
_WORTH_A_PROGRAM = 100_000  # rows times draws
_READ_BY_COUNT = ("weight", "event", "hazard", "hazard_share", "cumulative_hazard")


def _with_other_causes(log_own: Array, log_alive: Array, rows: Values) -> Array:
    """For an event, log(e^own + h e^alive), where h is the background hazard. A merged row has several h."""
    hazards = jnp.atleast_2d(rows["hazard"])
    possible = (rows["event"] > 0) & (hazards[0] > 0) & (log_alive > -jnp.inf)
    alive, gap = jnp.where(possible, log_alive, 0), jnp.where(possible, log_own, 0) - jnp.where(possible, log_alive, 0)
    scale = jnp.maximum(gap, 0)
    terms = log(jnp.where(possible, hazards, 1) * once(jnp.exp(-scale)) + once(jnp.exp(gap - scale)))
    return jnp.where(possible, alive + scale + (rows.get("hazard_share", 1) * terms).sum(0), log_own)


@dataclass(frozen=True)
class CureLikelihood:
    """Each row's contribution, as the table of study designs in docs/models.md gives it."""

    laws: CureLaws
    shared_dispersion: bool  # all rows have one delta, so they share the series' powers
    interval: bool = False
    entry: bool = False
    background: bool = False
    groupings: tuple[Grouping, ...] = ()
    shared_latency: bool = False  # all rows have one time and one law of it, as in most predictions

    @property
    def has_loop(self) -> bool:
        return self.laws.count.log_mu is not None or self.laws.latency.has_loop

    @property
    def points(self) -> list[str]:
        """The times of a row at which the latency is needed."""
        return [name for name, used in {"exit": True, "right": self.interval, "entry": self.entry}.items() if used]

    def time_rows(self, times: Times, context: "Context") -> HostValues:
        """The `points` as logs, of shape (point, row). Where one is 0 or absent, `timed` is 0.

        A cure time follows them as one more point. A spline has its bases at each, one under another.
        """
        right = np.where(times.bracketed, times.right, 0)
        points = np.array([{"exit": times.left, "right": right, "entry": times.entry}[name] for name in self.points])
        filler = np.median(points[points > 0]) if (points > 0).any() else 1.0
        rows = {"timed": (points > 0).astype(float), "event": times.exact.astype(float)}
        points = np.where(points > 0, points, filler)
        if context.cure_time is not None:
            points = np.vstack([points, np.full(len(right), context.cure_time)])
        if spline := context.spline:
            heights, areas = spline.bases(points)
            rows["heights"], rows["areas"] = heights[0].T, np.concatenate(areas, 1).T
            rows["middle"] = np.repeat(spline.scaled_middle()[:, None], len(right), 1)
        return {"log_time": np.log(points), **rows}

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
        return series_effort(log_mu.max(-1), delta.max(-1))

    def _clock(self, place: int, sigma: ArrayLike, values: Values, rows: Values) -> tuple[Array, Array]:
        """w and log dw/dt at one of the points. For a spline, the second is right only at the exit."""
        log_time, location = rows["log_time"][place], self.predictor("alpha", values, rows)
        if self.laws.latency.clock == "log":
            return (log_time - location) * (1 / sigma), -jnp.log(sigma) - log_time
        if self.laws.latency.clock == "gompertz":
            log_cumulative, log_hazard = gompertz_logs(log_time, values["xi"])
        else:
            weights = spline_weights(jnp.asarray(values["steps"]), rows["middle"][:, 0])
            areas = rows["areas"][place * len(weights) : (place + 1) * len(weights)]
            log_cumulative, log_hazard = log(weights @ areas), log(weights @ rows["heights"])
        return log_cumulative - location, log_hazard - log_cumulative

    def latency_at(self, point: str, values: Values, rows: Values) -> tuple[Tails, Array]:
        """The latency's survival and its log-density in time, at each row's "exit", "right" or "entry"."""
        laws, number = self.laws, self.points.index(point)
        sigma = jnp.exp(self.predictor("omega", values, rows)) if "omega" in rows else values.get("sigma", 1.0)
        w, log_slope = self._clock(number, sigma, values, rows)
        place = Place(w, jnp.asarray(sigma) if laws.latency.xi_is_sigma else values.get("xi", jnp.zeros(())))
        if len(rows["log_time"]) > len(self.points):
            place = place._replace(w_cure=self._clock(len(self.points), sigma, values, rows)[0])
        if "theta" in rows:
            place = place._replace(log_ratio=self.predictor("theta", values, rows))
        law = laws.adjusted(laws.latency.law(w, place.xi), place)
        timed = rows["timed"][number]
        s = Tails.before_any().unless(timed > 0, law.tails).unless(timed == FOR_EVER, Tails.after_all())
        return s._replace(log_sf=once(s.log_sf)), law.log_pdf + log_slope

    def parts(self, values: Values, rows: Values) -> Values:
        """All that the count needs: its predictors, the latency's tails at each point, and its density at the exit."""
        found = dict(zip(("predictor", "delta"), self._predictors(values, rows), strict=True))
        if self.shared_latency:
            rows = {name: a[..., :1] for name, a in rows.items()}
        for point in self.points:
            (found[f"{point} log_sf"], found[f"{point} log_cdf"]), log_pdf = self.latency_at(point, values, rows)
            found.setdefault("log_pdf", log_pdf)
        return found

    def stages(self, names: Sequence[str]) -> tuple[Stage, ...]:
        """`parts` and then `given_parts`. Each is rid of what only the other reads, so that models share it."""
        of_latency = replace(self, laws=CureLaws("none", self.laws.latency_name), background=False)
        of_count = replace(self, laws=replace(self.laws, latency_name="weibull"), groupings=(), shared_latency=False)
        tails = [f"{point} {tail}" for point in self.points for tail in Tails._fields]
        by_row = dict.fromkeys(["predictor", "log_pdf", *tails], True)
        by_row["delta"] = "gamma" in names and not self.shared_dispersion
        return (
            Stage(
                Partial.of(_parts, likelihood=of_latency),
                tuple(name for name in names if name not in _READ_BY_COUNT),
                tuple(by_row.items()),
            ),
            Stage(
                Partial.of(_given_parts, likelihood=of_count),
                ("timed", *(name for name in names if name in _READ_BY_COUNT)),
            ),
        )

    def __call__(self, values: Values, rows: Values) -> Array:
        return self.given_parts(self.parts(values, rows), rows)

    def given_parts(self, parts: Values, rows: Values) -> Array:
        laws, event, delta, log_pdf = self.laws, rows["event"] > 0, parts["delta"], parts["log_pdf"]
        eta = laws.count.eta(parts["predictor"], delta)
        tails = {point: Tails(parts[f"{point} log_sf"], parts[f"{point} log_cdf"]) for point in self.points}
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

        result = log_g["exit"] + jnp.where(event, log_pdf, 0)
        if self.background:
            result = _with_other_causes(result, log_g["alive"], rows)
        if self.interval:
            within = laws.count.log_complement(through, log_g["through"], log_g["slope"])
            if "cumulative_hazard" in rows:
                within = log_add(log1mexp(-rows["cumulative_hazard"]), within - rows["cumulative_hazard"])
            result += jnp.where(rows["timed"][self.points.index("right")] > 0, within, 0)
        if self.entry and not laws.count.allows_cure:
            result = jnp.where(spent, -jnp.inf, result)  # nobody could have entered
        return result


def _parts(values: Values, rows: Values, likelihood: CureLikelihood) -> Values:
    return likelihood.parts(values, rows)


def _given_parts(parts: Values, rows: Values, likelihood: CureLikelihood) -> Array:
    return likelihood.given_parts(parts, rows)


def likelihood_of(problem: Problem) -> CureLikelihood:
    assert isinstance(problem.likelihood, CureLikelihood)
    return problem.likelihood


def observed_times(problem: Problem) -> tuple[Times, np.ndarray]:
    observed = problem.observed
    return Times(observed["entry"], observed["y"], observed["right"]), observed["weight"]


def last_time(problem: Problem) -> float:
    """The end of follow-up, among the rows of some weight."""
    times, weights = observed_times(problem)
    return times.of_rows(weights > 0).last


class Context(NamedTuple):
    """What a cure model's curves need besides the parameters."""

    cure_time: float | None = None
    spline: Spline | None = None
    background: Background | None = None
    time_unit: str | None = None


def context_of(problem: Problem) -> Context:
    assert isinstance(problem.context, Context)
    return problem.context


def background_log_survival(problem: Problem) -> np.ndarray | None:
    """Each row's log chance of outliving other causes, which its likelihood leaves out. Only a life table gives it."""
    if (background := context_of(problem).background) is None:
        return None if np.any(problem.observed.get("hazard", 0)) else np.zeros(problem.count)
    times, _ = observed_times(problem)
    return -background.between(background.cells.subjects(problem.table), times.entry, times.left)


def log_survivals(problem: Problem, rows: HostValues, values: HostValues, times: np.ndarray) -> np.ndarray:
    """log G(S) of shape (row, draw), at a time for each row. It is the likelihood of rows that are censored there."""
    plain = replace(likelihood_of(problem), interval=False, entry=False, background=False)
    censored = Times(np.zeros(len(times)), np.where(np.isinf(times), 1, times), np.full(len(times), np.inf))
    own = {name: a for name, a in rows.items() if name not in _READ_BY_COUNT}
    own |= plain.time_rows(censored, context_of(problem)) | {"weight": np.ones(len(times))}
    own["timed"][0, np.isinf(times)] = FOR_EVER
    if len(times) * len(values["alpha"]) >= _WORTH_A_PROGRAM:
        of_latency = [a for name, a in own.items() if name not in ("beta", "gamma", "offset")]
        plain = replace(plain, shared_latency=all((a == a[..., :1]).all() for a in of_latency))
    return pointwise(plain, own, values, Engine(threads=1)).T  # blocks of rows go side by side
