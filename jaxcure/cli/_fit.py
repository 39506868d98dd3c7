"""jaxcure fit"""

from argparse import Namespace
from pathlib import Path

from .._machine import writable
from ..data._writer import to_csv
from ..report._populations import cure_table
from ..studies._batch import fit_many
from . import _inputs


def run(arguments: Namespace) -> None:
    """Fit, print, and save."""
    outputs = _inputs.given(arguments, "out", "report", "checkpoint")
    if len(
        {writable(path).resolve() for path in outputs.values()} | {Path(arguments.data).expanduser().resolve()}
    ) <= len(outputs):
        raise ValueError("the data, --out, --report and --checkpoint must be different files")
    if arguments.by and (arguments.out or arguments.report):
        raise ValueError(
            "--out and --report are for one fit. With --by, use --csv for the table, or fit_many in Python."
        )
    for text in (text for text in arguments.prior if "=" not in text):
        raise ValueError(f"--prior needs NAME=PRIOR, such as 'xi=Uniform(-1, 1)', not {text!r}")
    options = _inputs.given(arguments, "dispersion", *_inputs.CURE_OPTIONS, *_inputs.GLM_OPTIONS)
    priors = {name.strip(): text for name, text in (item.split("=", 1) for item in arguments.prior)}
    model, data = _inputs.model(arguments.formula, options, priors), _inputs.table(arguments.data, arguments)
    settings = _inputs.given(
        arguments, "chains", "draws", "warmup", "thin", "seed", "sampler", "precision", "dropna", "checkpoint"
    )
    if arguments.by:
        batch = fit_many(model, data, by=arguments.by, progress=not arguments.quiet, **settings)
        table = batch.summary()
        readings = dict.fromkeys(text for fit in batch if fit for text in fit._problem.readings)
        shown = table.to_string(float_format="{:.4g}".format, columns=None if batch.errors else list(table)[:-1])
        print(
            to_csv(table.reset_index()).rstrip()
            if arguments.csv
            else "\n".join([repr(model), *readings, repr(batch), "", shown])
        )
        return
    fit = model.fit(data, progress=not arguments.quiet, **settings)
    if arguments.out:
        fit.save(arguments.out)
    print(to_csv(fit.summary().reset_index(names="parameter")).rstrip() if arguments.csv else fit)
    if not arguments.csv and {"alpha", "beta"} <= set(fit._problem.designs):
        caption, table = cure_table(fit)
        print(f"\n{caption}\n{table.to_string(float_format='{:.3f}'.format)}")
    if arguments.report:
        fit.report(arguments.report)
