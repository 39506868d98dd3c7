"""jaxcure compare"""

import sys
from argparse import Namespace
from collections.abc import Mapping
from contextlib import redirect_stdout

import numpy as np

from .._machine import replacing
from .._plain import Plain
from .._warnings import DataWarning, warn
from ..api import (
    Average,
    Fit,
    average,
    checked_weights,
    compare,
    fit_each_model,
    load,
    names_by_item,
    record_of,
    unshared_notes,
    weighted_fits_of,
)
from ..files import to_csv
from ..models.cure import CureLaws, grid_laws, unused
from ..predict import Waning, discrete_covariates
from ..predict.charts import Candidates
from ..results import PRIOR_NOTE, TAIL_NOTE
from . import _console, _inputs

_COUNTS, _LATENCIES = ["bernoulli", "poisson"], ["weibull", "lognormal", "loglogistic", "spline"]
_CURVE_STEPS, _CURVE_DRAWS = 100, 1000


def _is_cautious(arguments: Namespace) -> bool:
    return arguments.method != "stacking" and not arguments.model_weights


def _grid(arguments: Namespace) -> list[CureLaws]:
    if len(arguments.fits) != 1:
        raise ValueError("with --formula, give one data file")
    counts, latencies = (
        words and " ".join(words).replace(",", " ").split() for words in (arguments.count, arguments.latency)
    )
    if not _is_cautious(arguments):
        counts, latencies = counts or _COUNTS, latencies or _LATENCIES
    if len(grid := grid_laws(counts, latencies)) < 2:
        raise ValueError("give two or more counts or latencies to compare")
    return grid


def _fitted(grid: list[CureLaws], arguments: Namespace) -> Mapping[str, Fit]:
    options, priors = _inputs.model_options(arguments)
    options = _inputs.with_life_table({k: v for k, v in options.items() if k not in ("count", "latency")})
    for name in unused(options, grid):
        warn(f"{_inputs.flag(name)} has no effect, as none of these models has that part.", UserWarning)
        del options[name]
    factors = _inputs.factors_in(arguments.formula, options)
    options["priors"] = {name: _inputs.distribution(name, text) for name, text in priors.items()}
    options |= _inputs.sampling_options(arguments) | {"progress": not arguments.quiet}
    options |= _inputs.external(arguments, factors)
    data = _inputs.matched(_inputs.table(arguments.fits[0], arguments, factors), arguments)
    fits = fit_each_model(arguments.formula, data, grid, options)
    if fits.errors and (len(fits) < 2 or arguments.model_weights):
        raise ValueError(f"too few of the models could be fitted. {next(iter(fits.errors.values()))}")
    _show_notes(fits, _is_cautious(arguments))
    return fits


def _show_notes(fits: Mapping[str, Fit], is_cautious: bool) -> None:
    """Each reading of the data, and each note that the grid has not warned of. Two common kinds get one line each."""
    readings = {name: record_of(fit).problem.readings for name, fit in fits.items()}
    for text, names in names_by_item(readings).items():
        _console.show_readings([text if len(names) == len(fits) else f"{', '.join(names)}: {text}"])
    remedy = "Rely on the average" if is_cautious else "The default --method, cautious, allows for it"
    summaries = {
        TAIL_NOTE: f"The cure fraction rests on the latency's tail in {{}}. {remedy}.",
        PRIOR_NOTE: "Some coefficients rest on their prior in {}.",
    }
    notes = unshared_notes(fits)
    for kind, summary in summaries.items():
        noted = {name for note, names in notes.items() if kind.includes(note) for name in names}
        if noted:
            models = "every model" if len(noted) == len(fits) else ", ".join(name for name in fits if name in noted)
            warn(kind.note(summary.format(models)), DataWarning)
    for note, names in notes.items():
        if not any(kind.includes(note) for kind in summaries):
            warn(f"{', '.join(names)}: {note}", DataWarning)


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
        "waning": arguments.curves,
        "horizon": arguments.curves and not arguments.times,
        "model_weights": arguments.curves or arguments.out,
        "method": arguments.curves or arguments.out,
    }
    given = _inputs.given(arguments, "by", "control", "horizon", "discount", "model_weights", "method", "waning")
    return not arguments.report and not all(used.get(name) for name in given)


def _waning(models: Candidates, by: str | None, arguments: Namespace) -> Waning | None:
    def control() -> Plain:
        if by is None:
            raise ValueError(
                "--waning needs arms. Name their covariate with --by, or give NAME=VALUE before the times."
            )
        return {by: models.control(by, arguments.control)}

    return _inputs.waning(arguments.waning, control) if arguments.waning else None


def _write(mixed: Average, arguments: Namespace) -> None:
    if arguments.out:
        mixed.save(arguments.out)
    if not (arguments.report or arguments.curves or _asks_for_answers(arguments)):
        return
    models, discount = Candidates(weighted_fits_of(mixed)), arguments.discount or 0.0
    by = arguments.by or next(iter(discrete_covariates(models.lead)), None)
    horizon = arguments.horizon or models.default_horizon
    waning = _waning(models, by, arguments)
    models = Candidates(weighted_fits_of(mixed), waning)
    if arguments.report:
        options = _inputs.given(arguments, "control", "time_unit")
        mixed.report(arguments.report, by, horizon=horizon, discount=discount, waning=waning, **options)
    if _asks_for_answers(arguments):
        answers = models.answers(by, arguments.control, horizon, discount, arguments.time_unit)
        with redirect_stdout(sys.stderr if arguments.csv else sys.stdout):  # CSV holds one table
            print(f"\n{mixed}")
            _console.show_tables(own._replace(caption=f"{own.title}. {own.caption}") for own in answers)
    if arguments.curves:
        times = np.array(arguments.times or np.linspace(0, horizon, _CURVE_STEPS + 1))
        if by:
            _console.show_readings([f"each curve in {arguments.curves} has every row set to its level of {by}"])
        with replacing(arguments.curves) as scratch:
            scratch.write_text(to_csv(models.curve_draws(by, times, _CURVE_DRAWS)), "utf-8")


def run(arguments: Namespace) -> None:
    written = [arguments.report, arguments.curves, arguments.out]
    _inputs.require_distinct([*arguments.fits, arguments.life_table, arguments.external], written)
    if arguments.times and not arguments.curves:
        warn(
            "--times is for --curves, and has no effect here. For life-years up to a time, use --horizon.", UserWarning
        )
    if arguments.method and arguments.model_weights:
        raise ValueError("give either --method or --model-weights, not both")
    for name in _inputs.given(arguments, "external", "match") if not arguments.formula else ():
        raise ValueError(f"--{name} is for models that are fitted here, with --formula. A saved fit keeps its own.")
    if arguments.waning:
        _inputs.waning(arguments.waning, lambda: {"": 0})  # a slip is refused before any model is fitted
    if arguments.formula:
        grid = _grid(arguments)
        weights = _given_weights(arguments.model_weights, [laws.name for laws in grid])
        fits, mixed = _fitted(grid, arguments), None
    else:
        loaded = _loaded(arguments.fits)
        fits, mixed = (loaded.fits, loaded) if isinstance(loaded, Average) else (loaded, None)
        weights = _given_weights(arguments.model_weights, list(fits))
    table = compare(fits)
    print(to_csv(table.reset_index()).rstrip() if arguments.csv else table.to_string(float_format="{:.1f}".format))
    if any(written) or _asks_for_answers(arguments):
        if mixed is None or weights or arguments.method:
            mixed = average(fits, weights=weights, **_inputs.given(arguments, "method"))
        _write(mixed, arguments)
