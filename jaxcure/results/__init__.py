"""A fit as plain records, and what is computed from them: criteria, comparison, saved files."""

from ._average import Average, average, thinned
from ._comparison import compare
from ._criteria import deviance_criterion
from ._fit import Fit, Names, drawing, maximum_of, presentation_of, quiet_loo, record_of
from ._maximum import NO_MAXIMUM, Maximum
from ._presentation import RESIDUALS_CAPTION, Exhibit, Presentation, printed_summary, summary_of
from ._prior_notes import prior_notes
from ._record import Description, Record, Stored
from ._storage import Outline, SavedFit, of_format_1, read_fit
from ._tables import INTERVAL_COLUMNS, Prediction, beside, intervals, new_rows, rank_residuals
