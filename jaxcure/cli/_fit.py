"""jaxcure fit"""

from argparse import Namespace
from functools import partial

from .._numbers import readable
from ..api import CureModel, Fit, fit_many, presentation_of, record_of
from ..data import find_column
from ..files import to_csv
from . import _inputs


def save_and_show(fit: Fit, arguments: Namespace) -> None:
    if arguments.out:
        fit.save(arguments.out)
    print(to_csv(fit.summary().reset_index(names="parameter")).rstrip() if arguments.csv else fit)
    if arguments.csv:
        _inputs.show_readings(record_of(fit).problem.readings)
    else:
        _inputs.show_exhibits(presentation_of(fit).exhibits())


def run(arguments: Namespace) -> None:
    _inputs.require_distinct(
        [arguments.data, arguments.life_table], [arguments.out, arguments.report, arguments.checkpoint]
    )
    if arguments.by and (arguments.out or arguments.report):
        raise ValueError(
            "--out and --report are for one fit. With --by, use --csv for the table, or fit_many in Python."
        )
    model = _inputs.model(arguments.formula, *_inputs.model_options(arguments))
    data = _inputs.table(arguments.data, arguments, _inputs.factor_columns(model))
    if arguments.report_by:
        if not arguments.report or not isinstance(model, CureModel):
            raise ValueError("--report-by is for the --report of a cure model")
        find_column(data, arguments.report_by)
    settings = _inputs.sampling_options(arguments) | _inputs.given(arguments, "checkpoint")
    if arguments.by:
        batch = fit_many(model, data, by=arguments.by, progress=not arguments.quiet, **settings)
        table = batch.summary()
        readings = dict.fromkeys(text for fit in batch if fit for text in record_of(fit).problem.readings)
        if arguments.csv:
            _inputs.show_readings(readings)
        shown = table.to_string(
            float_format=partial(readable, digits=4), columns=None if batch.errors else list(table)[:-1]
        )
        print(
            to_csv(table.reset_index()).rstrip()
            if arguments.csv
            else "\n".join([repr(model), *readings, repr(batch), "", shown])
        )
        return
    fit = model.fit(data, progress=not arguments.quiet, **settings)
    save_and_show(fit, arguments)
    if arguments.report:
        fit.report(arguments.report, **({"by": arguments.report_by} if arguments.report_by else {}))
