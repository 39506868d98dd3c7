"""Each strategy's costs and life-years by state, in each draw.

With P_s(t) the cohort's chance of being in state s, A_s(t) its chance of having entered s, and t in years:

    cost       = upfront + sum over s of the integral of (1 + d_c)^-t (cost_s(t) P_s(t) dt + entry_cost_s(t) dA_s(t))
    QALYs      = sum over s of the integral of (1 + d_q)^-t utility_s(t) P_s(t) dt
    life-years = the same, with a utility of 1 in every state of the living

One pass over the curves gives the discounted time in each state, and the discounted entries, in each of a few periods.
Those are then multiplied by the amounts in that period. Time is continuous, so there is no half-cycle correction.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._arguments import errors_in, listed
from .._numbers import readable
from .._warnings import DataWarning, warn
from ..models.cure import YEARS_IN, last_time
from ..predict import CommonOptions, Waning
from ..predict.states import Accrual, Crossing, Multistate, accrued, occupancy
from ..results import State, intervals
from ..runtime import progress_named
from ._amounts import Addend, Summands, Unknowns, addends_of, is_zero
from ._decision import MEASURES, Account, StrategyName, Trace
from ._steps import periods
from ._terms import Terms

AmountDraws: TypeAlias = Mapping[tuple[str, State], np.ndarray]  # of shape (draw, period), by their kind and state
_DEAD = ("dead", "death", "died")
_PLOTTED_DRAWS, _PLOTTED_TIMES = 400, np.linspace(0, 1, 61) ** 2  # as shares of the horizon
_ROUNDING = 1e-12
_FAR_BEYOND = 10  # years


class Alternative(NamedTuple):
    """A strategy with its checked amounts, whose model's draws are in step with those of the others."""

    model: Multistate
    utilities: Mapping[State, Summands]
    costs: Mapping[State, Summands]
    entry_costs: Mapping[State, Summands]  # the upfront cost is that of entering the first state
    waning: Waning | None


class _Item(NamedTuple):
    """One amount of one strategy."""

    kind: str  # "utility", "yearly cost", "entry cost" or "upfront cost"
    state: State
    summands: Summands
    addends: list[Addend]


class Evaluated(NamedTuple):
    """The fields of a `Decision` that are worked out here."""

    accounts: dict[StrategyName, Account]
    amounts: pd.DataFrame
    changes: pd.DataFrame
    notes: list[str]
    curves: Callable[[], Trace]
    cycles: Callable[[], Trace]


def _items(alternative: Alternative, years: float) -> list[_Item]:
    start, found = alternative.model.diagram.start, []
    by_kind = {
        "utility": alternative.utilities,
        "yearly cost": alternative.costs,
        "entry cost": alternative.entry_costs,
    }
    for kind, amounts in by_kind.items():
        for state, summands in amounts.items():
            addends = addends_of(f"the {kind} of {state!r}", summands, years)
            found.append(
                _Item("upfront cost" if (kind, state) == ("entry cost", start) else kind, state, summands, addends)
            )
    return found


def _living_states(model: Multistate, items: list[_Item]) -> list[State]:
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


def _refuse_over_1(item: _Item, draws: np.ndarray) -> None:
    """`draws` has the shape (draw, period). A function's own peak may lie above its mean in any period."""
    peaks = draws.max(1)
    if len(item.addends) == 1 and item.addends[0].unknown is None:
        peaks = item.addends[0].factor.values.max(keepdims=True)
    if (share := np.mean(peaks > 1 + _ROUNDING)) > 0:
        found = (
            f"is over 1 in {readable(100 * share, 2)}% of the draws"
            if share < 1
            else f"reaches {readable(peaks.max())}"
        )
        remedy = " Take a distribution that ends at 1, such as a Beta." if share < 1 else ""
        raise ValueError(f"the utility of {item.state!r} {found}, but full health is 1.{remedy}")


def _draws_of(item: _Item, unknowns: Unknowns, edges: np.ndarray, terms: Terms) -> np.ndarray:
    if item.kind != "utility":
        return unknowns.in_periods(item.addends, edges, math.log1p(terms.cost_discount))
    _refuse_over_1(item, draws := unknowns.in_periods(item.addends, edges, math.log1p(terms.qaly_discount)))
    return draws


def _options(alternative: Alternative, terms: Terms, progress: bool) -> CommonOptions:
    return CommonOptions(
        waning=alternative.waning, effects=terms.effects, all_cause=terms.all_cause, seed=terms.seed, progress=progress
    )


