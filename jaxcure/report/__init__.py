"""Plots and the HTML report."""

from ._calibration import plot_coverage, plot_ranks
from ._candidates import default_horizon, leading_record, plot_candidate_hazards, plot_candidates
from ._checks import plot_predictive_check, plot_residuals, plot_rootogram
from ._comparison_page import curve_draws, write_comparison
from ._experiment import plot_measure, plot_power, plot_zip, write_experiment
from ._page import write_report
from ._parameters import plot_by_arviz, plot_forest
from ._survival import plot_cure_fraction, plot_hazard, plot_predictive, plot_survival
