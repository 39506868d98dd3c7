"""jaxcure reconstruct"""

import warnings
from argparse import Namespace
from collections.abc import Iterator

import pandas as pd

from .._arguments import errors_in, listed
from .._machine import replacing
from .._warnings import warn
from ..data import find_column, level_label, reconstruct, refuse
from ..files import to_csv
from . import _console, _inputs


def _arms(table: pd.DataFrame, by: str) -> dict[str, pd.DataFrame]:
    column = table[find_column(table, by)]
    refuse(column.isna(), table, f"column {by!r} has missing values", "Fill them in.")
    return dict(iter(table.drop(columns=column.name).groupby(column.map(level_label), sort=False)))


def _rebuilt(curve: pd.DataFrame, at_risk: pd.DataFrame, events: float | None, arm: str = "") -> pd.DataFrame:
    with warnings.catch_warnings(record=True, action="always") as seen:
        rows = reconstruct(curve, at_risk, events)
    for warning in seen or ():
        warn(f"{arm}{warning.message}", warning.category)
    summary = f"{len(rows):,} rows with {rows['event'].sum():,} events"
    _console.show_readings([f"{arm}{summary}. Their curve is within {rows.attrs['distance']:.3f} of the given one."])
    return rows


def _by_arm(curve: pd.DataFrame, at_risk: pd.DataFrame, events: list[float] | None, by: str) -> Iterator[pd.DataFrame]:
    curves, tables = _arms(curve, by), _arms(at_risk, by)
    if set(curves) != set(tables):
        raise ValueError(f"the curves are for {listed(list(curves), 8)}, but the numbers for {listed(list(tables), 8)}")
    if events and len(events) != len(curves):
        raise ValueError(f"--events needs a total for each of {listed(list(curves), 8)}, in that order")
    for place, (level, own) in enumerate(curves.items()):
        with errors_in(f"{by} = {level}"):
            rows = _rebuilt(own, tables[level], events[place] if events else None, f"{by} = {level}: ")
        yield rows.assign(**{by: level})


def run(arguments: Namespace) -> None:
    _inputs.require_distinct([arguments.curve, arguments.at_risk], [arguments.out])
    by, events = arguments.by, arguments.events
    if by in ("time", "event"):
        raise ValueError(f"--by cannot be {by!r}, which is a column of the rows. Rename it.")
    curve, at_risk = (
        _inputs.table(path, arguments, [by] if by else ()) for path in (arguments.curve, arguments.at_risk)
    )
    if by:
        rows = pd.concat(_by_arm(curve, at_risk, events, by))
    elif events and len(events) > 1:
        raise ValueError("--events takes one total, or with --by one for each arm")
    else:
        rows = _rebuilt(curve, at_risk, events[0] if events else None)
    if arguments.out:
        with replacing(arguments.out) as scratch:
            scratch.write_text(to_csv(rows), "utf-8")
    else:
        print(to_csv(rows), end="")
