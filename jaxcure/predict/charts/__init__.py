"""What plots and reports show of cure fits, averages and curves."""

from ._candidates import Candidates
from ._charts import over_covariate, over_time, time_label
from ._outside_chart import AT_THEIR_RATIO, outside_caption, outside_chart, outside_survival
