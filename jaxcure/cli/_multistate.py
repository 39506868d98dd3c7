"""jaxcure multistate"""

from argparse import Namespace

from ..api import Average, Fit, load, multistate
from ..results import Transition, arrow
from . import _inputs


def run(arguments: Namespace) -> None:
    _inputs.require_distinct([path for *_, path in arguments.transition], [arguments.out, arguments.plot])
    if arguments.by and not arguments.plot:
        raise ValueError("--by is for the --plot. For a table by arm, use jaxcure predict on the saved states.")
    fits: dict[Transition, Fit | Average] = {}
    for origin, target, path in arguments.transition:
        if (origin, target) in fits:
            raise ValueError(f"--transition gives {arrow((origin, target))} twice")
        fits[origin, target] = load(path)
    states = multistate(fits, arguments.clock)
    if arguments.out:
        states.save(arguments.out)
    if arguments.plot:
        states.plot_occupancy(arguments.by).savefig(arguments.plot, dpi=150)
    print(states)
