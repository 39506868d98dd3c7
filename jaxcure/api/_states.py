"""Fits of transitions, joined into a model of states."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Unpack

import numpy as np

from .._arguments import listed
from .._machine import PathLike
from .._plain import Plain
from .._warnings import ConvergenceWarning, DataWarning, warn
from ..data import Data
from ..models import Points, cure
from ..models.cure import By, CommonOptions, Multistate, state_chart
from ..results import Mixture, Prediction, State, Transition, arrow, save_states, written_fit
from ._comparison import Average, stack_of, written
from ._cure import CureFit
from ._fit import Fit, presentation_of, record_of
from ._lazy import report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def members_of(fit: Fit | Average) -> list[Fit]:
    return list(fit.fits.values()) if isinstance(fit, Average) else [fit]


class States:
    """The `fits` of the transitions, joined on a `clock`. Made by `jaxcure.multistate` and `jaxcure.load`.

    Its predictions take `newdata`, by default the rows of the first transition, and a fit's options `average`, `by`,
    `contrast`, `ratio`, `draws`, `prob` and `effects`. A life table's deaths count, unless `all_cause=False`. With no
    `state`, a table has the column "state", and draws have a last axis in the order of `states`.

    >>> causes.states
    ['alive', 'melanoma', 'other']
    """

    def __init__(self, fits: Mapping[Transition, Fit | Average], clock: str) -> None:
        mixtures = {
            transition: stack_of(fit).mixture if isinstance(fit, Average) else Mixture.of(record_of(fit))
            for transition, fit in fits.items()
        }
        self._model = Multistate(mixtures, clock)
        self.fits, self.clock, self.states = dict(fits), clock, list(self._model.diagram.states)

    def __getstate__(self) -> Plain:
        return {"fits": self.fits, "clock": self.clock}

    def __setstate__(self, state: Plain) -> None:
        States.__init__(self, state["fits"], state["clock"])

    def __repr__(self) -> str:
        lines = [f"States {', '.join(map(str, self.states))}; clock: {self.clock}"]
        for transition, fit in self.fits.items():
            model = f"an average of {listed(list(fit.fits), 6)}" if isinstance(fit, Average) else repr(fit.model)
            verdict = "" if all(own.converged for own in members_of(fit)) else ", NOT CONVERGED"
            lines.append(f"{arrow(transition)}: {model}{verdict}")
        return "\n".join(lines)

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
        return cure.occupancy(self._model, newdata, times, state, **options)

    def time_in(
        self,
        newdata: Data | None = None,
        times: Points | None = None,
        *,
        state: State | None = None,
        utilities: Mapping[State, float] | None = None,
        discount: float = 0.0,
        **options: Unpack[CommonOptions],
    ) -> Prediction:
        """The mean time in the state up to each horizon, or the sum of those times the states' `utilities`.

        A state that they leave out counts 0. The `discount` is yearly if the fits have a `time_unit`, and otherwise
        for each unit of time.

        >>> causes.time_in({"ulcer": [0]}, 5, utilities={"alive": 0.9}, discount=0.035)["mean"].round().item()
        4.0
        """
        return cure.time_in(self._model, newdata, times, state, utilities, discount, **options)

    def plot_occupancy(
        self, by: By | None = None, *, horizon: float | None = None, prob: float = 0.95, all_cause: bool = True
    ) -> "Figure":
        """Each state's chance with its band, over the Aalen-Johansen estimate, with a panel for each level of `by`.

        >>> figure = causes.plot_occupancy("ulcer")
        """
        return report.plot_states(state_chart(self._model, by, horizon, prob, all_cause))

    def save(self, path: PathLike) -> None:
        """Write one netCDF file with all the fits, which `jaxcure.load` opens.

        >>> causes.save("states.nc")
        """
        parts = {
            transition: written(fit) if isinstance(fit, Average) else written_fit(presentation_of(fit))
            for transition, fit in self.fits.items()
        }
        save_states(parts, self.clock, path)


def _transition(key: object) -> Transition:
    names = [name.item() if isinstance(name, np.generic) else name for name in key] if isinstance(key, tuple) else []
    if len(names) != 2 or not all(isinstance(name, str | int) for name in names):
        raise ValueError(f"each key of fits must be the names of two states, such as ('well', 'ill'), not {key!r}")
    return names[0], names[1]


def multistate(fits: Mapping[Transition, Fit | Average], clock: str = "forward") -> States:
    """Join a cure model's fit, or an average, for each transition (from, to). In each, the other exits are censored.

    Everyone starts in the one state that nothing leads to, and there is no way back. With `clock="forward"` every fit
    counts time from the start, so later ones have delayed entry. With "reset" it counts from entering its state.

    >>> other = jc.CureModel("Surv(years, status == 3) ~ 1", "none", "exponential").fit(melanoma, progress=False)
    >>> jc.multistate({("alive", "melanoma"): cure_fit, ("alive", "other"): other}).states
    ['alive', 'melanoma', 'other']
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("fits must be a dict with a fit for each transition, such as {('well', 'ill'): fit}")
    fits = {_transition(key): fit for key, fit in fits.items()}
    for transition, fit in fits.items():
        if not all(isinstance(own, CureFit) for own in members_of(fit)):
            raise ValueError(f"{arrow(transition)} needs the fit of a CureModel, or an average of such fits")
    states = States(fits, clock)
    if shaky := [arrow(own) for own, fit in fits.items() if not all(member.converged for member in members_of(fit))]:
        warn(f"These fits have not converged, so the states may be wrong: {listed(shaky, 6)}.", ConvergenceWarning)
    for caution in states._model.clock_cautions():
        warn(caution, DataWarning)
    return states
