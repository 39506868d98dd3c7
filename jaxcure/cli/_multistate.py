"""jaxcure multistate"""

from argparse import Namespace

from ..api import AnyCurve, States, load, multistate
from ..results import Transition, name_of
from . import _inputs


def check_files(paths: list[str], arguments: Namespace) -> None:
    _inputs.require_distinct(paths, [arguments.out, arguments.plot])
    if arguments.by and not arguments.plot:
        raise ValueError("--by is for the --plot. For a table by arm, use jaxcure predict on the saved states.")


def save_and_show(states: States, arguments: Namespace) -> None:
    if arguments.out:
        states.save(arguments.out)
    if arguments.plot:
        states.plot_occupancy(arguments.by).savefig(arguments.plot, dpi=150)
    print(states)


def run(arguments: Namespace) -> None:
    check_files([path for *_, path in arguments.transition], arguments)
    fits: dict[Transition, AnyCurve] = {}
    for origin, target, path in arguments.transition:
        if (origin, target) in fits:
            raise ValueError(f"--transition gives {name_of((origin, target))} twice")
        fits[origin, target] = load(path)
    save_and_show(multistate(fits, arguments.clock), arguments)
