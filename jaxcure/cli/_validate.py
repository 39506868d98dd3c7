"""jaxcure validate"""

from argparse import Namespace

from ..api import Adjustable, AdjustedCurve, Average, Fit, load, members_of
from . import _console, _inputs


def run(arguments: Namespace) -> None:
    _inputs.require_distinct([arguments.fit, arguments.data], [arguments.plot])
    if not (isinstance(saved := load(arguments.fit), Fit | Average | AdjustedCurve) and isinstance(saved, Adjustable)):
        raise ValueError(f"{arguments.fit} holds no cure fit, average or curve")
    data = arguments.data and _inputs.table(arguments.data, arguments, _inputs.fitted_factors(members_of(saved)))
    options = _inputs.given(arguments, "times", "effects")
    table = saved.validate(data, **options)
    if arguments.plot:
        _console.save_plot(saved.plot_calibration(data, **options), arguments.plot)
    _console.show_table(table.reset_index(), arguments.csv)
