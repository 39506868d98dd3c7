"""jaxcure decide"""

import sys
from argparse import Namespace
from pathlib import Path

import pandas as pd

from .._numbers import readable
from ..api import CostEffectiveness, load
from ..decisions import USUAL_THRESHOLDS, checked_thresholds
from ..files import to_csv, workbook_path
from . import _inputs
from ._costs_file import CostsFile


def _by_threshold(found: CostEffectiveness, thresholds: list[float]) -> str:
    shares, values = found.acceptability(thresholds).T.map("{:.1%}".format), found.evpi(thresholds).map(readable)
    table = pd.concat([shares, values.to_frame("EVPI").T]).rename(columns=lambda value: readable(value, 6))
    return f"The chance of being best, and the expected value of perfect information\n{table.to_string()}"


def run(arguments: Namespace) -> None:
    path = Path(arguments.costs).expanduser()
    costs = None if path.suffix.lower() == ".nc" else CostsFile(path)
    inputs = [arguments.costs, *(costs.inputs if costs else ())]
    _inputs.require_distinct(inputs, [arguments.out, arguments.report, arguments.excel])
    if arguments.excel:
        workbook_path(arguments.excel)
    given = arguments.thresholds or (costs.thresholds if costs else None)
    thresholds = checked_thresholds(USUAL_THRESHOLDS if given is None else given).tolist()
    if not isinstance(found := costs.decided(arguments) if costs else load(path), CostEffectiveness):
        raise ValueError(
            f"{path} holds no decision. Give a TOML file of costs, in which each strategy names its states."
        )
    if arguments.out:
        found.save(arguments.out)
    if arguments.csv:
        print(to_csv(found.summary().reset_index()), end="")
    print(f"{found}\n\n{_by_threshold(found, thresholds)}", file=sys.stderr if arguments.csv else sys.stdout)
    if arguments.report:
        found.report(arguments.report, thresholds)
    if arguments.excel:
        found.to_excel(arguments.excel, thresholds)
