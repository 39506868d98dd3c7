"""Strategies, and their comparison by costs and quality-adjusted life-years."""

import math
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np

from .._arguments import listed, suggest, whole
from .._warnings import ConvergenceWarning, warn
from ..data import Data
from ..decisions import (
    Alternative,
    Amount,
    AmountsByState,
    Decision,
    StrategyName,
    Terms,
    checked_amount,
    checked_amounts,
    evaluated,
)
from ..predict import Waning
from ..predict.states import Multistate
from ._assumptions import FitList, states_in_words
from ._cost_effectiveness import CostEffectiveness
from ._states import States, diagram_of, models_in_step


class Strategy:
    """One course of care, for `jaxcure.cost_effectiveness`: a model of states, with what it costs.

    A cost or a utility is a number, a NumPyro distribution, or a function of the years since time 0. A function gives a
    number, or a distribution that was made outside it. A list of such amounts is their sum. One distribution object is
    one unknown, wherever it stands.

    Args:
        states: From `jaxcure.multistate` or `jaxcure.partitioned`, usually at one arm, as `states.at(arm="new")`.
        costs: The cost of a year in each of some states.
        upfront: A cost at time 0.
        entry_costs: The cost of entering each of some states, such as that of care at the end of life.
        waning: A `jaxcure.Waning`, with which the treatment's effect fades into another arm's.
        utilities: Utilities of some states, in the place of those that all strategies share.

    >>> drug = lambda years: 9000 * (years < 2)
    >>> jc.Strategy(causes.at(ulcer=0), costs={"alive": [dist.Gamma(25, 0.025), drug]}, entry_costs={"melanoma": 4000})
    Strategy over the states alive, melanoma, other
    """

    def __init__(
        self,
        states: States,
        costs: AmountsByState | None = None,
        upfront: Amount = 0.0,
        entry_costs: AmountsByState | None = None,
        waning: Waning | None = None,
        utilities: AmountsByState | None = None,
    ) -> None:
        if not isinstance(states, States):
            raise ValueError(
                f"a strategy needs a model of states, not {type(states).__name__}. For one survival curve, give "
                "jaxcure.multistate({('alive', 'dead'): fit})."
            )
        self.states, self.waning, diagram = states, waning, diagram_of(states)
        self._costs = checked_amounts("costs", "yearly cost", {} if costs is None else costs, diagram)
        self._utilities = checked_amounts("utilities", "utility", {} if utilities is None else utilities, diagram)
        entries = checked_amounts("entry_costs", "entry cost", {} if entry_costs is None else entry_costs, diagram)
        self._entry_costs = {state: own for state, own in entries.items() if own != (0,)}
        if diagram.start in self._entry_costs:
            raise ValueError(
                f"entry_costs names {diagram.start!r}, in which everyone starts. Give that cost as upfront."
            )
        if states.clock is None and "progressed" in self._entry_costs:
            raise ValueError(
                "partitioned survival does not say who enters 'progressed', as those who leave 'free' may have died "
                "without progressing. So it has no entry cost. Give a cost for each year there, or fit each "
                "transition and use jaxcure.multistate."
            )
        if (at_start := checked_amount("upfront", upfront, may_change=False)) != (0,):
            self._entry_costs = {diagram.start: at_start} | self._entry_costs

    def __repr__(self) -> str:
        return f"Strategy over the states {', '.join(map(str, self.states.states))}"


def _alternative(strategy: Strategy, model: Multistate, utilities: AmountsByState) -> Alternative:
    """With those of the shared `utilities` that are for its own states."""
    names = set(map(str, model.diagram.states))
    own = {state: utility for state, utility in utilities.items() if str(state) in names}
    shared = checked_amounts("utilities", "utility", own, model.diagram)
    return Alternative(model, shared | strategy._utilities, strategy._costs, strategy._entry_costs, strategy.waning)


def _checked_strategies(strategies: object) -> dict[StrategyName, Strategy]:
    if not isinstance(strategies, Mapping):
        raise ValueError("strategies must be a dict with a jaxcure.Strategy under each name")
    if len(strategies) < 2:
        raise ValueError("a decision needs two or more strategies. Add the one to compare with, such as usual care.")
    named = {name.item() if isinstance(name, np.generic) else name: own for name, own in strategies.items()}
    for name, strategy in named.items():
        if not isinstance(name, str | int) or isinstance(name, bool):
            raise ValueError(f"a strategy's name must be text or a whole number, not {name!r}")
        if not isinstance(strategy, Strategy):
            raise ValueError(f"strategy {name!r} must be a jaxcure.Strategy, not {type(strategy).__name__}")
    if len(set(map(str, named))) < len(named):
        raise ValueError(f"two strategies have the same name, among {listed(list(named), 8)}")
    return named


