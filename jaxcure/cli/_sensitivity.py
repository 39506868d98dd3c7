"""jaxcure sensitivity"""

from argparse import Namespace

from ..api import sensitivity_of
from ..files import to_csv
from . import _console, _inputs


def run(arguments: Namespace) -> None:
    fit = _inputs.one_fit(arguments.fit)
    exhibit = sensitivity_of(fit, progress=not arguments.quiet)
    if arguments.csv:
        print(to_csv(exhibit.table.reset_index(names="parameter")).rstrip())
    else:
        _console.show_tables([exhibit])
