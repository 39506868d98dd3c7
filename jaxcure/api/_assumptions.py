"""The models and fits behind some strategies, in words, for a decision's report and workbook."""

from collections.abc import Sequence

from .._version import __version__
from ..posterior import describe_prior
from ..predict.states import Multistate, identity_of
from ..results import TAIL_NOTE, Mixture, State, name_of
from ._comparison import Average
from ._curve import Adjustable, changes_in_words, parts_of_curve
from ._fit import Fit, presentation_of, record_of
from ._grid import names_by_item
from ._states import States, members_of

_CLOCKS = {"forward": "all its transitions count time from the start", "reset": "its clock restarts in each state"}


def _key(fit: Fit) -> str:
    return identity_of(Mixture.of(record_of(fit)))


class FitList:
    """Each fit of some models of states, once, under a number."""

    def __init__(self, several: Sequence[States]) -> None:
        curves = [curve for states in several for curve in states.fits.values()]
        self._fits = {_key(fit): fit for curve in curves for fit in members_of(curve)}
        self._alone = {_key(fits[0]) for fits in map(members_of, curves) if len(fits) == 1}
        self._labelled = {f"Fit {place}": fit for place, fit in enumerate(self._fits.values(), 1)}

    def number(self, fit: Fit) -> int:
        return list(self._fits).index(_key(fit)) + 1

    def problems(self) -> list[str]:
        return [f"{label}: {problem}" for label, fit in self._labelled.items() for problem in fit.problems]

    def notes(self) -> list[str]:
        """Each once. An average is the remedy for a note on the tail, so its members' are left out."""
        by_fit = {
            label: [note for note in fit.notes if key in self._alone or not TAIL_NOTE.includes(note)]
            for key, (label, fit) in zip(self._fits, self._labelled.items(), strict=True)
        }
        return [f"{', '.join(labels)}: {note}" for note, labels in names_by_item(by_fit).items()]

    def in_words(self) -> dict[str, dict[str, str]]:
        """A section for each fit, and one for the version."""
        found = {}
        for label, fit in self._labelled.items():
            record = record_of(fit)
            found[label] = {
                "model": str(record.description),
                "data": "; ".join([presentation_of(fit).headline(), *record.problem.readings]),
                **{f"prior of {name}": describe_prior(prior) for name, prior in record.priors.items()},
                "sampling": f"{record.draw_count:,} draws from seed {fit.info['seed']}, by jaxcure "
                f"{record.versions['jaxcure']}; {'converged' if fit.converged else 'NOT CONVERGED'}",
            }
        return found | {"Software": {"jaxcure": __version__}}


def _curve_in_words(curve: Adjustable, fits: FitList) -> str:
    origin, adjustments = parts_of_curve(curve)
    if isinstance(whole := origin.fit, Average):
        shares = (f"fit {fits.number(fit)} ({whole.weights[name]:.1%})" for name, fit in whole.fits.items())
        source = f"an average of {', '.join(shares)}"
    else:
        assert isinstance(whole, Fit)
        source = f"fit {fits.number(whole)}"
    words = ", ".join([source, *changes_in_words(adjustments)])
    return f"{words}: {others.table!r}" if (others := adjustments.other_causes) else words


def states_in_words(
    states: States, model: Multistate, pairing: str, living: Sequence[State], all_cause: bool, fits: FitList
) -> dict[str, str]:
    """`pairing` says how the two fits of partitioned survival were matched."""
    found = {"model": f"multistate: {_CLOCKS[states.clock]}" if states.clock else f"partitioned survival. {pairing}"}
    for part, curve in states.fits.items():
        assert isinstance(curve, Adjustable)
        found[name_of(part)] = _curve_in_words(curve, fits)
    found["states of death"] = ", ".join(str(state) for state in states.states if state not in living) or "none"
    tables = ", ".join(map(name_of, model.with_other_deaths()))
    if not tables:
        return found | {"life table": "none, so only the fitted hazards count, at every age"}
    return found | {"life table": f"in {tables}" + ("" if all_cause else ", but its deaths are left out")}
