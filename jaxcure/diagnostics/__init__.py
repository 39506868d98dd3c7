"""Judging draws: R-hat, effective sizes, the Pareto k and the verdict. All use of ArviZ is here."""

from ._arviz import ArvizData, ArvizLoo, Loo, arviz_plot, psis_loo, set_group, to_container, to_dataset
from ._mixing import Mixing, diagnose, diagnose_each, flatten
from ._pareto import loo_elpd, pareto_k
from ._summary import SUMMARY_COLUMNS, estimates, hpd, shortest_interval, summarise
from ._verdict import MIN_ESS, has_mixed, problems, rightly_constant, smallest_ess
