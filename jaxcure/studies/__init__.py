"""Many fits at once: batches, the replicates of studies, and clusters."""

from ._coverage_run import FIELDS, RANKED_DRAWS, CoverageRun
from ._execution import Resources, become_client, execute, fit_each, outcomes_of, together_or_alone
from ._experiment_run import CRITERIA, MEASURED, TIMED, ExperimentRun, Rule, Unit
from ._notes import is_always_on_one_side, is_ratio, notes_on_labels, unlike_labels
from ._parts import fitted_parts
from ._results import MEASURES, Results, measures, printed_measures, share
from ._scenario import (
    FOR_TRUTH,
    Covariates,
    Estimand,
    Sample,
    Scenario,
    Simulate,
    covariates_of,
    refuse_identical,
    replicate_count,
    truths_of,
    unchecked_draws,
)
