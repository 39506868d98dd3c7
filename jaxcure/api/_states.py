"""Fits, joined into a model of states."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias, TypeVar, Unpack, cast

import numpy as np

from .._arguments import listed, one_of
from .._warnings import ConvergenceWarning, DataWarning, warn
from ..data import Data
from ..models import FloatsLike
from ..predict import By, CommonOptions, fixed_at, settable_columns
from ..predict import states as joining
from ..predict.states import CLOCKS, CURVES, Course, Crossing, InStep, Multistate, Partition, StartState
from ..results import (
    Diagram,
    Mixture,
    Part,
    Prediction,
    Record,
    State,
    Transition,
    name_of,
    netcdf_file,
    written_states,
)
from ._comparison import Average
from ._cure import CureFit
from ._curve import Adjustable, AdjustedCurve, in_words, parts_of_curve, written_of
from ._fit import Fit
from ._lazy import report
from ._saved import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Key = TypeVar("Key", bound=Part)
_SHOWN = CommonOptions(progress=True)
AnyCurve: TypeAlias = Fit | Average | AdjustedCurve


def members_of(fit: AnyCurve) -> list[Fit]:
    whole = fit.fit if isinstance(fit, AdjustedCurve) else fit
    return list(whole.fits.values()) if isinstance(whole, Average) else [cast(Fit, whole)]


def _as_curves(fits: Mapping[Key, AnyCurve]) -> dict[Key, Adjustable]:
    for part, fit in fits.items():
        if not all(isinstance(own, CureFit) for own in members_of(fit)):
            raise ValueError(f"{name_of(part)} needs the fit of a CureModel, an average of such fits, or a curve")
    return {part: cast(Adjustable, fit) for part, fit in fits.items()}


def _adjusted(fit: Adjustable, paired: Mixture | None = None) -> Mixture:
    """The curve's draws with its adjustments, in their own order or in that of `paired`."""
    origin, adjustments = parts_of_curve(fit)
    return (paired or origin.mixture).adjusted(adjustments, origin.mixture.order)


