"""Fits, joined into a model of states."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar, Unpack

import numpy as np

from .._arguments import listed, one_of
from .._warnings import ConvergenceWarning, DataWarning, warn
from ..data import Data
from ..models import Points, cure
from ..models.cure import By, CommonOptions, Crossing, Multistate, state_chart
from ..results import (
    CLOCKS,
    CURVES,
    Course,
    Diagram,
    Mixture,
    Part,
    Prediction,
    Record,
    State,
    Transition,
    name_of,
    netcdf_file,
    written_fit,
    written_states,
)
from ._comparison import Average, stack_of, written
from ._cure import CureFit
from ._fit import Fit, presentation_of, record_of
from ._lazy import report
from ._saved import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Key = TypeVar("Key", bound=Part)


def members_of(fit: Fit | Average) -> list[Fit]:
    return list(fit.fits.values()) if isinstance(fit, Average) else [fit]


class States(Saved):
    """The `fits` of the transitions, joined on a `clock`; or with no clock, those of partitioned survival.

    Its predictions take `newdata`, by default the rows of the first fit, and a fit's options `average`, `by`,
    `contrast`, `ratio`, `draws`, `prob`, `waning` and `effects`. A life table's deaths count, unless `all_cause=False`.
    With no `state`, a table has the column "state", and draws have a last axis in the order of `states`.

    >>> causes.states
    ['alive', 'melanoma', 'other']
    """

    def __init__(self, fits: Mapping[Part, Fit | Average], clock: str | None) -> None:
        mixtures = {
            transition: stack_of(fit).mixture if isinstance(fit, Average) else Mixture.of(record_of(fit))
            for transition, fit in fits.items()
        }
        if clock is None:
            self._model, self._pairing = cure.partitioned_model(mixtures)
        else:
            course = Course(Diagram(part for part in fits if isinstance(part, tuple)), clock)
            self._model, self._pairing = Multistate(cure.in_pairs(mixtures, course), course), ""
        self.fits, self.clock, self.states = dict(fits), clock, list(self._model.diagram.states)

    @cached_property
    def _crossing(self) -> Crossing | None:
        return None if self.clock else cure.crossing_in_follow_up(self._model)

    def __repr__(self) -> str:
        kind = f"clock: {self.clock}" if self.clock else "partitioned survival"
        lines = [f"States {', '.join(map(str, self.states))}; {kind}"]
        for transition, fit in self.fits.items():
            model = f"an average of {listed(list(fit.fits), 6)}" if isinstance(fit, Average) else repr(fit.model)
            verdict = "" if all(own.converged for own in members_of(fit)) else ", NOT CONVERGED"
            lines.append(f"{name_of(transition)}: {model}{verdict}")
        return "\n".join([*lines, *(str(line) for line in (self._pairing, self._crossing) if line)])

    def occupancy(
        self,
        newdata: Data | None = None,
        times: Points | None = None,
        *,
        state: State | None = None,
        **options: Unpack[CommonOptions],
    ) -> Prediction:
        """The chance of being in the state at each time. For a state with no exit, that is its cumulative incidence.

        >>> causes.occupancy({"ulcer": [0, 1]}, 10, state="melanoma")["mean"].round(1).tolist()
        [0.2, 0.5]
        """
        answer, crossing = cure.occupancy(self._model, newdata, times, state, **options)
        crossing.warn_if_common()
        return answer

    def time_in(
        self,
        newdata: Data | None = None,
        times: Points | None = None,
        *,
        state: State | None = None,
        utilities: Mapping[State, float] | None = None,
        discount: float = 0.0,
        time_unit: str | None = None,
        **options: Unpack[CommonOptions],
    ) -> Prediction:
        """The mean time in the state up to each horizon, or the sum of those times the states' `utilities`.

        A state that they leave out counts 0. The `discount` is yearly, so it needs a `time_unit` if the fits do
        not know theirs.

        >>> causes.time_in({"ulcer": [0]}, 5, utilities={"alive": 0.9}, discount=0.035)["mean"].round().item()
        4.0
        """
        answer, crossing = cure.time_in(self._model, newdata, times, state, utilities, discount, time_unit, **options)
        crossing.warn_if_common()
        return answer

    def plot_occupancy(
        self, by: By | None = None, *, horizon: float | None = None, prob: float = 0.95, all_cause: bool = True
    ) -> "Figure":
        """Each state's chance with its band, over the data's own estimate, with a panel for each subgroup of `by`.

        >>> figure = causes.plot_occupancy("ulcer")
        """
        return report.plot_states(state_chart(self._model, by, horizon, prob, all_cause), self._model.course.estimate)

    def _file(self) -> bytes:
        parts = {
            transition: written(fit) if isinstance(fit, Average) else written_fit(presentation_of(fit))
            for transition, fit in self.fits.items()
        }
        return netcdf_file(written_states(parts, self.clock))


def _transition(key: object) -> Transition:
    names = [name.item() if isinstance(name, np.generic) else name for name in key] if isinstance(key, tuple) else []
    if len(names) != 2 or not all(isinstance(name, str | int) for name in names):
        raise ValueError(f"each key of fits must be the names of two states, such as ('well', 'ill'), not {key!r}")
    return names[0], names[1]


def _records(fits: Mapping[Key, Fit | Average]) -> dict[Key, Record]:
    """A record for each fit, once all are seen to have one unit of time. An average's members have the same data."""
    for part, fit in fits.items():
        if not all(isinstance(own, CureFit) for own in members_of(fit)):
            raise ValueError(f"{name_of(part)} needs the fit of a CureModel, or an average of such fits")
    records = {part: record_of(members_of(fit)[0]) for part, fit in fits.items()}
    cure.refuse_other_units(dict(records.items()))
    return records


