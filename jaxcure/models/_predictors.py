"""What models made of formulas share: linear predictors with their offsets and effects, read from a table."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import posterior
from .._arguments import one_of
from ..data import (
    Data,
    Design,
    Events,
    Formula,
    PathDesign,
    Smooth,
    Table,
    Times,
    Uses,
    as_frame,
    checked_table,
    framed,
    matching_labels,
    refuse_stacked,
    smooths_in,
)
from ..effects import EFFECTS, group_rows, groupings_of, smooth_parameters, whole_design, with_drawn_effects
from ..files import tidy
from ..numerics import HostValues
from ._definition import Params
from ._weights import Weights


class Outcome(NamedTuple):
    """A response's arrays for the likelihood, the same as the user knows them, and how any events were read."""

    rows: HostValues
    observed: HostValues
    events: Events | None = None
    times: Times | None = None  # of a survival response
    weights: Weights | None = None


class Predictors:
    """A formula for each vector of coefficients. Any may hold group effects and smooths, and that of `beta` offsets."""

    def __init__(self, formulas: Mapping[str, Formula]) -> None:
        for name, formula in formulas.items():
            if name != "beta" and formula.offsets:
                raise ValueError(f"{formula.argument} cannot have an offset")
            slopes = [term.slopes for term in formula.groups.values() if term.slopes]
            if (formula.cuts and not formula.is_relative) or any(own.cuts for own in slopes):
                raise ValueError(
                    f"in {formula.argument}, period(...) is out of place. It is for the fixed terms of a cure model's "
                    "hazard, as in hazard='~ arm:period(0.5, 2)'."
                )
            if not len(formula.terms) and not formula.is_relative:
                raise ValueError(f"{formula.argument} has no terms. Keep the intercept, and fix {name} in priors.")
        self.formulas, self._slopes = dict(formulas), groupings_of(formulas)
        self.groupings = tuple(self._slopes)
        self.smooths = [Smooth(name, own) for name, formula in formulas.items() for own in formula.smooths]
        grouped_by = [name for grouping in self.groupings for name in grouping.columns]
        in_terms = [name for formula in formulas.values() for name in formula.columns]
        self.covariates = list(dict.fromkeys(in_terms + grouped_by))
        self.factors = {*(name for formula in formulas.values() for name in formula.factors), *grouped_by}
        self.groups_alone = set(grouped_by) - set(in_terms)
        # The covariates that may not change between a subject's episodes.
        steady = [*(f for f in formulas.values() if not f.is_relative), *filter(None, self._slopes.values())]
        self.constant = {*grouped_by, *(name for formula in steady for name in formula.columns)}

    @classmethod
    def of(cls, problem: posterior.Problem) -> "Predictors":
        return cls({name: design.formula for name, design in problem.designs.items() if not name.startswith("z_")})

    def table(
        self,
        data: Data,
        before: Sequence[str],
        after: Sequence[str],
        uses: Uses,
        dropna: bool,
        also: Sequence[str] = (),
        impute: bool = False,
    ) -> Table:
        """The checked columns: those named `before`, the covariates, those named `after`, and those in `also`.

        A dot in a formula stands for every column that has no other part in the model. A column in `also`, such as a
        life table's age, may be a covariate as well. With `impute`, missing covariates get stand-ins.
        """
        data = framed(data)
        rest: tuple[str, ...] = ()
        if any(formula.has_dot for formula in self.formulas.values()):
            own = [name for f in self.formulas.values() for name in (*f.grouping_columns, *f.offset_columns)]
            taken = {
                name.casefold() for name in (*before, *after, *own, *uses.times, *uses.factors) if name not in also
            }
            rest = tuple(str(name) for name in as_frame(data) if tidy(str(name)).casefold() not in taken)
        whole = self.expanded(rest)
        formulas = whole.formulas.values()
        complete = {*before, *after, *(name for f in formulas for name in (*f.grouping_columns, *f.offset_columns))}
        uses = uses._replace(
            imputable=set(whole.covariates) - complete if before else (),
            factors={*uses.factors, *whole.factors},
            covariates={name for formula in formulas for name in formula.fixed_columns},
            subtracted={name for formula in formulas for name in formula.subtracted},
            as_they_are={*uses.as_they_are, *(name for formula in formulas for name in formula.as_they_are)},
            labels={label for formula in formulas for label in formula.labels},
        )
        table = checked_table(data, [*before, *whole.covariates, *after, *also], uses, dropna, impute)
        refuse_stacked(data, table)
        return table._replace(rest=rest)

    def expanded(self, rest: Sequence[str]) -> "Predictors":
        return Predictors({name: formula.expanded(rest) for name, formula in self.formulas.items()})

    def checked_priors(
        self, priors: posterior.GivenPriors | None, scalars: Iterable[str]
    ) -> dict[str, posterior.Prior]:
        sds = [grouping.sd for grouping in self.groupings] + [smooth.sd for smooth in self.smooths]
        spreads = [name for sd in sds for name in (sd, posterior.precision_name(sd))]
        correlations = [grouping.correlation for grouping in self.groupings if grouping.is_correlated]
        return posterior.checked_priors(priors, [*self.formulas, *scalars, *spreads, *correlations])

    def needed(self, data: Data | None, effects: str) -> list[str]:
        """The columns of new rows. Those of groups may be left out, unless the groups are to be the fitted ones."""
        if one_of("effects", effects, EFFECTS) == "fitted":
            return self.covariates
        present = (
            self.covariates if data is None else [tidy(str(name)).casefold() for name in as_frame(data, "newdata")]
        )
        kept = {name for name in self.groups_alone if effects == "new" and {name, name.casefold()} & set(present)}
        return [name for name in self.covariates if name not in self.groups_alone - kept]

    def new_designs(self, problem: posterior.Problem, table: Table, effects: str) -> HostValues:
        """The designs of new rows, coded as the fitted ones were, with their offsets and their groups."""
        rows: HostValues = {}
        for name, design in problem.designs.items():
            rows |= design.arrays(name, table)
        if "offset" in problem.rows:
            rows["offset"] = problem.designs["beta"].offset(table)
        return rows | group_rows(problem, self.groupings, table, effects)

    def problem(
        self,
        table: Table,
        outcome: Outcome,
        likelihood: posterior.Likelihood,
        declare: Callable[[HostValues, HostValues], dict[str, posterior.Declared]],
        priors: Mapping[str, posterior.Prior],
    ) -> posterior.Problem:
        """The problem: a design for each formula, the outcome's arrays, and every parameter with its default prior.

        `declare(rows, observed)` gives the model's parameters. Those of group effects are added here.
        """
        weights = outcome.observed.get("weight", np.ones(len(table.frame)))
        formulas = {name: formula.expanded(table.rest) for name, formula in self.formulas.items()}
        formulas |= {grouping.slopes: slopes for grouping, slopes in self._slopes.items() if slopes}
        designs = {
            name: PathDesign(own, table, weights, outcome.times) if own.is_relative else Design(own, table, weights)
            for name, own in formulas.items()
        }
        rows = {"weight": np.ones(len(table.frame)), **outcome.rows}
        for name, design in designs.items():
            rows |= design.arrays(name)
        if "beta" in designs and designs["beta"].formula.offsets:
            rows["offset"] = designs["beta"].offset(table)
        declared = declare(rows, outcome.observed)
        units = {name: kind.unit for name, kind in declared.items() if isinstance(kind, posterior.Coefficients)}
        own: dict[str, posterior.Declared] = {}
        for grouping in self.groupings:
            rows[grouping.effects], levels = grouping.codes(table)
            own |= grouping.declared(levels, designs.get(grouping.slopes), units[grouping.predictor])
        for smooth in smooths_in(rows):
            own |= smooth_parameters(smooth, designs[smooth.predictor], units[smooth.predictor])
        declared = {name: kind for name, kind in declared.items() if name not in designs or designs[name].labels}
        declared |= dict(sorted(own.items(), key=lambda item: isinstance(item[1], posterior.Effects)))
        readings = (*table.readings, *(part.reading for part in (outcome.events, outcome.weights) if part))
        problem = posterior.Problem(table, designs, likelihood, rows, outcome.observed, declared, priors, readings)
        return replace(problem, has_sampling_weights=bool(outcome.weights and outcome.weights.are_sampling))


