"""Judging draws: R-hat, effective sizes, the Pareto k and the verdict. All use of ArviZ is here."""

from ._arviz import ArvizData, ArvizLoo, Loo, arviz_plot, psis_loo, set_group, to_container, to_dataset
from ._mixing import (
    MIN_ESS,
    Mixing,
    diagnose,
    diagnose_each,
    flatten,
    has_mixed,
    problems,
    rightly_constant,
    smallest_ess,
)
from ._pareto import loo_elpd, pareto_k
from ._summary import SUMMARY_COLUMNS, estimates, hpd, shortest_interval, summarise
