"""Curves as the parts of a model of states: the rows that they share, and what they cannot be asked."""

from collections.abc import Collection, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from ...data import Data, Table, changing_columns
from ...models import Predictors, WeightedRows
from ...models.cure import last_time
from ...results import Mixture, Part, Record, name_of
from ...runtime import digest
from .. import (
    Waning,
    background_of,
    chosen_rows,
    fitted_column,
    has_other_deaths,
    source_of,
    unit_of,
)
from ._course import Course

Key = TypeVar("Key", bound=Part)


def telling_columns(records: Mapping[Key, Record]) -> dict[Key, list[str]]:
    """For each part that is from a long table of transitions, the columns by which `at` tells it from the others."""
    data = {part: digest(record.problem.observed) for part, record in records.items()}
    fixed = {part: record.adjustments.fixed for part, record in records.items()}
    return {
        part: [
            name
            for name, value in fixed[part].items()
            if any(data[other] == data[part] and fixed[other].get(name, value) != value for other in records)
        ]
        for part in records
    }


def own_rows(records: Mapping[Key, Record]) -> dict[Key, np.ndarray]:
    """Which of each fit's rows are those of its part. They all are, unless it is of a long table."""
    found = {}
    for part, names in telling_columns(records).items():
        frame, fixed = records[part].problem.table.frame, records[part].adjustments.fixed
        is_own = np.all(
            [np.ones(len(frame), bool), *(frame[name] == fixed[name] for name in names if name in frame)], 0
        )
        found[part] = is_own if is_own.any() else ~is_own
    return found


class Multistate:
    """Each part's adjusted draws, in the order that `in_step` gives them, and the course that joins their curves.

    Parts with one of the `fit_numbers` come from one fit, and so also share the fresh effects of its new groups.
    """

    def __init__(self, mixtures: Mapping[Part, Mixture], course: Course, fit_numbers: Mapping[Part, int]) -> None:
        self.course, self.diagram, self.mixtures = course, course.diagram, dict(mixtures)
        self.shape = next(iter(mixtures.values())).shape
        self.records = [(own, record) for own, mixture in self.mixtures.items() for record in mixture.parts]
        self.first_part, self.lead = self.records[0]  # it gives the rows
        self.firsts = {part: mixture.parts[0] for part, mixture in self.mixtures.items()}
        self.own_rows = own_rows(self.firsts)
        self.fit_numbers = fit_numbers
        self.longest = max((record for _, record in self.records), key=lambda record: last_time(record.problem))
        units = {unit_of(record) for _, record in self.records} - {None}
        self.time_unit = units.pop() if len(units) == 1 else None

    def thinned(self, count: int) -> "Multistate":
        indices = next(iter(self.mixtures.values())).spread(count)
        mixtures = {part: mixture.at(indices) for part, mixture in self.mixtures.items()}
        return Multistate(mixtures, self.course, self.fit_numbers)

    @property
    def is_as_fitted(self) -> bool:
        """Whether each curve is that of its own data."""
        telling = telling_columns(self.firsts)
        return all(
            {*record.adjustments.fixed} == {*telling[part]} and not any(record.adjustments[1:])
            for part, record in self.firsts.items()
        )

    def with_other_deaths(self) -> list[Part]:
        """The transitions whose curves have a life table or a background hazard."""
        return list(dict.fromkeys(own for own, record in self.records if has_other_deaths(record)))

    def check_all_cause(self, parts: Collection[Part]) -> None:
        relative = [part for part in self.with_other_deaths() if part in parts]
        remedy = "For the excess hazards alone, give all_cause=False."
        for transition, record in (pair for pair in self.records if pair[0] in relative):
            if not background_of(record):
                raise ValueError(
                    f"the fit of {name_of(transition)} has its background_hazard only at each row's own time. Give it "
                    f"a life_table. {remedy}"
                )
            if self.course.clock == "reset" and self.course.is_later(transition):
                raise ValueError(
                    f"the life table of {name_of(transition)} needs the age at each time, which clock='reset' does "
                    f"not keep. Use clock='forward'. {remedy}"
                )
            if isinstance(transition, tuple) and sum(own[0] == transition[0] for own in relative) > 1:
                raise ValueError(
                    f"two ways out of {transition[0]!r} would each count the life table's deaths. {remedy}"
                )

    def check_rows(self, transition: Part, record: Record, table: Table, effects: str, waning: Waning | None) -> None:
        if not self.course.is_later(transition):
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
        if self.course.clock == "forward" and effects == "average" and record.problem.group_effects:
            raise ValueError(
                f"effects='average' would take those who enter {transition[0]!r} for survivors since time 0, in "
                f"{name_of(transition)}. Use effects='new', or 'zero'."
            )
        if self.course.clock == "reset" and table.episodes and "theta" in record.problem.designs:
            for name in changing_columns(table.episodes, record.problem.designs["theta"].formula.columns):
                raise ValueError(
                    f"{name!r} changes along a path, but {name_of(transition)} has its own clock. Use clock='forward'."
                )

    def columns(self, rows: Data | None, effects: str, all_cause: bool) -> list[str]:
        """Those that its curves would read of these rows."""
        sources = [source_of(record, all_cause) for _, record in self.records]
        names = (name for source in sources for name in source.columns(rows, effects) if name not in source.fixed)
        return list(dict.fromkeys(names))

    def fitted_frame(self, effects: str, all_cause: bool) -> pd.DataFrame:
        """The first part's rows as they were given, with any other columns that the rest need."""
        table, frame = self.lead.problem.table.by_row(), self.lead.fitted_frame
        for transition, record in self.records:
            own, source = record.fitted_frame, source_of(record, all_cause)
            for name in (name for name in source.columns(own, effects) if name not in {*frame, *source.fixed}):
                if (
                    not self.course.is_later(transition)
                    and name in own
                    and record.problem.table.rows_digest == table.rows_digest
                ):
                    frame = frame.assign(**{name: own[name].array})
                    continue
                try:
                    frame = frame.assign(**{name: fitted_column(self.lead, name, table).array})
                except ValueError:
                    raise ValueError(
                        f"{name_of(transition)} needs {name!r}, which the first fit's rows lack. Give newdata."
                    ) from None
        return frame

    def fitted_rows(self, effects: str, all_cause: bool) -> WeightedRows:
        """The first part's own."""
        frame, is_own = self.fitted_frame(effects, all_cause), self.own_rows[self.first_part]
        weights = self.lead.problem.observed["weight"]
        if is_own.all():
            return WeightedRows(frame, weights)
        return chosen_rows(self.lead.problem.table, frame, np.flatnonzero(is_own), weights[is_own])
