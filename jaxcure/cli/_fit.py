"""jaxcure fit"""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

from .._numbers import readable
from ..api import CureModel, Fit, fit_many, presentation_of, record_of
from ..data import find_column
from ..files import to_csv
from . import _console, _inputs


def save_and_show(make_fit: Callable[[], Fit], arguments: Namespace) -> Fit:
    """What the printed fit says is not given as a warning too."""
    with _console.said_once() as shown:
        fit = make_fit()
        readings = record_of(fit).problem.readings
        if arguments.out:
            fit.save(arguments.out)
        if arguments.csv:
            print(to_csv(fit.summary().reset_index(names="parameter")).rstrip())
            _console.show_readings(readings)
        else:
            print(fit)
            shown += [*fit.problems, *fit.notes]
            _console.show_tables(presentation_of(fit).titled_tables())
        shown += readings
    return fit


def run(arguments: Namespace) -> None:
    _inputs.require_distinct(
        [arguments.data, arguments.life_table, arguments.external],
        [arguments.out, arguments.report, arguments.checkpoint],
    )
    if arguments.by and (arguments.out or arguments.report):
        raise ValueError(
            "--out and --report are for one fit. With --by, use --csv for the table, or fit_many in Python."
        )
    if arguments.by and arguments.impute is not None:
        raise ValueError("--impute is for one fit, and not for --by")
    model = _inputs.model(arguments.formula, *_inputs.model_options(arguments))
    data = _inputs.matched(_inputs.table(arguments.data, arguments, _inputs.factor_columns(model)), arguments)
    if arguments.report_by:
        if not arguments.report or not isinstance(model, CureModel):
            raise ValueError("--report-by is for the --report of a cure model")
        find_column(data, arguments.report_by)
    settings = _inputs.sampling_options(arguments) | _inputs.given(arguments, "checkpoint")
    settings |= _inputs.external(arguments, _inputs.factor_columns(model))
    if arguments.by:
        batch = fit_many(model, data, by=arguments.by, progress=not arguments.quiet, **settings)
        table = batch.summary()
        readings = dict.fromkeys(text for fit in batch if fit for text in record_of(fit).problem.readings)
        if arguments.csv:
            _console.show_readings(readings)
        shown = table.to_string(
            float_format=partial(readable, digits=4), columns=None if batch.errors else list(table)[:-1]
        )
        print(
            to_csv(table.reset_index()).rstrip()
            if arguments.csv
            else "\n".join([repr(model), *readings, repr(batch), "", shown])
        )
        return
    fit = save_and_show(partial(model.fit, data, progress=not arguments.quiet, **settings), arguments)
    if arguments.report:
        fit.report(arguments.report, **({"by": arguments.report_by} if arguments.report_by else {}))
