"""jaxcure extend"""

from argparse import Namespace
from functools import partial

from ..posterior import checked_maker
from . import _inputs
from ._fit import save_and_show


def run(arguments: Namespace) -> None:
    _inputs.require_distinct([arguments.fit], [arguments.out])
    fit = _inputs.one_fit(arguments.fit)
    sampler = checked_maker(_inputs.sampler(arguments.sampler)) if arguments.sampler else None
    save_and_show(partial(fit.extend, arguments.draws, progress=not arguments.quiet, sampler=sampler), arguments)