class States(Saved):
    """A model of states, as `jaxcure.multistate` and `jaxcure.partitioned` make it.

    It has the `fits` of the transitions, the `clock` that joins them, and the names of its `states`. Partitioned
    survival has no clock. A life table's deaths count in its predictions, unless `all_cause=False`.

    >>> causes.states
    ['alive', 'melanoma', 'other']
    """

    def __init__(self, fits: Mapping[Part, AnyCurve], clock: str | None, draws: InStep | None = None) -> None:
        """`draws` are those of other states from the same fits, which saves pairing them again."""
        self._course: Course = Partition()
        if clock is not None:
            self._course = Course(Diagram.of(part for part in fits if isinstance(part, tuple)), clock)
        self.fits, self.clock, self.states = dict(fits), clock, list(self._course.diagram.states)
        self._draws = draws or joining.in_step([self._unadjusted()])[0]

    def _unadjusted(self) -> tuple[dict[Part, Mixture], Course]:
        return {part: parts_of_curve(fit)[0].mixture for part, fit in _as_curves(self.fits).items()}, self._course

    def _model_with(self, draws: InStep) -> Multistate:
        curves = _as_curves(self.fits)
        mixtures = {part: _adjusted(curves[part], own) for part, own in draws.mixtures.items()}
        return Multistate(mixtures, self._course, draws.fit_numbers)

    @cached_property
    def _model(self) -> Multistate:
        return self._model_with(self._draws)

    @cached_property
    def _crossing(self) -> Crossing | None:
        return None if self.clock else joining.crossing_in_follow_up(self._model)

    def __repr__(self) -> str:
        kind = f"clock: {self.clock}" if self.clock else "partitioned survival"
        lines = [f"States {', '.join(map(str, self.states))}; {kind}"]
        for part, fit in _as_curves(self.fits).items():
            verdict = "" if all(own.converged for own in members_of(self.fits[part])) else ", NOT CONVERGED"
            lines.append(f"{name_of(part)}: {in_words(fit)}{verdict}")
        return "\n".join([*lines, *(str(line) for line in (self._draws.reading, self._crossing) if line)])

    def at(self, /, **values: object) -> "States":
        """The states with these values of some covariates in every row, in each curve that has them.

        Args:
            **values: One value for each of some covariates, as in `at(arm="control")`.

        >>> causes.at(ulcer=1).occupancy(times=10, state="melanoma", average=True)["mean"].round(1).item()
        0.5
        """
        model, fits = self._model, dict(self.fits)
        fixed_at([record for _, record in model.records], values)
        for name in values.keys() & {name for own in joining.telling_columns(model.firsts).values() for name in own}:
            raise ValueError(f"{name!r} tells the curves of these states apart, so it cannot have one value in all")
        for part, fit in _as_curves(self.fits).items():
            known = {name for record in model.mixtures[part].parts for name in settable_columns(record)}
            if own := {name: value for name, value in values.items() if name in known}:
                fits[part] = fit.at(**own)
        return States(fits, self.clock, self._draws)

    def occupancy(
        self,
        newdata: Data | None = None,
        times: FloatsLike | None = None,
        *,
        state: State | None = None,
        start: StartState | None = None,
        **options: Unpack[CommonOptions],
    ) -> Prediction:
        """The chance of being in a state at each time. For a state with no exit, that is its cumulative incidence.

        Args:
            newdata: The rows to predict for. By default, those of the first fit.
            times: One time or several, counted from time 0. By default, a grid over follow-up.
            state: Its name. With none, a table has the column "state", and draws have a last axis in the order of
                `states`.
            start: A state and a time, as `("ill", 2)`, for those who are in that state then. On a reset clock, they
                have just entered it.
            **options: A fit's `average`, `by`, `contrast`, `ratio`, `draws`, `prob`, `all_cause`, `waning`, `effects`,
                `seed` and `progress`.

        >>> causes.occupancy({"ulcer": [0, 1]}, 10, state="melanoma")["mean"].round(1).tolist()
        [0.2, 0.5]
        """
        answer, crossing = joining.occupancy(self._model, newdata, times, state, start, **_SHOWN | options)
        crossing.warn_if_common()
        return answer

    def time_in(
        self,
        newdata: Data | None = None,
        times: FloatsLike | None = None,
        *,
        state: State | None = None,
        start: StartState | None = None,
        utilities: Mapping[State, float] | None = None,
        discount: float = 0.0,
        time_unit: str | None = None,
        **options: Unpack[CommonOptions],
    ) -> Prediction:
        """The mean time in a state up to each horizon, or the quality-adjusted time over all states.

        Args:
            newdata: The rows to predict for. By default, those of the first fit.
            times: One horizon or several, counted from time 0. By default, the end of follow-up.
            state: As for `occupancy`.
            start: As for `occupancy`. The time in a state, and its discount, count from there.
            utilities: In the place of `state`, a weight for each state's time. A state that is left out counts 0.
            discount: A yearly rate, such as 0.035.
            time_unit: "years", "months", "weeks" or "days", if the fit does not know the unit of its times.
            **options: A fit's `average`, `by`, `contrast`, `ratio`, `draws`, `prob`, `all_cause`, `waning`, `effects`,
                `seed` and `progress`.

        >>> causes.time_in({"ulcer": [0]}, 5, utilities={"alive": 0.9}, discount=0.035)["mean"].round().item()
        4.0
        """
        answer, crossing = joining.time_in(
            self._model, newdata, times, state, start, utilities, discount, time_unit, **_SHOWN | options
        )
        crossing.warn_if_common()
        return answer

    def plot_occupancy(
        self, by: By | None = None, *, horizon: float | None = None, prob: float = 0.95, all_cause: bool = True
    ) -> "Figure":
        """Plot each state's chance with its band, over the data's own estimate.

        Args:
            by: A column's name, or a value for each fitted row. Each of its subgroups is drawn apart.
            horizon: The last time to show.
            prob: The probability of the intervals.
            all_cause: Whether a life table's deaths count.

        >>> figure = causes.plot_occupancy("ulcer")
        """
        return report.plot_states(
            joining.state_chart(self._model, by, horizon, prob, all_cause), self._model.course.estimate
        )

    def _file(self) -> bytes:
        parts = {part: written_of(fit) for part, fit in _as_curves(self.fits).items()}
        return netcdf_file(written_states(parts, self.clock))