def _joined(fits: Mapping[Part, Fit | Average], clock: str | None) -> States:
    states = States(fits, clock)
    if shaky := [name_of(own) for own, fit in fits.items() if not all(member.converged for member in members_of(fit))]:
        warn(f"These fits have not converged, so the states may be wrong: {listed(shaky, 6)}.", ConvergenceWarning)
    if states._pairing == cure.OTHER_PATIENTS:
        warn(f"{cure.OTHER_PATIENTS} If they are the same, fit both to the same rows and covariates.", DataWarning)
    if states._crossing:
        states._crossing.warn_if_common()
    return states


def multistate(fits: Mapping[Transition, Fit | Average], clock: str | None = None) -> States:
    """Join a cure model's fit, or an average, for each transition (from, to). In each, the other exits are censored.

    Everyone starts in the one state that nothing leads to, and there is no way back. With `clock="forward"` every fit
    counts time from the start, so later ones have delayed entry. With "reset" it counts from entering its state.
    The clock must be given unless that delayed entry shows it.

    >>> other = jc.CureModel("Surv(years, status == 3) ~ 1", "none", "exponential").fit(melanoma, progress=False)
    >>> jc.multistate({("alive", "melanoma"): cure_fit, ("alive", "other"): other}).states
    ['alive', 'melanoma', 'other']
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("fits must be a dict with a fit for each transition, such as {('well', 'ill'): fit}")
    named = {_transition(key): fit for key, fit in fits.items()}
    records = _records(named)
    members = {transition: list(map(record_of, members_of(fit))) for transition, fit in named.items()}
    clock = cure.checked_clock(members, None if clock is None else one_of("clock", clock, CLOCKS))
    cure.refuse_shared_events(records)
    return _joined(dict(named.items()), clock)


def partitioned(progression_free: Fit | Average, overall: Fit | Average) -> States:
    """Join cure fits, or averages, of progression-free and overall survival into "free", "progressed" and "dead".

    The two fits have the same patients, so their draws are put in pairs that err together. Give both their rows in one
    order. Rows in another, such as rebuilt ones, are matched so that progression comes first.

    In each row and draw, progression-free survival is cut down to overall survival where it lies above. A warning says
    how often that is.

    >>> trial = jc.datasets.load("colon_states")
    >>> responses = ["Surv(years, event | died)", "Surv(last_years, died)"]
    >>> fits = [jc.CureModel(f"{y} ~ 1", "bernoulli", "weibull").fit(trial, progress=False) for y in responses]
    >>> jc.partitioned(*fits).occupancy(times=3, average=True)["mean"].round(1).tolist()
    [0.5, 0.1, 0.3]
    """
    fits: dict[Part, Fit | Average] = dict(zip(CURVES, (progression_free, overall), strict=True))
    cure.refuse_swapped(_records(fits))
    return _joined(fits, None)
