"""Plots, which take frames, and HTML pages."""

from ._checks import plot_by_arviz, plot_forest, plot_predictive_check, plot_residuals, plot_rootogram
from ._decision_pages import write_decision
from ._decisions import plot_acceptability, plot_evpi, plot_plane, plot_strategies
from ._html import figure_html, pairs_html, table_html, verdict_html, write_page
from ._pages import write_comparison, write_report
from ._prognosis import plot_calibration, plot_effect, plot_ratios
from ._studies import plot_coverage, plot_measure, plot_power, plot_ranks, plot_zip
from ._survival import plot_candidates, plot_cure_fraction, plot_hazard, plot_predictive, plot_states, plot_survival
