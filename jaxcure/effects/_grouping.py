"""Group effects: what they add to a model's parameters, to its rows, and to a linear predictor."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ..data import Design, Formula, Smooth, Table, group_codes, smooths_in
from ..numerics import Values
from ..posterior import Correlation, Declared, Effects, Scalar, linear


def _spread(unit: float) -> Scalar:
    return Scalar(dist.HalfNormal(2.0 * unit, validate_args=False), typical=unit / 2, lowest=0.0)


def smooth_parameters(smooth: Smooth, design: Design, unit: float) -> dict[str, Declared]:
    """A smooth's bends are effects too. Its rows have a share of each, where a group's rows have one whole."""
    return {
        smooth.sd: _spread(unit),
        smooth.effects: Effects(design.smooth_labels(smooth.name), smooth.sd, is_smooth=True),
    }


@dataclass(frozen=True)
class Grouping:
    """A term (1 | g) or (x | g) in the predictor of some coefficients.

    The rows hold each one's level under the name of the effects, and the design of any slopes under `slopes`.
    """

    name: str
    columns: tuple[str, ...]
    predictor: str = "beta"
    has_slopes: bool = False
    is_correlated: bool = False

    @property
    def effects(self) -> str:
        return f"u_{self.name}"

    @property
    def sd(self) -> str:
        return f"sd_{self.name}"

    @property
    def correlation(self) -> str:
        return f"corr_{self.name}"

    @property
    def slopes(self) -> str:
        return f"z_{self.name}"

    def codes(self, table: Table) -> tuple[np.ndarray, list[str]]:
        return group_codes(table.frame, list(self.columns))

    def declared(self, levels: list[str], slopes: Design | None, unit: float) -> dict[str, Declared]:
        """The term's parameters. A priori, a slope's effect over one sd of its covariate is as an intercept's."""
        if slopes is None:
            return {self.sd: _spread(unit), self.effects: Effects(levels, self.sd)}
        slopes.orthonormal_basis(np.full(len(slopes.fitted), 1 / len(slopes.fitted)))  # refuses aliased terms
        terms, widths = tuple(slopes.labels), slopes.fitted.std(0)
        units = unit / np.where(widths > 0, widths, 1)
        found: dict[str, Declared] = {
            self.sd: Scalar(dist.HalfNormal(2 * units, validate_args=False), units / 2, 0.0, terms)
        }
        if self.is_correlated and len(terms) > 1:
            found[self.correlation] = Correlation(terms)
        return found | {
            self.effects: Effects(levels, self.sd, terms, self.correlation if self.correlation in found else "")
        }

    def part(self, effects: Array, rows: Values) -> Array:
        own = effects.at[rows[self.effects]].get(mode="promise_in_bounds")
        if not self.has_slopes:
            return own
        return sum((own[:, j] * term for j, term in enumerate(rows[self.slopes])), jnp.zeros(()))


def groupings_of(formulas: Mapping[str, Formula]) -> dict[Grouping, Formula | None]:
    """Each grouping with the formula of its slopes. A factor in a second predictor is named for that one too."""
    found: dict[Grouping, Formula | None] = {}
    for predictor, formula in formulas.items():
        for name, term in formula.groups.items():
            own = f"{name}_{formula.argument}" if any(name == other.name for other in found) else name
            has_slopes = term.slopes is not None
            found[Grouping(own, tuple(term.columns), predictor, has_slopes, has_slopes and term.is_correlated)] = (
                term.slopes
            )
    return found


def plus_effects(
    eta: Array, predictor: str, groupings: Iterable[Grouping], values: Values, rows: Values, without: str = ""
) -> Array:
    """The named predictor with its smooths and each row's group effects added, but for those named by `without`."""
    for smooth in smooths_in(rows, predictor):
        eta = eta + linear(values[smooth.effects], rows[smooth.key])
    for grouping in sorted(groupings, key=lambda grouping: grouping.effects):
        if grouping.predictor == predictor and grouping.effects != without:
            eta = eta + grouping.part(values[grouping.effects], rows)
    return eta + rows[shift_of(predictor)] if shift_of(predictor) in rows else eta


def shift_of(predictor: str) -> str:
    """The name of a row's further part of a predictor, by which a sampler can take the likelihood's differences."""
    return f"{predictor} shift"
