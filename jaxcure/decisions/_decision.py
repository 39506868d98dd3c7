"""All that a decision found and assumed, and its saved form. It holds no fit and no patient's row."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..diagnostics import to_dataset
from ..results import State, Written

StrategyName: TypeAlias = str | int
MEASURES = ("life_years", "qalys", "cost_in_state", "cost_on_entry")
_TRACES = ("curves", "cycles")
_FRAMES = ("amounts", "changes")
_WORDS = ("headline", "assumptions", "problems", "notes")


class Account(NamedTuple):
    """One strategy's discounted `MEASURES`, each of shape (draw, state)."""

    states: list[State]
    living: list[State]
    values: Mapping[str, np.ndarray]

    def total(self, measure: str) -> np.ndarray:
        """The draws of "cost", "qalys" or "life_years", over all states."""
        parts = ("cost_in_state", "cost_on_entry") if measure == "cost" else (measure,)
        return np.sum([self.values[part].sum(1) for part in parts], 0)


class Trace(NamedTuple):
    """Each strategy's chances of its states, of shape (time, state, column), with the `INTERVAL_COLUMNS`."""

    times: np.ndarray
    years: np.ndarray  # the same times
    chances: Mapping[StrategyName, np.ndarray]


class Decision(NamedTuple):
    accounts: Mapping[StrategyName, Account]
    amounts: pd.DataFrame  # each cost and utility in words, with the mean and 95% interval of one that is constant
    changes: pd.DataFrame  # those of the others, in each period
    headline: str
    assumptions: Mapping[str, Mapping[str, str]]  # by the title of their section
    problems: list[str]  # of fits that have not converged
    notes: list[str]
    # These take about as long as all the rest, and only plots and files need them.
    curves: Callable[[], Trace]
    cycles: Callable[[], Trace]

    def totals(self, measure: str) -> pd.DataFrame:
        """The draws of "cost", "qalys" or "life_years", with a column for each strategy."""
        table = pd.DataFrame({name: account.total(measure) for name, account in self.accounts.items()})
        return table.rename_axis(index="draw", columns="strategy")


def written_decision(decision: Decision) -> Written:
    header = {name: getattr(decision, name) for name in _WORDS}
    header |= {name: getattr(decision, name).to_dict("list") for name in _FRAMES}
    header["strategies"], groups = [], {}
    traces: dict[str, Trace] = {kind: getattr(decision, kind)() for kind in _TRACES}
    for place, (name, account) in enumerate(decision.accounts.items()):
        header["strategies"].append({"name": name, "states": account.states, "living": account.living})
        arrays = {**account.values, **{kind: trace.chances[name] for kind, trace in traces.items()}}
        groups[f"strategy_{place}"] = to_dataset(arrays, leading=())
    for kind, trace in traces.items():
        groups[kind] = to_dataset({"times": trace.times, "years": trace.years}, leading=())
    return {"decision": header}, groups


def read_decision(written: Written) -> Decision:
    header, groups = written[0]["decision"], written[1]
    arrays = {own["name"]: groups[f"strategy_{place}"] for place, own in enumerate(header["strategies"])}
    accounts = {
        own["name"]: Account(
            own["states"], own["living"], {name: arrays[own["name"]][name].values for name in MEASURES}
        )
        for own in header["strategies"]
    }
    curves, cycles = (
        Trace(
            groups[kind]["times"].values,
            groups[kind]["years"].values,
            {name: own[kind].values for name, own in arrays.items()},
        )
        for kind in _TRACES
    )
    amounts, changes = (pd.DataFrame(header[name]) for name in _FRAMES)
    return Decision(
        accounts,
        amounts,
        changes,
        curves=lambda: curves,
        cycles=lambda: cycles,
        **{name: header[name] for name in _WORDS},
    )
