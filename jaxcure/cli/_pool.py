"""jaxcure pool"""

from argparse import Namespace

from ..api import pool
from . import _inputs
from ._fit import save_and_show


def run(arguments: Namespace) -> None:
    _inputs.require_distinct(arguments.fits, [arguments.out])
    save_and_show(lambda: pool(list(map(_inputs.one_fit, arguments.fits))), arguments)
