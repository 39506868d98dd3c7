"""jaxcure partitioned"""

from argparse import Namespace

from ..api import load, partitioned
from . import _multistate


def run(arguments: Namespace) -> None:
    paths = [arguments.progression_free, arguments.overall]
    _multistate.check_files(paths, arguments)
    _multistate.save_and_show(partitioned(*map(load, paths)), arguments)
