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
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._arguments import errors_in
from .._warnings import DataWarning, warn
from ..models.cure import YEARS_IN, discount_rate
from ..predict import CommonOptions
from ..predict.states import Accrual, Crossing, accrued, occupancy
from ..results import State, intervals
from ..runtime import progress_named
from ._amounts import Unknowns
from ._decision import MEASURES, Account, StrategyName, Trace
from ._items import Alternative, AmountDraws, amount_tables, draws_of, items_of, living_states
from ._notes import notes_on
from ._steps import periods
from ._terms import Terms

_PLOTTED_DRAWS, _PLOTTED_TIMES = 400, np.linspace(0, 1, 61) ** 2  # as shares of the horizon


class Evaluated(NamedTuple):
    """The fields of a `Decision` that are worked out here."""

    accounts: dict[StrategyName, Account]
    amounts: pd.DataFrame
    changes: pd.DataFrame
    notes: list[str]
    curves: Callable[[], Trace]
    cycles: Callable[[], Trace]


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
    for_costs, for_qalys = (discount_rate(rate, terms.unit) for rate in (terms.cost_discount, terms.qaly_discount))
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


def evaluated(alternatives: Mapping[StrategyName, Alternative], terms: Terms, progress: bool) -> Evaluated:
    """All the amounts are checked before any curve is read. The chances over time wait until they are wanted."""
    items, living = {}, {}
    for name, alternative in alternatives.items():
        with errors_in(f"strategy {name!r}"):
            items[name] = items_of(alternative, terms.years)
            living[name] = living_states(alternative.model, items[name])

    unknowns = Unknowns(math.prod(next(iter(alternatives.values())).model.shape), terms.seed)
    edges = periods([part for own in items.values() for item in own for part in unknowns.to_follow(item.addends)])
    amounts = {}
    for name, own in items.items():
        with errors_in(f"strategy {name!r}"):
            amounts[name] = {(item.kind, item.state): draws_of(item, unknowns, edges, terms) for item in own}

    accounts, crossings = {}, {}
    for name, alternative in alternatives.items():
        with errors_in(f"strategy {name!r}"), progress_named(str(name)):
            accounts[name], crossings[name] = _account(alternative, living[name], amounts[name], edges, terms, progress)
    for note in (notes := notes_on(alternatives, terms, accounts, crossings)):
        warn(note, DataWarning)
    return Evaluated(
        accounts,
        *amount_tables(items, amounts, unknowns, edges),
        notes,
        curves=cache(partial(_trace, alternatives, terms, terms.horizon * _PLOTTED_TIMES, _PLOTTED_DRAWS, progress)),
        cycles=cache(partial(_trace, alternatives, terms, terms.cycle_times, math.inf, progress)),
    )
