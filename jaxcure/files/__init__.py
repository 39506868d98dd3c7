"""Bytes to a data frame, and back."""

from ._cells import MISSING, NUMBER_LIKE, Cells, decimal_marks, tidy, to_number
from ._dates import looks_like_date, to_dates
from ._reader import read_table
from ._writer import to_csv, to_latex
