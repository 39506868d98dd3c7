"""jaxcure predict"""

from argparse import Namespace
from collections.abc import Callable, Collection
from functools import partial

import pandas as pd

from .._arguments import one_of
from ..api import Average, Fit, load, presentation_of
from ..files import to_csv
from . import _inputs

_AT_TIMES = ("survival", "hazard", "uncured_survival", "cure_probability", "restricted_mean")
# The options that only some quantities take.
_TAKEN_BY = {
    "times": _AT_TIMES,
    "q": ("time_quantile",),
    "given": ("cure_fraction", "survival", "uncured_survival", "restricted_mean", "time_quantile"),
    "all_cause": (*_AT_TIMES, "time_quantile"),
    "discount": ("restricted_mean",),
}


def _quantities(saved: Fit | Average, fits: Collection[Fit]) -> dict[str, Callable[..., pd.DataFrame]]:
    """What all the fits predict, the default first."""
    first, *others = (presentation_of(fit).quantities() for fit in fits)
    return {
        what: partial(getattr(saved, method), **options)
        for what, (method, options) in first.items()
        if all(what in other for other in others)
    }


def run(arguments: Namespace) -> None:
    if not isinstance(saved := load(arguments.fit), Fit | Average):
        raise ValueError(f"{arguments.fit} holds a study, not a fit")
    fits = saved.fits.values() if isinstance(saved, Average) else [saved]
    if not (quantities := _quantities(saved, fits)):
        raise ValueError(f"{arguments.fit} is the fit of a model of your own, which predicts only in Python")
    what = one_of("--what", arguments.what or next(iter(quantities)), quantities)
    options = _inputs.given(arguments, "times", "q", "prob", "given", "discount", "effects", "by") | {
        k: True for k in ("average", "ratio", "all_cause") if getattr(arguments, k)
    }
    for name, takers in _TAKEN_BY.items():
        if name in options and what not in takers:
            if takers[0] not in quantities:
                raise ValueError(f"{_inputs.flag(name)} is for cure models")
            raise ValueError(f"{_inputs.flag(name)} is not for {what}. Use it with --what {', '.join(takers)}.")
    if arguments.contrast:
        options["contrast"] = {arguments.contrast[0]: tuple(arguments.contrast[1:])}
    factors = [str(name) for fit in fits for name, column in fit.data.items() if column.dtype == "category"]
    data = arguments.data and _inputs.table(arguments.data, arguments, factors)
    print(to_csv(quantities[what](data, **options)), end="")