def diagram_of(states: States) -> Diagram:
    return states._course.diagram


def models_in_step(several: Sequence[States]) -> list[tuple[Multistate, str]]:
    """Their models on common draws, each with the line that says how any partitioned fits were paired."""
    draws = joining.in_step([states._unadjusted() for states in several])
    return [(states._model_with(own), own.reading) for states, own in zip(several, draws, strict=True)]


def _transition(key: object) -> Transition:
    names = [name.item() if isinstance(name, np.generic) else name for name in key] if isinstance(key, tuple) else []
    if len(names) != 2 or not all(isinstance(name, str | int) for name in names):
        raise ValueError(f"each key of fits must be the names of two states, such as ('well', 'ill'), not {key!r}")
    return names[0], names[1]


def _records(fits: Mapping[Key, AnyCurve]) -> dict[Key, Record]:
    """A record for each curve, once all are seen to have one unit of time. An average's members have the same data."""
    records = {part: _adjusted(fit).parts[0] for part, fit in _as_curves(fits).items()}
    joining.refuse_incidences(dict(records.items()))
    joining.refuse_other_units(dict(records.items()))
    return records


def _joined(fits: Mapping[Part, AnyCurve], clock: str | None) -> States:
    joined = States(fits, clock)
    if shaky := [name_of(own) for own, fit in fits.items() if not all(member.converged for member in members_of(fit))]:
        warn(f"These fits have not converged, so the states may be wrong: {listed(shaky, 6)}.", ConvergenceWarning)
    if joined._draws.reading == joining.OTHER_PATIENTS:
        warn(f"{joining.OTHER_PATIENTS} If they are the same, fit both to the same rows and covariates.", DataWarning)
    if joined._crossing:
        joined._crossing.warn_if_common()
    return joined


def multistate(fits: Mapping[Transition, AnyCurve], clock: str | None = None) -> States:
    """Join a survival curve for each transition into a model of states.

    Everyone starts in the one state that nothing leads to, and there is no way back.

    Args:
        fits: For each transition (from, to), a cure fit, an average or a curve, in which the other exits are censored.
            One fit of a long table of transitions can serve each, as `fit.at(transition=...)`.
        clock: "forward" if every fit counts time from the start, so that later ones have delayed entry. "reset" if each
            counts from entering its state. It must be given, unless such delayed entry shows it.

    >>> other = jc.CureModel("Surv(years, status == 3) ~ 1", "none", "exponential").fit(melanoma, progress=False)
    >>> jc.multistate({("alive", "melanoma"): cure_fit, ("alive", "other"): other}).states
    ['alive', 'melanoma', 'other']
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("fits must be a dict with a fit for each transition, such as {('well', 'ill'): fit}")
    named = {_transition(key): fit for key, fit in fits.items()}
    records = _records(named)
    members = {transition: _adjusted(fit).parts for transition, fit in _as_curves(named).items()}
    clock = joining.checked_clock(members, None if clock is None else one_of("clock", clock, CLOCKS))
    joining.refuse_shared_events(records)
    return _joined(dict(named.items()), clock)


def partitioned(progression_free: AnyCurve, overall: AnyCurve) -> States:
    """Join progression-free and overall survival into the states "free", "progressed" and "dead".

    The two fits have the same patients, so their draws are put in pairs that err together. Give both their rows in one
    order. Rows in other orders, such as rebuilt ones, are matched so that progression comes first.

    In each row and draw, progression-free survival is cut down to overall survival where it lies above. A warning says
    how often that is.

    Args:
        progression_free: A cure fit, an average or a curve, for the time to progression or death.
        overall: The same, for the time to death.

    >>> trial = jc.datasets.load("colon_states")
    >>> responses = ["Surv(years, event | died)", "Surv(last_years, died)"]
    >>> fits = [jc.CureModel(f"{y} ~ 1", "bernoulli", "weibull").fit(trial, progress=False) for y in responses]
    >>> jc.partitioned(*fits).occupancy(times=3, average=True)["mean"].round(1).tolist()
    [0.5, 0.1, 0.3]
    """
    fits: dict[Part, AnyCurve] = dict(zip(CURVES, (progression_free, overall), strict=True))
    joining.refuse_swapped(_records(fits))
    return _joined(fits, None)