def predictor_draws(name: str, rows: HostValues, values: HostValues, effects: HostValues) -> np.ndarray:
    """A linear predictor of shape ([step, ]row, draw), with its offset and its effects. One that is absent is 0."""
    total = np.zeros((1, 1))
    if name in values:
        coefficients, design = whole_design(name, values, rows)
        total = design.swapaxes(-1, -2) @ coefficients.T
    if name == "beta" and "offset" in rows:
        total = total + rows["offset"][:, None]
    return total + effects[name] if name in effects else total


def true_values(blank: posterior.Problem, params: Params, rng: np.random.Generator) -> HostValues:
    """For simulation: a value for every parameter. Effects that `params` lacks are drawn."""
    optional = [*blank.effects, *(name for effects in blank.effects.values() for name in effects.law)]
    return with_drawn_effects(blank, blank.parameters(params, optional), rng)


def with_columns(data: Data, columns: Mapping[str, object]) -> pd.DataFrame:
    """The data as a frame with these columns, in the place of any that differ from them only in case."""
    own = data if isinstance(data, Mapping) else as_frame(data)
    labels = {name: matching_labels(own, name) for name in columns}
    columns = {str(labels[name][0]) if len(labels[name]) == 1 else name: new for name, new in columns.items()}
    if isinstance(data, Mapping) and all(
        isinstance(column, np.ndarray) for column in [*data.values(), *columns.values()]
    ):
        return as_frame({**data, **columns})  # a study spends half as long on this as on `assign`
    return as_frame(own).assign(**columns)
