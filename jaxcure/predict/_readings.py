"""What is read off a survival curve.

Each reading but the quantile holds among some of a row's people, such as those with no event so far. So that of a
population is the mean over its rows, each weighted by its share of such people. A reading gives both, as an `Among`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from ..models.cure import FitCurve
from ..numerics import Numbers
from ..posterior import Among, Shape
from ._curve import Curve
from ._integrals import Span, area

_LOG_LONGEST = 700.0  # about the largest log time that a float can hold
_HALVINGS = 41


class Terms(NamedTuple):
    """A prediction is for those with no event by the time `given`, if there is one. The others are a `Span`'s."""

    given: Numbers | None
    discount_rate: Numbers
    years: Numbers

    @property
    def start(self) -> Array:
        return jnp.asarray(0.0 if self.given is None else self.given)


# From a curve, the terms, and whether the shares are needed for a mean, to a function of the time.
Reading: TypeAlias = Callable[[Curve, Terms, bool], Callable[[Array], Among]]


def _log_reached(curve: Curve, terms: Terms) -> Array | float:
    return 0.0 if terms.given is None else curve.log_survival(jnp.log(terms.given))


def _among_survivors(curve: Curve, log_value: Callable[[Array], Array], is_mean: bool) -> Callable[[Array], Among]:
    return lambda time: Among(jnp.exp(log_value(jnp.log(time))), curve.log_survival(jnp.log(time)) if is_mean else 0.0)


def log_survival(curve: Curve, terms: Terms, is_mean: bool) -> Callable[[Array], Among]:
    """log S(t), for each row alone."""
    return lambda time: Among(curve.log_survival(jnp.log(time)))


def survival(curve: Curve, terms: Terms, is_mean: bool) -> Callable[[Array], Among]:
    """S(t) / S(given)."""
    log_reached = _log_reached(curve, terms)

    def at(time: Array) -> Among:
        return Among(jnp.exp(curve.log_survival(jnp.log(jnp.maximum(time, terms.start))) - log_reached), log_reached)

    return at


def restricted_mean(curve: Curve, terms: Terms, is_mean: bool) -> Callable[[Array], Among]:
    """The discounted time free of the event, from `given` to a horizon."""
    log_reached = _log_reached(curve, terms)

    def until(horizon: Array) -> Among:
        span = Span(terms.start, jnp.maximum(horizon, terms.start), terms.discount_rate, terms.years)
        return Among(area(curve, span, log_reached), log_reached)

    return until


def hazard(curve: Curve, terms: Terms, is_mean: bool) -> Callable[[Array], Among]:
    """h(t). It is infinite where nobody is left."""
    return _among_survivors(curve, curve.log_hazard, is_mean)


def cure_probability(curve: Curve, terms: Terms, is_mean: bool) -> Callable[[Array], Among]:
    """P(cured | T > t)."""
    return _among_survivors(curve, lambda log_time: curve.log_shares(log_time)[0], is_mean)


def cure_fraction(curve: Curve, terms: Terms, is_mean: bool) -> Callable[[Array], Among]:
    """P(cured | T > given)."""
    if terms.given is None:
        return lambda _: Among(jnp.exp(curve.log_never()))
    return lambda _: cure_probability(curve, terms, is_mean)(terms.start)


def uncured_survival(curve: Curve, terms: Terms, is_mean: bool) -> Callable[[Array], Among]:
    """P(T > t | T > given, and not cured)."""

    def log_uncured_alive(time: Array) -> Array:
        return curve.log_survival(jnp.log(time)) + curve.log_shares(jnp.log(time))[1]

    log_reached = _log_reached(curve, terms) + curve.log_shares(jnp.log(terms.start))[1]
    return lambda time: Among(jnp.exp(jnp.minimum(log_uncured_alive(time) - log_reached, 0)), log_reached)


def latent_count(curve: Curve, terms: Terms, is_mean: bool) -> Callable[[Array], Among]:
    """E[N], which only a fit's own curve has."""
    assert isinstance(curve, FitCurve)
    return lambda _: Among(curve.mean_count())


def time_quantile(log_survival: Callable[[Array], Array], q: Array, terms: Terms, shape: Shape) -> Array:
    """The time by which a share q has had the event, by bisection in log time. It is infinite if too many never do.

    `log_survival` may be that of a row or of a population.
    """
    level = jnp.log1p(-q) + (0 if terms.given is None else log_survival(jnp.full(shape, jnp.log(terms.given))))

    def halve(number: Array, log_time: Array) -> Array:
        alive, step = log_survival(log_time), _LOG_LONGEST / 2.0 ** (number + 1)
        return log_time + jnp.where(alive > level, step, jnp.where(alive <= level, -step, jnp.nan))

    log_time = lax.fori_loop(0, _HALVINGS, halve, jnp.zeros(shape))
    return jnp.where(log_time > _LOG_LONGEST - 1, jnp.inf, jnp.exp(log_time))
