"""Each row's log-likelihood as a parabola b e - w e^2 / 2, where e is the effects' part of one predictor."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data import smooths_in
from ..numerics import AnyArray, HostValues, Values, on_host
from ..posterior import Posterior, Problem, weighted
from ._grouping import Grouping, plus_effects, shift_of
from ._prediction import fitted_effects
from ._predictor import Predictor, fixed_part

_LONGEST_SHIFT = 2  # of a parabola's centre, as a full Newton step can overshoot; also its widest spread
_FIRST_SPREAD, _LEAST_SPREAD = 0.3, 0.02
_LEAST_SHARE = 0.2
_NEVER_AT_START = 1e-12  # the mean square of a smooth's column that belongs to a later period


def at_start(rows: dict[str, AnyArray]) -> dict[str, AnyArray]:
    """The rows with each smooth's design as it is at time 0. A row has one parabola, though that design may change."""
    return rows | {own.key: rows[own.key][0] for own in smooths_in(rows) if rows[own.key].ndim == 3}


class Parabola(NamedTuple):
    """Each row's b and w, with its weight in them."""

    pull: Array
    weight: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AtPredictor:
    """A row's parabola has the mean slope and curvature at the predictor's `centre`, less and plus its `spread`."""

    predictor: Predictor = field(metadata={"static": True})
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def first(cls, predictor: Predictor, posterior: Posterior) -> "AtPredictor":
        guess = predictor.first_guess(on_host(posterior.rows))
        return cls(predictor, guess, np.zeros(len(guess)))

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        return self.predictor.groupings

    @property
    def effects(self) -> HostValues:
        return {}

    def parabolas(self, posterior: Posterior, values: Values, effects: Values) -> dict[str, Parabola]:
        rows, sides = posterior.rows, self.centre + np.array([[-1], [1]]) * self.spread
        working = self.predictor.working(jnp.asarray(sides), values, rows)
        slope, weight = (weighted((below + above) / 2, rows) for below, above in (working.slope, working.weight))
        pull = slope + weight * (self.centre - fixed_part(self.predictor, values, rows))
        return {self.predictor.coefficients: Parabola(pull, weight)}

    def rematched(self, posterior: Posterior, draws: HostValues) -> "AtPredictor":
        name, rows = self.predictor.coefficients, on_host(posterior.rows)
        if name in posterior.fixed:
            coordinates = np.asarray(posterior.fixed[name])
        else:
            basis, value = posterior.site(name).basis, draws[name][0]
            coordinates = value if basis is None else np.linalg.solve(basis, value)
        fixed = coordinates @ rows[name] + rows.get("offset", 0)
        eta = fixed[:, None] + fitted_effects(self.groupings, rows, draws)[name]
        centre = self.centre + np.clip(eta.mean(1) - self.centre, -_LONGEST_SHIFT, _LONGEST_SHIFT)
        return replace(self, centre=centre, spread=np.minimum(eta.std(1), _LONGEST_SHIFT))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AtEffects:
    """For any likelihood: a row's parabola passes through it at these `effects`, and a `spread` to either side."""

    groupings: tuple[Grouping, ...] = field(metadata={"static": True})
    effects: HostValues
    spreads: HostValues  # by predictor, for each row
    units: HostValues  # of each predictor

    @classmethod
    def first(cls, groupings: tuple[Grouping, ...], problem: Problem, posterior: Posterior) -> "AtEffects":
        predictors = [g.predictor for g in groupings] + [smooth.predictor for smooth in smooths_in(problem.rows)]
        units = {name: np.asarray(getattr(problem.declared.get(name), "unit", 1.0), float) for name in predictors}
        spreads = {name: np.full(posterior.row_count, _FIRST_SPREAD * unit) for name, unit in units.items()}
        return cls(groupings, {site.name: np.zeros(site.shape) for site in posterior.effects}, spreads, units)

    def parabolas(self, posterior: Posterior, values: Values, effects: Values) -> dict[str, Parabola]:
        rows, values, found = posterior.rows, dict(values), {}
        for grouping in self.groupings:  # no further from its own effects than a step of Newton's can be trusted
            own, reach = self.effects[grouping.effects], _LONGEST_SHIFT * self.units[grouping.predictor]
            if grouping.has_slopes:
                reach = reach / jnp.sqrt(jnp.mean(rows[grouping.slopes] ** 2, 1))
            values[grouping.effects] = own + reach * jnp.tanh((effects[grouping.effects] - own) / reach)
        for smooth in smooths_in(rows):
            own, design = self.effects[smooth.effects], at_start(rows)[smooth.key]
            reach = _LONGEST_SHIFT * self.units[smooth.predictor] / jnp.sqrt(jnp.mean(design**2, 1) + _NEVER_AT_START)
            values[smooth.effects] = own + reach * jnp.tanh((effects[smooth.effects] - own) / reach)
        for name, spread in self.spreads.items():

            def shifted(shift: Array, name: str = name) -> Array:
                return weighted(posterior.likelihood(values, rows | {shift_of(name): shift}), rows)

            below, here, above = jax.vmap(shifted)(np.array([[-1], [0], [1]], spread.dtype) * spread)
            is_inside = jnp.isfinite(below + here + above)
            slope = jnp.where(is_inside, (above - below) / (2 * spread), 0)
            curvature = jnp.where(is_inside, (2 * here - below - above) / spread**2, 0)
            # A row that curves upward cannot have its own weight, so the others give that much up between them.
            downward = jnp.maximum(curvature, 0)
            weight = downward * jnp.maximum(curvature.sum() / (downward.sum() + 1e-30), _LEAST_SHARE)
            found[name] = Parabola(
                slope + weight * plus_effects(jnp.zeros(()), name, self.groupings, values, at_start(rows)), weight
            )
        return found

    def rematched(self, posterior: Posterior, draws: HostValues) -> "AtEffects":
        rows, effects = at_start(on_host(posterior.rows)), {}
        for grouping in self.groupings:
            old = self.effects[grouping.effects]
            step = draws[grouping.effects].mean(0) - old
            in_rows = fitted_effects([grouping], rows, {grouping.effects: step[None]})[grouping.predictor][:, 0]
            furthest = np.ones(len(old))
            np.maximum.at(
                furthest, rows[grouping.effects], np.abs(in_rows) / _LONGEST_SHIFT / self.units[grouping.predictor]
            )
            effects[grouping.effects] = old + (step.T / furthest).T
        parts = fitted_effects(self.groupings, rows, draws)
        for smooth in smooths_in(rows):
            old, design = self.effects[smooth.effects], rows[smooth.key]
            step = draws[smooth.effects].mean(0) - old
            furthest = np.sqrt(np.mean((step @ design) ** 2)) / _LONGEST_SHIFT / self.units[smooth.predictor]
            effects[smooth.effects] = old + step / max(furthest, 1)
            parts[smooth.predictor] = parts.get(smooth.predictor, 0) + (draws[smooth.effects] @ design).T
        spreads = {
            name: np.clip(part.std(1), _LEAST_SPREAD * self.units[name], _LONGEST_SHIFT * self.units[name])
            for name, part in parts.items()
        }
        return replace(self, effects=effects, spreads=spreads)


# Where the parabolas touch. Each gives every predictor's `parabolas` near some effects, given the other parameters,
# and can be `rematched` over the range of draws of the effects that share their other parameters.
Expansion = AtPredictor | AtEffects
