"""Judging draws: R-hat, effective sizes, the Pareto k and the verdict. All use of ArviZ is here."""

from ._arviz import (
    ArvizData,
    ArvizLoo,
    arviz_loo,
    arviz_plot,
    as_arviz_loo,
    holds_log_weights,
    own_name,
    set_group,
    to_container,
    to_dataset,
    without_slashes,
)
from ._mixing import (
    MIN_ESS,
    Mixing,
    are_short,
    diagnose,
    diagnose_each,
    flatten,
    has_mixed,
    problems,
    rightly_constant,
    smallest_ess,
)
from ._nested import SUPERCHAINS, superchain_of
from ._pareto import RowScores, joined_scores, pareto_k, row_scores, smoothed_weights
from ._summary import SUMMARY_COLUMNS, estimates, hpd, shortest_interval, summarise
