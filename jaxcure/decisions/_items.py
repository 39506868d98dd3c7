"""A strategy's costs and utilities, one at a time: the checks of each, its draws, and its row in a table."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._numbers import readable
from ..models.cure import discount_rate
from ..predict import Waning
from ..predict.states import Multistate
from ..results import State
from ._amounts import Addend, Summands, Unknowns, addends_of, is_zero
from ._decision import StrategyName
from ._terms import Terms

AmountDraws: TypeAlias = Mapping[tuple[str, State], np.ndarray]  # of shape (draw, period), by their kind and state
_DEAD = ("dead", "death", "died")
_ROUNDING = 1e-12


class Alternative(NamedTuple):
    """A strategy with its checked amounts, whose model's draws are in step with those of the others."""

    model: Multistate
    utilities: Mapping[State, Summands]
    costs: Mapping[State, Summands]
    entry_costs: Mapping[State, Summands]  # the upfront cost is that of entering the first state
    waning: Waning | None


class StateAmount(NamedTuple):
    """One amount of one strategy."""

    kind: str  # "utility", "yearly cost", "entry cost" or "upfront cost"
    state: State
    summands: Summands
    addends: list[Addend]


def items_of(alternative: Alternative, years: float) -> list[StateAmount]:
    start, found = alternative.model.diagram.start, []
    by_kind = {
        "utility": alternative.utilities,
        "yearly cost": alternative.costs,
        "entry cost": alternative.entry_costs,
    }
    for kind, amounts in by_kind.items():
        for state, summands in amounts.items():
            addends = addends_of(f"the {kind} of {state!r}", summands, years)
            is_upfront = (kind, state) == ("entry cost", start)
            found.append(StateAmount("upfront cost" if is_upfront else kind, state, summands, addends))
    return found


def living_states(model: Multistate, items: list[StateAmount]) -> list[State]:
    """Those that can be left, and any other that has a utility. The rest count as death."""
    counted = [item for item in items if not is_zero(item.addends)]
    with_utility = {item.state for item in counted if item.kind == "utility"}
    for state in (state for state in with_utility if str(state).casefold() in _DEAD):
        raise ValueError(f"the utility of {state!r} must be 0, as QALYs count from death")
    living = [state for state in model.diagram.states if model.diagram.exits(state) or state in with_utility]
    for item in (item for item in counted if item.kind == "yearly cost" and item.state not in living):
        raise ValueError(
            f"costs are for each year in a state, but {item.state!r} counts as death, as it has no way out and no "
            "utility. For a cost that falls once, use entry_costs."
        )
    return living


def _refuse_over_1(item: StateAmount, draws: np.ndarray) -> None:
    """`draws` has the shape (draw, period). A function's own peak may lie above its mean in any period."""
    peaks = draws.max(1)
    if len(item.addends) == 1 and item.addends[0].unknown is None:
        peaks = item.addends[0].factor.values.max(keepdims=True)
    if (share := np.mean(peaks > 1 + _ROUNDING)) > 0:
        found = f"reaches {readable(peaks.max())}, but full health is 1."
        if share < 1:
            found = f"is over 1 in {readable(100 * share, 2)}% of the draws. Take a distribution like the Beta."
        raise ValueError(f"the utility of {item.state!r} {found}")


def draws_of(item: StateAmount, unknowns: Unknowns, edges: np.ndarray, terms: Terms) -> np.ndarray:
    is_utility = item.kind == "utility"
    rate = discount_rate(terms.qaly_discount if is_utility else terms.cost_discount, "years")
    draws = unknowns.in_periods(item.addends, edges, rate)
    if is_utility:
        _refuse_over_1(item, draws)
    return draws


def amount_tables(
    items: Mapping[StrategyName, list[StateAmount]],
    amounts: Mapping[StrategyName, AmountDraws],
    unknowns: Unknowns,
    edges: np.ndarray,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `amounts` and the `changes` of a decision."""
    rows, changes = [], []
    for name, item in ((name, item) for name, own in items.items() for item in own):
        whose = {"strategy": name, "amount": item.kind, "state": item.state}
        draws = amounts[name][item.kind, item.state]
        low, high = np.quantile(draws, [0.025, 0.975], 0)
        # Taken about the first draw, the mean of a fixed amount is exactly that amount.
        by_period = pd.DataFrame({"mean": draws[0] + (draws - draws[0]).mean(0), "low": low, "high": high})
        rows.append(whose | {"given_as": unknowns.in_words(item.summands, item.addends)})
        if not any(np.ptp(addend.factor.values) for addend in item.addends):
            rows[-1] |= by_period.iloc[0].to_dict()
            continue
        steps = by_period.assign(from_year=edges[:-1])[by_period.diff().ne(0).any(axis=1)]  # equal periods are one
        steps = steps.assign(to_year=np.append(steps["from_year"].iloc[1:], edges[-1]))
        changes += [whose | step for step in steps.to_dict("records")]
    first, last = ["strategy", "amount", "state"], ["mean", "low", "high"]
    return (
        pd.DataFrame(rows, columns=[*first, "given_as", *last]),
        pd.DataFrame(changes, columns=[*first, "from_year", "to_year", *last]),
    )
