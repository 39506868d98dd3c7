"""What users must be told of a decision, though nothing in it is refused."""

from collections.abc import Mapping

from .._arguments import listed
from ..models.cure import YEARS_IN, last_time
from ..predict.states import Crossing
from ._decision import Account, StrategyName
from ._items import Alternative
from ._terms import Terms

_FAR_BEYOND = 10  # years


def _without_utility(alternatives: Mapping[StrategyName, Alternative], accounts: Mapping[StrategyName, Account]) -> str:
    lacking = [
        repr(state)
        for name, own in alternatives.items()
        for state in accounts[name].living
        if state not in own.utilities
    ]
    states = listed(list(dict.fromkeys(lacking)), 6)
    return f"Time in {states} has no utility, so it gives no QALYs. If that is meant, give it 0." if lacking else ""


def _crossed(crossings: Mapping[StrategyName, Crossing]) -> str:
    worst = max(crossings, key=lambda name: crossings[name].share)
    caution = crossings[worst].caution()
    return f"{caution} That is under {worst!r}, where they cross most often." if caution else ""


def _ageless(alternatives: Mapping[StrategyName, Alternative], terms: Terms) -> str:
    """A fitted hazard knows nothing of old age, and under a cure model the cured would live for ever."""
    names = [
        repr(name)
        for name, own in alternatives.items()
        if not own.model.with_other_deaths()
        and terms.years - last_time(own.model.longest.problem) * YEARS_IN[terms.unit] > _FAR_BEYOND
    ]
    if not names:
        return ""
    return (
        f"The horizon is over {_FAR_BEYOND} years past follow-up, but there is no life table in {listed(names, 6)}. So "
        "nobody dies of old age there, and any who are cured live on. Add one to a curve, as docs/curves.md shows."
    )


def notes_on(
    alternatives: Mapping[StrategyName, Alternative],
    terms: Terms,
    accounts: Mapping[StrategyName, Account],
    crossings: Mapping[StrategyName, Crossing],
) -> list[str]:
    each = [_without_utility(alternatives, accounts), _crossed(crossings), _ageless(alternatives, terms)]
    return [note for note in each if note]
