"""Cure fits as the parts of a model of states: their draws in pairs, and the rows that they share."""

import math
from collections.abc import Mapping

import numpy as np

from ...data import Table, changing_columns
from ...results import CURVES, Course, Mixture, Part, Partition, Record, name_of, paired
from ...runtime import random_stream
from .. import Predictors, WeightedRows
from ._likelihood import likelihood_of
from ._observed import context_of, last_time
from ._populations import fitted_column
from ._prediction import source_of
from ._same_patients import same_patients
from ._trust import sample_survivals
from ._waning import Waning

_LATE = 3  # times the follow-up. Survival then ranks the tails of an average's models.


def in_pairs(mixtures: Mapping[Part, Mixture], course: Course) -> dict[Part, Mixture]:
    """Equally many draws of each part, as independent. With one seed they are not, so they are shuffled.

    The part that gives the rows comes first.
    """
    firsts = (part for part in mixtures if not _is_later(part, course))
    first = max(firsts, key=lambda own: bool(mixtures[own].parts[0].problem.table.episodes))
    shape = min((mixture.shape for mixture in mixtures.values()), key=math.prod)
    found, count = {}, math.prod(shape)
    for number, transition in enumerate(dict.fromkeys([first, *mixtures])):
        order = mixtures[transition].order
        order = random_stream(0, number).permutation(order) if number else order
        found[transition] = Mixture(mixtures[transition].parts, order[np.arange(count) * len(order) // count], shape)
    return found


def _is_later(part: Part, course: Course) -> bool:
    return isinstance(part, tuple) and part[0] != course.diagram.start


class Multistate:
    """Each part's draws, as `in_pairs` gives them, and the course that joins their curves."""

    def __init__(self, mixtures: Mapping[Part, Mixture], course: Course) -> None:
        self.course, self.diagram, self.mixtures = course, course.diagram, dict(mixtures)
        self.shape = next(iter(mixtures.values())).shape
        self.records = [(own, record) for own, mixture in self.mixtures.items() for record in mixture.parts]
        self.lead = self.records[0][1]  # it gives the rows
        self.longest = max((record for _, record in self.records), key=lambda record: last_time(record.problem))
        units = {context_of(record.problem).time_unit for _, record in self.records} - {None}
        self.time_unit = units.pop() if len(units) == 1 else None

    def thinned(self, count: int) -> "Multistate":
        places = next(iter(self.mixtures.values())).spread(count)
        return Multistate({part: mixture.at(places) for part, mixture in self.mixtures.items()}, self.course)

    def is_later(self, part: Part) -> bool:
        return _is_later(part, self.course)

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


def _late_survival(record: Record) -> float:
    return float(sample_survivals(record, [_LATE * last_time(record.problem)]).mean())


def partitioned_model(mixtures: Mapping[Part, Mixture]) -> tuple[Multistate, str]:
    """Progression-free and overall survival, whose draws depend on each other, and how their patients were found."""
    course = Partition()
    found = in_pairs(mixtures, course)
    free, overall = (found[curve] for curve in CURVES)
    patients, reading = same_patients(free.parts[0].problem, overall.parts[0].problem)
    if patients:
        found[CURVES[1]] = paired(free, overall, patients, _late_survival)
    return Multistate(found, course), reading
