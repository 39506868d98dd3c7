"""jaxcure effect"""

from argparse import Namespace

from . import _console, _inputs


def run(arguments: Namespace) -> None:
    _inputs.require_distinct([arguments.fit], [arguments.plot])
    fit, options = _inputs.one_fit(arguments.fit), _inputs.given(arguments, "predictor", "prob")
    table = fit.effect(arguments.covariate, **options)
    if arguments.plot:
        _console.save_plot(fit.plot_effect(arguments.covariate, **options), arguments.plot)
    _console.show_table(table, arguments.csv)
