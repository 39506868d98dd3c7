"""Costs and utilities over states; increments, acceptability, the value of information; weights for a comparison."""

from ._accounting import evaluated
from ._amounts import Amount, AmountsByState, checked_amount, checked_amounts
from ._decision import Decision, StrategyName, read_decision, written_decision
from ._items import Alternative
from ._matching import matching_weights
from ._tables import (
    USUAL_THRESHOLDS,
    acceptability,
    as_text,
    best_strategies,
    by_state,
    checked_thresholds,
    differences,
    draws_table,
    evpi,
    frontier,
    increments,
    net_benefit,
    occupancy_table,
    reference_of,
    threshold_grid,
)
from ._terms import Terms
from ._workbook import sheets
