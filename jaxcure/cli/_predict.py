"""jaxcure predict"""

from argparse import Namespace
from collections.abc import Callable, Collection
from functools import partial

import pandas as pd

from .._arguments import one_of
from ..api import Average, Fit, States, load, members_of, presentation_of, record_of
from ..files import to_csv
from . import _inputs

_AT_TIMES = ("survival", "hazard", "uncured_survival", "cure_probability", "restricted_mean")
_OF_STATES = ("occupancy", "time_in")
# The options that only some quantities take.
_TAKEN_BY = {
    "times": (*_AT_TIMES, *_OF_STATES),
    "q": ("time_quantile",),
    "given": ("cure_fraction", "survival", "uncured_survival", "restricted_mean", "time_quantile"),
    "all_cause": (*_AT_TIMES, "time_quantile", *_OF_STATES),
    "discount": ("restricted_mean", "time_in"),
    "time_unit": ("restricted_mean", "time_in"),
    "waning": ("cure_fraction", *_AT_TIMES, "time_quantile", *_OF_STATES),
    "state": _OF_STATES,
    "utility": ("time_in",),
}


def _quantities(saved: Fit | Average | States, fits: Collection[Fit]) -> dict[str, Callable[..., pd.DataFrame]]:
    """What all the fits predict, the default first."""
    if isinstance(saved, States):
        return {what: getattr(saved, what) for what in _OF_STATES}
    first, *others = (presentation_of(fit).quantities() for fit in fits)
    return {
        what: partial(getattr(saved, method), **options)
        for what, (method, options) in first.items()
        if all(what in other for other in others)
    }


def run(arguments: Namespace) -> None:
    if not isinstance(saved := load(arguments.fit), Fit | Average | States):
        raise ValueError(f"{arguments.fit} holds a study, not a fit")
    parts = saved.fits.values() if isinstance(saved, States) else [saved]
    fits = [fit for part in parts for fit in members_of(part)]
    if not (quantities := _quantities(saved, fits)):
        raise ValueError(f"{arguments.fit} is the fit of a model of your own, which predicts only in Python")
    what = one_of("--what", arguments.what or next(iter(quantities)), quantities)
    options = _inputs.given(arguments, "prob", "effects", "by", *_TAKEN_BY)
    options |= {name: True for name in ("average", "ratio") if getattr(arguments, name)}
    for name, takers in _TAKEN_BY.items():
        if name in options and what not in takers:
            if not (possible := [taker for taker in takers if taker in quantities]):
                kind = "models of states" if takers[0] in _OF_STATES else "cure models"
                raise ValueError(f"{_inputs.flag(name)} is for {kind}")
            raise ValueError(f"{_inputs.flag(name)} is not for {what}. Use it with --what {', '.join(possible)}.")
    if "utility" in options:
        options["utilities"] = _inputs.utilities(options.pop("utility"))
    if arguments.waning:
        options["waning"] = _inputs.waning(arguments.waning)
    if arguments.contrast:
        options["contrast"] = {arguments.contrast[0]: tuple(arguments.contrast[1:])}
    factors = [str(name) for fit in fits for name, column in fit.data.items() if column.dtype == "category"]
    factors += [column for fit in fits if (column := record_of(fit).description.options.get("id"))]
    data = arguments.data and _inputs.table(arguments.data, arguments, factors)
    print(to_csv(quantities[what](data, **options)), end="")
