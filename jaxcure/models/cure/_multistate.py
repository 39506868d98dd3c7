"""Cure fits as the parts of a model of states: their draws in pairs, and the rows that they share."""

import math
from collections.abc import Mapping

import numpy as np

from ...data import Table, changing_columns
from ...results import Course, Mixture, Part, Record, name_of
from ...runtime import random_stream
from .. import Predictors, WeightedRows
from ._likelihood import likelihood_of
from ._observed import context_of, last_time
from ._populations import fitted_column
from ._prediction import source_of
from ._waning import Waning


class Multistate:
    """The fits' posteriors are taken as independent. With one seed their draws are not, so those are shuffled."""

    def __init__(self, mixtures: Mapping[Part, Mixture], course: Course) -> None:
        self.course, self.diagram, self._given_order = course, course.diagram, list(mixtures)
        firsts = (part for part in mixtures if not self.is_later(part))
        first = max(firsts, key=lambda own: bool(mixtures[own].parts[0].problem.table.episodes))
        self.shape = min((mixture.shape for mixture in mixtures.values()), key=math.prod)
        self.mixtures, count = {}, math.prod(self.shape)
        for number, transition in enumerate(dict.fromkeys([first, *mixtures])):
            order = mixtures[transition].order
            order = random_stream(0, number).permutation(order) if number else order
            spaced = np.arange(count) * len(order) // count
            self.mixtures[transition] = Mixture(mixtures[transition].parts, order[spaced], self.shape)
        self.records = [(own, record) for own, mixture in self.mixtures.items() for record in mixture.parts]
        self.lead = self.records[0][1]  # it gives the rows
        self.longest = max((record for _, record in self.records), key=lambda record: last_time(record.problem))
        units = {context_of(record.problem).time_unit for _, record in self.records} - {None}
        self.time_unit = units.pop() if len(units) == 1 else None

    def thinned(self, count: int) -> "Multistate":
        return Multistate({part: self.mixtures[part].thinned(count) for part in self._given_order}, self.course)

    def is_later(self, part: Part) -> bool:
        return isinstance(part, tuple) and part[0] != self.diagram.start

    def with_other_deaths(self) -> list[Part]:
        """The transitions whose fits have a life table or a background hazard."""
        return list(dict.fromkeys(own for own, record in self.records if likelihood_of(record.problem).background))

    def check_all_cause(self) -> None:
        relative, remedy = self.with_other_deaths(), "For the excess hazards alone, give all_cause=False."
        for transition, record in (pair for pair in self.records if pair[0] in relative):
            if not context_of(record.problem).background:
                raise ValueError(
                    f"the fit of {name_of(transition)} has its background_hazard only at each row's own time. Give it "
                    f"a life_table. {remedy}"
                )
            if self.course.clock == "reset" and self.is_later(transition):
                raise ValueError(
                    f"the life table of {name_of(transition)} needs the age at each time, which clock='reset' does "
                    f"not keep. Use clock='forward'. {remedy}"
                )
            if isinstance(transition, tuple) and sum(own[0] == transition[0] for own in relative) > 1:
                raise ValueError(
                    f"two ways out of {transition[0]!r} would each count the life table's deaths. {remedy}"
                )

    def check_rows(self, transition: Part, record: Record, table: Table, effects: str, waning: Waning | None) -> None:
        if not self.is_later(transition):
            return
        if (
            self.course.clock == "reset"
            and waning
            and waning.reference.keys() & Predictors.of(record.problem).covariates
        ):
            raise ValueError(
                f"waning counts time from the start, but {name_of(transition)} has its own clock. Use clock='forward', "
                "or fit that transition without the covariate."
            )
        if self.course.clock == "forward" and effects == "average" and record.problem.effects:
            raise ValueError(
                f"effects='average' would take those who enter {transition[0]!r} for survivors since time 0, in "
                f"{name_of(transition)}. Use effects='new', or 'zero'."
            )
        if self.course.clock == "reset" and table.episodes and "theta" in record.problem.designs:
            for name in changing_columns(table.episodes, record.problem.designs["theta"].formula.columns):
                raise ValueError(
                    f"{name!r} changes along a path, but {name_of(transition)} has its own clock. Use clock='forward'."
                )

    def fitted_rows(self, effects: str, all_cause: bool) -> WeightedRows:
        """Those of the first transition, with any other columns that the rest need."""
        table = self.lead.problem.table.by_row()
        frame = table.frame
        for transition, record in self.records:
            own = record.problem.table.by_row().frame
            for name in (name for name in source_of(record, all_cause).columns(own, effects) if name not in frame):
                if not self.is_later(transition) and record.problem.table.rows_digest == table.rows_digest:
                    frame = frame.assign(**{name: own[name].array})
                    continue
                try:
                    frame = frame.assign(**{name: fitted_column(self.lead, name, table).array})
                except ValueError:
                    raise ValueError(
                        f"{name_of(transition)} needs {name!r}, which the first fit's rows lack. Give newdata."
                    ) from None
        return WeightedRows(frame, self.lead.problem.observed["weight"])
