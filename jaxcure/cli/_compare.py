"""jaxcure compare"""

import warnings
from argparse import Namespace
from itertools import product

import numpy as np

from .._arguments import one_of
from .._machine import replacing
from .._plain import Plain
from .._warnings import warn
from ..api import Average, Fit, average, compare, load, record_of, stack_of
from ..files import to_csv
from ..models import COUNTS
from ..models.cure import LATENCIES, Candidates, CureLaws, discrete_covariates
from . import _inputs

_COUNTS, _LATENCIES = ["bernoulli", "poisson"], ["weibull", "lognormal", "loglogistic", "spline"]
_CURVE_STEPS, _CURVE_DRAWS = 100, 1000


def _suited(options: Plain, count: str, latency: str) -> Plain:
    laws = CureLaws(one_of("count", count, COUNTS), one_of("latency", latency, LATENCIES))
    has = {
        "dispersion": "gamma" in laws.count.parameters,
        "scale": laws.latency.has_sigma,
        "knots": latency == "spline",
    }
    return {name: value for name, value in options.items() if has.get(name, True)} | {
        "count": count,
        "latency": latency,
    }


def _fitted(arguments: Namespace) -> dict[str, Fit]:
    if len(arguments.fits) != 1:
        raise ValueError("with --formula, give one data file")
    options, priors = _inputs.model_options(arguments)
    counts, latencies = (
        " ".join(options.pop(name, default)).replace(",", " ").split()
        for name, default in (("count", _COUNTS), ("latency", _LATENCIES))
    )
    options, models = _inputs.with_life_table(options), {}
    for count, latency in product(counts, latencies):
        own, formula = _suited(options, count, latency), arguments.formula
        if count == "none" and len(counts) > 1:  # it has no cure part, so the terms act on the latency
            response, _, terms = formula.partition("~")
            formula = f"{response}~ 1"
            own = own if {"location", "hazard"} & set(own) else own | {"location": f"~{terms}"}
        models[f"{count} {latency}"] = _inputs.model(formula, own, priors)
    if len(models) < 2:
        raise ValueError("give two or more counts or latencies to compare")
    data = _inputs.table(arguments.fits[0], arguments, _inputs.factor_columns(next(iter(models.values()))))
    fits: dict[str, Fit] = {}
    for name, model in models.items():
        with warnings.catch_warnings(record=True) as seen:
            fits[name] = model.fit(
                data, progress=not arguments.quiet, **_inputs.given(arguments, *_inputs.SAMPLING_OPTIONS)
            )
        for warning in seen:
            warn(f"{name}: {warning.message}", warning.category)
    _inputs.show_readings(dict.fromkeys(text for fit in fits.values() for text in record_of(fit).problem.readings))
    return fits


def _write(mixed: Average, arguments: Namespace) -> None:
    models = Candidates(stack_of(mixed))
    by = arguments.by or next(iter(discrete_covariates(models.lead)), None)
    horizon = arguments.horizon or models.default_horizon
    if arguments.report:
        mixed.report(arguments.report, by, horizon=horizon, discount=arguments.discount)
    if arguments.curves:
        times = np.array(arguments.times or np.linspace(0, horizon, _CURVE_STEPS + 1))
        with replacing(arguments.curves) as scratch:
            scratch.write_text(to_csv(models.curve_draws(by, times, _CURVE_DRAWS)), "utf-8")


def run(arguments: Namespace) -> None:
    _inputs.require_distinct([*arguments.fits, arguments.life_table], [arguments.report, arguments.curves])
    fits = _fitted(arguments) if arguments.formula else {path: load(path) for path in arguments.fits}
    table = compare(fits)
    print(to_csv(table.reset_index()).rstrip() if arguments.csv else table.to_string(float_format="{:.1f}".format))
    if arguments.report or arguments.curves:
        _write(average(fits), arguments)
