"""A count and a latency together, at one point."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...distributions import LogLaw, Tails
from ...numerics import once
from .. import COUNTS, Count
from ._latencies import LATENCIES, Latency

Numeric = TypeVar("Numeric", np.ndarray, Array)


def series_effort(log_mu: Numeric, delta: Numeric) -> Numeric:
    """Roughly the log of the length of a COM-Poisson's series, which grows as 1 / nu, and for mu over 1 faster."""
    return delta + log_mu / 2


class Query(NamedTuple):
    """The arguments of one log G or log G' for each row."""

    eta: Array
    s: Tails
    order: ArrayLike


class Place(NamedTuple):
    """A time on the latency's own scale, with what else its law needs there."""

    w: Array
    xi: Array
    w_cure: Array | None = None  # the cure time on that scale
    log_ratio: Array | None = None  # of the hazard


@dataclass(frozen=True)
class CureLaws:
    """A count and a latency. Its methods are elementwise. In those for predictions, w may be infinite."""

    count_name: str
    latency_name: str
    plateau: bool = False  # the prior lets a COM-Poisson's nu grow so large that N is all but fixed

    @property
    def count(self) -> Count:
        return COUNTS[self.count_name]

    @property
    def latency(self) -> Latency:
        return LATENCIES[self.latency_name]

    def log_pgfs(self, delta: Array, queries: Mapping[str, Query]) -> dict[str, Array]:
        """log G or log G' for each query, from one call, so that a series is compiled once."""
        log_pgf = partial(self.count.log_pgf, often_steep=True) if self.plateau else self.count.log_pgf
        if len(queries) == 1:
            return {name: log_pgf(eta, delta, s, order) for name, (eta, s, order) in queries.items()}
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(list(queries.values()))))

        def stacked(*parts: ArrayLike) -> Array:
            return jnp.stack([jnp.broadcast_to(part, shape) for part in parts])

        eta, s, order = jax.tree.map(stacked, *queries.values())
        return dict(zip(queries, log_pgf(eta, delta, s, order), strict=True))

    def survivors(self, eta: Array, delta: Array, earlier: Tails, later: Tails) -> tuple[Array, Tails]:
        """The eta and the latency's survival at a later time, of those with no event by an earlier one.

        If every cause has come by then, they have none left, which is written as S = 1 from there on.
        """
        spent = earlier.log_sf == -jnp.inf
        earlier, later = (s.unless(spent, Tails.before_any()) for s in (earlier, later))
        return self.count.given_survival(eta, delta, earlier), later.given(earlier)

    def adjusted(self, law: LogLaw, place: Place) -> LogLaw:
        """The baseline's law, cut at the cure time, and then under the hazard ratio."""
        if place.w_cure is not None:
            law = law.cut(self.latency.law(place.w_cure, place.xi).tails, place.w < place.w_cure)
        return law if place.log_ratio is None else law.with_hazard_ratio(place.log_ratio)

    def _law(self, place: Place) -> LogLaw:
        finite = ~jnp.isinf(place.w)
        law = self.adjusted(
            self.latency.law(jnp.where(finite, place.w, 0), place.xi).within(finite, place.w > 0), place
        )
        return law._replace(log_sf=once(law.log_sf))

    def tails_at_cure(self, eta: Array, delta: Array, place: Place) -> Tails:
        return self.latency.law(cast(Array, place.w_cure), place.xi).tails

    def log_survival(self, eta: Array, delta: Array, place: Place) -> Array:
        """log G(S)."""
        return self.log_pgfs(delta, {"survival": Query(eta, self._law(place).tails, 0.0)})["survival"]

    def eta_of_survivors(self, eta: Array, delta: Array, place: Place) -> Array:
        """The eta of those with no event by w; -inf if none of them can have a cause left."""
        return self.count.given_survival(eta, delta, self._law(place).tails)

    def log_causes_and_hazard(self, eta: Array, delta: Array, place: Place) -> tuple[Array, Array]:
        """log E[N] among those with no event by w, and the log of their hazard on the scale of w."""
        law = self._law(place)
        eta, _ = self.survivors(eta, delta, law.tails, law.tails)
        log_causes = self.log_pgfs(delta, {"mean": Query(eta, Tails.before_any(), 1.0)})["mean"]
        only_cured_are_left = (law.log_sf == -jnp.inf) & self.count.allows_cure
        return log_causes, jnp.where(only_cured_are_left, -jnp.inf, log_causes + law.log_hazard)

    def log_cured_and_uncured(self, eta: Array, delta: Array, place: Place) -> tuple[Array, Array]:
        """The logs of the shares with N = 0 and with N > 0, among those with no event by w."""
        eta, s = self.survivors(eta, delta, self._law(place).tails, Tails.after_all())
        log_g = self.log_pgfs(delta, {"cured": Query(eta, s, 0.0), "slope": Query(eta, s.halfway(), 1.0)})
        log_cured = log_g["cured"] if self.count.allows_cure else jnp.full_like(eta, -jnp.inf)
        return log_cured, self.count.log_complement(s, log_g["cured"], log_g["slope"])
