"""jaxcure compare"""

import sys
import warnings
from argparse import Namespace
from contextlib import redirect_stdout
from itertools import product

import numpy as np

from .._arguments import one_of
from .._machine import replacing
from .._plain import Plain
from .._warnings import warn
from ..api import Average, BaseModel, Fit, average, checked_weights, compare, load, record_of, stack_of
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


def _models(arguments: Namespace) -> dict[str, BaseModel]:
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
    return models


def _fitted(models: dict[str, BaseModel], arguments: Namespace) -> dict[str, Fit]:
    data = _inputs.table(arguments.fits[0], arguments, _inputs.factor_columns(next(iter(models.values()))))
    fits: dict[str, Fit] = {}
    for name, model in models.items():
        with warnings.catch_warnings(record=True) as seen:
            fits[name] = model.fit(data, progress=not arguments.quiet, **_inputs.sampling_options(arguments))
        for warning in seen:
            warn(f"{name}: {warning.message}", warning.category)
    _inputs.show_readings(dict.fromkeys(text for fit in fits.values() for text in record_of(fit).problem.readings))
    return fits


def _loaded(paths: list[str]) -> dict[str, Fit] | Average:
    saved = {path: load(path) for path in paths}
    if len(paths) == 1 and isinstance(saved[paths[0]], Average):
        return saved[paths[0]]
    if len(saved) < 2 or not all(isinstance(fit, Fit) for fit in saved.values()):
        raise ValueError("give two or more saved fits, or one saved average, or a data file with --formula")
    return saved


def _given_weights(words: list[str] | None, names: list[str]) -> list[float] | None:
    """Numbers in the models' order, or NAME=WEIGHT for each."""
    if words is None:
        return None
    keys, _, numbers = zip(*(word.rpartition("=") for word in words), strict=True)
    try:
        values = list(map(float, numbers))
    except ValueError:
        raise ValueError(f"--model-weights needs numbers, or NAME=WEIGHT, not {' '.join(words)!r}") from None
    return checked_weights(dict(zip(keys, values, strict=True)) if any(keys) else values, names).tolist()


def _asks_for_answers(arguments: Namespace) -> bool:
    """Whether some option asks for the tables by arm, as no file of this run makes use of it."""
    used = {
        "by": arguments.curves,
        "horizon": arguments.curves and not arguments.times,
        "model_weights": arguments.curves or arguments.out,
    }
    given = _inputs.given(arguments, "by", "control", "horizon", "discount", "model_weights")
    return not arguments.report and not all(used.get(name) for name in given)


def _write(mixed: Average, arguments: Namespace) -> None:
    if arguments.out:
        mixed.save(arguments.out)
    if not (arguments.report or arguments.curves or _asks_for_answers(arguments)):
        return
    models, discount = Candidates(stack_of(mixed)), arguments.discount or 0.0
    by = arguments.by or next(iter(discrete_covariates(models.lead)), None)
    horizon = arguments.horizon or models.default_horizon
    if arguments.report:
        mixed.report(arguments.report, by, horizon=horizon, discount=discount, control=arguments.control)
    if _asks_for_answers(arguments):
        answers = models.answers(by, arguments.control, horizon, discount)
        with redirect_stdout(sys.stderr if arguments.csv else sys.stdout):  # CSV holds one table
            print(f"\n{mixed}")
            _inputs.show_exhibits(own._replace(caption=f"{own.title}. {own.caption}") for own in answers)
    if arguments.curves:
        times = np.array(arguments.times or np.linspace(0, horizon, _CURVE_STEPS + 1))
        with replacing(arguments.curves) as scratch:
            scratch.write_text(to_csv(models.curve_draws(by, times, _CURVE_DRAWS)), "utf-8")


def run(arguments: Namespace) -> None:
    written = [arguments.report, arguments.curves, arguments.out]
    _inputs.require_distinct([*arguments.fits, arguments.life_table], written)
    if arguments.times and not arguments.curves:
        warn(
            "--times is for --curves, and has no effect here. For life-years up to a time, use --horizon.", UserWarning
        )
    if arguments.formula:
        weights = _given_weights(arguments.model_weights, list(models := _models(arguments)))
        fits, mixed = _fitted(models, arguments), None
    else:
        loaded = _loaded(arguments.fits)
        fits, mixed = (loaded.fits, loaded) if isinstance(loaded, Average) else (loaded, None)
        weights = _given_weights(arguments.model_weights, list(fits))
    table = compare(fits)
    print(to_csv(table.reset_index()).rstrip() if arguments.csv else table.to_string(float_format="{:.1f}".format))
    if any(written) or _asks_for_answers(arguments):
        _write(average(fits, weights=weights) if weights or mixed is None else mixed, arguments)
