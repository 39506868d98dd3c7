"""jaxcure predict"""

from argparse import Namespace
from collections.abc import Callable, Collection
from functools import partial

import pandas as pd

from .._arguments import one_of
from ..api import (
    Adjustable,
    AdjustedCurve,
    AnyCurve,
    Average,
    CostEffectiveness,
    Fit,
    States,
    load,
    members_of,
    presentation_of,
)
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
    "start": _OF_STATES,
    "utility": ("time_in",),
}
# The options of a curve that mean nothing without another.
_NEEDS = {"ratio_waning": "hazard_ratio"} | dict.fromkeys(
    ("mortality_ratio", "floor", "life_hazard", "life_probability", "life_sheet"), "life_table"
)


def _changed(saved: AnyCurve | States, arguments: Namespace) -> AnyCurve | States:
    """With any life table, hazard ratio and fixed values."""
    for name, needed in _NEEDS.items():
        if getattr(arguments, name) not in (None, False) and not getattr(arguments, needed):
            raise ValueError(f"{_inputs.flag(name)} needs {_inputs.flag(needed)}")
    for name in _inputs.given(arguments, "life_table", "hazard_ratio", "at", "out"):
        if isinstance(saved, States) and name in ("life_table", "hazard_ratio"):
            raise ValueError(f"{_inputs.flag(name)} is for one curve. Save that with --out, and join the curves again.")
        if not isinstance(saved, Adjustable | States):
            raise ValueError(f"{_inputs.flag(name)} is for cure models")
    if arguments.life_table and isinstance(saved, Adjustable):
        given = _inputs.given(arguments, "life_table", "life_hazard", "life_probability", "life_sheet")
        ratio = 1.0 if arguments.mortality_ratio is None else arguments.mortality_ratio
        table = _inputs.with_life_table(given)["life_table"]
        saved = saved.with_life_table(table, ratio, arguments.floor, time_unit=arguments.time_unit)
    if arguments.hazard_ratio and isinstance(saved, Adjustable):
        saved = saved.with_hazard_ratio(_inputs.hazard_ratio(arguments.hazard_ratio), arguments.ratio_waning)
    if arguments.at and isinstance(saved, Adjustable | States):
        saved = saved.at(**_inputs.fixed_values(arguments.at))
    return saved


def _quantities(saved: AnyCurve | States, fits: Collection[Fit]) -> dict[str, Callable[..., pd.DataFrame]]:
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
    _inputs.require_distinct(
        [arguments.fit, arguments.data, arguments.life_table] if arguments.out else [], [arguments.out]
    )
    if not isinstance(loaded := load(arguments.fit), Fit | Average | AdjustedCurve | States):
        raise ValueError(
            f"{arguments.fit} holds a {'decision' if isinstance(loaded, CostEffectiveness) else 'study'}, not a fit"
        )
    saved = _changed(loaded, arguments)
    parts = saved.fits.values() if isinstance(saved, States) else [saved]
    fits = [fit for part in parts for fit in members_of(part)]
    if not (quantities := _quantities(saved, fits)):
        raise ValueError(f"{arguments.fit} is the fit of a model of your own, which predicts only in Python")
    what = one_of("--what", arguments.what or next(iter(quantities)), quantities)
    options = _inputs.given(arguments, "prob", "effects", "by", *_TAKEN_BY)
    options |= {name: True for name in ("average", "ratio") if getattr(arguments, name)}
    if arguments.life_table:  # the curve knows it now
        options.pop("time_unit", None)
    for name, takers in _TAKEN_BY.items():
        if name in options and what not in takers:
            if not (possible := [taker for taker in takers if taker in quantities]):
                kind = "models of states" if takers[0] in _OF_STATES else "cure models"
                raise ValueError(f"{_inputs.flag(name)} is for {kind}")
            raise ValueError(f"{_inputs.flag(name)} is not for {what}. Use it with --what {', '.join(possible)}.")
    if "utility" in options:
        options["utilities"] = _inputs.utilities(options.pop("utility"))
    if arguments.start:
        options["start"] = arguments.start[0], _inputs.distribution("the time of --start", arguments.start[1])
    if arguments.waning:
        options["waning"] = _inputs.waning(arguments.waning)
    if arguments.contrast:
        options["contrast"] = {arguments.contrast[0]: tuple(arguments.contrast[1:])}
    data = arguments.data and _inputs.table(arguments.data, arguments, _inputs.fitted_factors(fits))
    table = quantities[what](data, **options, progress=not arguments.quiet)
    if arguments.out:
        saved.save(arguments.out)
    print(to_csv(table), end="")
