"""jaxcure predict"""

from argparse import Namespace
from contextlib import suppress
from typing import Any

from .._arguments import one_of
from ..data._writer import to_csv
from ..models._fit import Fit
from ..models.cure._fit import CureFit
from ..studies._load import load
from . import _inputs
from ._parser import QUANTITIES


def _setting(text: str) -> Any:
    with suppress(ValueError):
        return float(text)
    return text


def run(arguments: Namespace) -> None:
    """Print predictions as CSV."""
    fit: Any = load(arguments.fit)
    if not isinstance(fit, Fit):
        raise ValueError(f"{arguments.fit} holds a study, not a fit")
    data = arguments.data and _inputs.table(arguments.data, arguments)
    options = _inputs.given(arguments, "times", "q", "prob") | {
        k: True for k in ("average", "ratio") if getattr(arguments, k)
    }
    if arguments.contrast:
        options["contrast"] = {arguments.contrast[0]: tuple(map(_setting, arguments.contrast[1:]))}
    if isinstance(fit, CureFit):
        table = getattr(fit, one_of("--what", arguments.what or "cure_fraction", QUANTITIES[:-3]))(data, **options)
    else:
        for name in set(options) - {"prob"}:
            raise ValueError(f"--{name} is for cure models")
        table = fit.predict(data, kind=one_of("--what", arguments.what or "mean", QUANTITIES[-3:]), **options)  # type: ignore[attr-defined]
    print(to_csv(table), end="")
