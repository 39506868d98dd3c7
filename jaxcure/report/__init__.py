"""Plots, which take frames, and HTML pages."""

from ._calibration import plot_coverage, plot_ranks
from ._checks import plot_predictive_check, plot_residuals, plot_rootogram
from ._comparison_page import write_comparison
from ._experiment import plot_measure, plot_power, plot_zip
from ._html import figure_html, pairs_html, table_html, verdict_html, write_page
from ._page import write_report
from ._parameters import plot_by_arviz, plot_forest
from ._survival import plot_candidates, plot_cure_fraction, plot_hazard, plot_predictive, plot_survival
