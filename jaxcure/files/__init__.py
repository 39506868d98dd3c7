"""Bytes to a data frame, and back."""

from ._cells import MISSING, NUMBER_LIKE, Cells, decimal_marks, looks_like_date, tidy, to_dates, to_number
from ._doubts import doubt_about
from ._reader import read_table
from ._words import EVENT_WORDS, is_missing_mark
from ._workbook import to_workbook, workbook_path
from ._writer import to_csv, to_latex
