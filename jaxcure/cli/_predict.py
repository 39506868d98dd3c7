"""jaxcure predict"""

from argparse import Namespace

from .._arguments import one_of
from ..api import Fit, load, presentation_of
from ..files import to_csv
from . import _inputs


def run(arguments: Namespace) -> None:
    fit = load(arguments.fit)
    if not isinstance(fit, Fit):
        raise ValueError(f"{arguments.fit} holds a study, not a fit")
    factors = [str(name) for name, column in fit.data.items() if column.dtype == "category"]
    data = arguments.data and _inputs.table(arguments.data, arguments, factors)
    options = _inputs.given(arguments, "times", "q", "prob", "given", "discount", "effects") | {
        k: True for k in ("average", "ratio", "all_cause") if getattr(arguments, k)
    }
    if arguments.contrast:
        options["contrast"] = {arguments.contrast[0]: tuple(arguments.contrast[1:])}
    quantities = presentation_of(fit).quantities()
    if not quantities:
        raise ValueError(f"{arguments.fit} is the fit of a model of your own, which predicts only in Python")
    what = one_of("--what", arguments.what or next(iter(quantities), None), quantities)
    print(to_csv(quantities[what](data, **options)), end="")