def _account(
    alternative: Alternative,
    living: list[State],
    amounts: AmountDraws,
    edges: np.ndarray,
    terms: Terms,
    progress: bool,
) -> tuple[Account, Crossing]:
    """The formulas at the top of this file, for the periods between the `edges`."""
    model, years = alternative.model, YEARS_IN[terms.unit]
    for_costs, for_qalys = (math.log1p(rate) * years for rate in (terms.cost_discount, terms.qaly_discount))
    # Both rates are always asked for, so that strategies with the same curves get the same grid, and the same QALYs.
    accruals = list(dict.fromkeys(Accrual(state, rate) for state in living for rate in (for_costs, for_qalys)))
    accruals += [Accrual(state, for_costs, True) for kind, state in amounts if kind == "entry cost"]
    ends = np.append(edges[1:-1] / years, terms.horizon)
    so_far, crossing = accrued(model, terms.cohort, ends, accruals, **_options(alternative, terms, progress))
    in_periods = dict(zip(accruals, np.moveaxis(np.diff(so_far, axis=1, prepend=0), 2, 0), strict=True))

    def total(kind: str, accrual: Accrual) -> np.ndarray | float:
        return (amounts[kind, accrual.state] * in_periods[accrual]).sum(1) if (kind, accrual.state) in amounts else 0.0

    values = {measure: np.zeros((len(so_far), len(model.diagram.states))) for measure in MEASURES}
    for place, state in enumerate(model.diagram.states):
        if state in living:
            values["life_years"][:, place] = years * in_periods[Accrual(state, for_qalys)].sum(1)
            values["qalys"][:, place] = years * total("utility", Accrual(state, for_qalys))
            values["cost_in_state"][:, place] = years * total("yearly cost", Accrual(state, for_costs))
        values["cost_on_entry"][:, place] = total("entry cost", Accrual(state, for_costs, True))
        if ("upfront cost", state) in amounts:
            values["cost_on_entry"][:, place] = amounts["upfront cost", state][:, 0]
    return Account(list(model.diagram.states), living, values), crossing


def _trace(
    alternatives: Mapping[StrategyName, Alternative], terms: Terms, times: np.ndarray, most: float, progress: bool
) -> Trace:
    """The cohort's chance of each state at these times, from at most so many draws."""
    found = {}
    for name, alternative in alternatives.items():
        model, options = alternative.model, _options(alternative, terms, progress)
        model = model.thinned(int(most)) if most < math.prod(model.shape) else model
        with progress_named(str(name)):
            draws, _ = occupancy(model, terms.cohort, times, None, **options | CommonOptions(average=True, draws=True))
        found[name] = intervals(np.moveaxis(draws.reshape(-1, *draws.shape[-2:]), 0, -1), 0.95)
    return Trace(times, times * YEARS_IN[terms.unit], found)


def _amount_tables(
    items: Mapping[StrategyName, list[_Item]],
    amounts: Mapping[StrategyName, AmountDraws],
    unknowns: Unknowns,
    edges: np.ndarray,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `amounts` and the `changes` of a decision."""
    rows, changes = [], []
    for name, item in ((name, item) for name, own in items.items() for item in own):
        whose, draws = (
            {"strategy": name, "amount": item.kind, "state": item.state},
            amounts[name][item.kind, item.state],
        )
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


def _ageless(alternatives: Mapping[StrategyName, Alternative], terms: Terms) -> list[str]:
    """A fitted hazard knows nothing of old age, and under a cure model the cured would live for ever."""
    names = [
        repr(name)
        for name, (model, *_) in alternatives.items()
        if not model.with_other_deaths()
        and terms.years - last_time(model.longest.problem) * YEARS_IN[terms.unit] > _FAR_BEYOND
    ]
    note = (
        f"The horizon is over {_FAR_BEYOND} years past follow-up, but there is no life table in {listed(names, 6)}. So "
        "nobody dies of old age there, and any who are cured live on. Add one with with_life_table."
    )
    return [note] if names else []


def _notes(
    amounts: Mapping[StrategyName, AmountDraws],
    accounts: Mapping[StrategyName, Account],
    crossings: Mapping[StrategyName, Crossing],
) -> list[str]:
    found = []
    lacking = [
        state for name, own in accounts.items() for state in own.living if ("utility", state) not in amounts[name]
    ]
    if lacking:
        states = listed(list(dict.fromkeys(map(repr, lacking))), 6)
        found.append(f"Time in {states} has no utility, so it gives no QALYs. If that is meant, give it 0.")
    worst = max(crossings, key=lambda name: crossings[name].share)
    if caution := crossings[worst].caution():
        found.append(f"{caution} That is under {worst!r}, where they cross most often.")
    return found


def evaluated(alternatives: Mapping[StrategyName, Alternative], terms: Terms, progress: bool) -> Evaluated:
    """All the amounts are checked before any curve is read. The chances over time wait until they are wanted."""
    items, living = {}, {}
    for name, alternative in alternatives.items():
        with errors_in(f"strategy {name!r}"):
            items[name] = _items(alternative, terms.years)
            living[name] = _living_states(alternative.model, items[name])

    unknowns = Unknowns(math.prod(next(iter(alternatives.values())).model.shape), terms.seed)
    edges = periods([part for own in items.values() for item in own for part in unknowns.to_follow(item.addends)])
    amounts = {}
    for name, own in items.items():
        with errors_in(f"strategy {name!r}"):
            amounts[name] = {(item.kind, item.state): _draws_of(item, unknowns, edges, terms) for item in own}

    accounts, crossings = {}, {}
    for name, alternative in alternatives.items():
        with errors_in(f"strategy {name!r}"), progress_named(str(name)):
            accounts[name], crossings[name] = _account(alternative, living[name], amounts[name], edges, terms, progress)
    for note in (notes := [*_notes(amounts, accounts, crossings), *_ageless(alternatives, terms)]):
        warn(note, DataWarning)
    return Evaluated(
        accounts,
        *_amount_tables(items, amounts, unknowns, edges),
        notes,
        curves=cache(partial(_trace, alternatives, terms, terms.horizon * _PLOTTED_TIMES, _PLOTTED_DRAWS, progress)),
        cycles=cache(partial(_trace, alternatives, terms, terms.cycle_times, math.inf, progress)),
    )