def _check_utilities(utilities: object, strategies: Mapping[StrategyName, Strategy]) -> None:
    states = list(dict.fromkeys(str(state) for own in strategies.values() for state in own.states.states))
    if not isinstance(utilities, Mapping):
        raise ValueError(f"utilities must be a dict by state, such as {{{states[0]!r}: 0.8}}")
    for name in (name for name in utilities if str(name) not in states):
        raise ValueError(f"utilities names {name!r}, which is not a state. {suggest(name, states)}")


def cost_effectiveness(
    strategies: Mapping[Any, Strategy],
    utilities: AmountsByState,
    horizon: float | timedelta,
    discount: float | Mapping[str, float] = 0.0,
    newdata: Data | None = None,
    *,
    time_unit: str | None = None,
    cycle: float | timedelta | None = None,
    effects: str = "fitted",
    all_cause: bool = True,
    seed: int = 0,
    progress: bool = True,
) -> CostEffectiveness:
    """Compare strategies by their costs and quality-adjusted life-years (QALYs), in every draw of their fits.

    Strategies that share a fit share its draws, so what they have in common cancels from their differences. All are
    for the same cohort. Whatever the unit of the fits' times, costs are for a year and the results are in years.

    Args:
        strategies: Two or more `jaxcure.Strategy`, by name. The first is the default reference.
        utilities: The utility of each state, where full health is 1. `jaxcure.Strategy` says what forms it may take.
        horizon: The last time that counts, in the unit of the fits' times.
        discount: A yearly rate, such as 0.035; or two, as `{"costs": 0.04, "qalys": 0.015}`. Life-years get that of
            the QALYs.
        newdata: The cohort, whose rows are averaged. By default, the fitted rows of the first strategy.
        time_unit: "years", "months", "weeks" or "days", if the fits do not know the unit of their times.
        cycle: The step of the table of occupancy, in the unit of the times. No result depends on it. By default it is
            a year, or a month if the horizon is at most 10 years.
        effects: For group effects, "fitted", "new", "zero" or "average", as in a fit's predictions.
        all_cause: Whether a life table's deaths count.
        seed: The seed of the draws of costs and utilities.
        progress: Whether to show progress, once the work has taken 2 s.

    >>> usual, new = jc.Strategy(causes.at(ulcer=1)), jc.Strategy(causes.at(ulcer=0), upfront=60_000)
    >>> found = jc.cost_effectiveness({"usual": usual, "new": new}, {"alive": 0.8}, horizon=20, discount=0.035)
    >>> found.summary().loc["new", "icer"].round(-4).item()
    20000.0
    """
    named = _checked_strategies(strategies)
    _check_utilities(utilities, named)
    in_step = dict(zip(named, models_in_step([own.states for own in named.values()]), strict=True))
    models = {name: model for name, (model, _) in in_step.items()}
    alternatives = {name: _alternative(own, models[name], utilities) for name, own in named.items()}
    if not any(own.utilities for own in alternatives.values()):
        raise ValueError(
            f"utilities must give the utility of some states, such as {next(iter(models.values())).diagram.start!r}"
        )
    terms = Terms.of(models, horizon, discount, newdata, time_unit, cycle, effects, all_cause, whole("seed", seed, 0))
    found = evaluated(alternatives, terms, progress)

    fits = FitList([own.states for own in named.values()])
    draw_count = math.prod(next(iter(models.values())).shape)
    assumptions = {"All strategies": terms.in_words() | {"draws": f"{draw_count:,}"}}
    for name, own in named.items():
        words = states_in_words(own.states, *in_step[name], found.accounts[name].living, all_cause, fits)
        assumptions[f"Strategy {name}"] = words | ({"waning": str(own.waning)} if own.waning else {})
    if problems := fits.problems():
        warn(f"Some fits have not converged, so the results may be wrong. {problems[0]}", ConvergenceWarning)
    return CostEffectiveness(
        Decision(
            **found._replace(notes=[*found.notes, *fits.notes()])._asdict(),
            headline=terms.headline(),
            assumptions=assumptions | fits.in_words(),
            problems=problems,
        )
    )
