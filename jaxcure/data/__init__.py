"""A data frame to arrays: checked columns, formulas and designs."""

from ._censoring import ends_of_follow_up
from ._columns import (
    RULES,
    Columns,
    Data,
    Episodes,
    Table,
    as_array,
    as_frame,
    as_given,
    by_rules,
    digest_of,
    find_column,
    framed,
    level_label,
    levels_of,
    matching_labels,
    refuse,
    refuse_ambiguous,
    rules_of,
    shape_of,
    snapshot,
)
from ._conversion import Uses, checked_table, conformed
from ._design import Design, group_codes
from ._episodes import Gaps, by_subject, changing_columns, gaps_between, paths_in, refuse_broken_paths, subjects_of
from ._events import Events, OneOrTwo, competing_events, indicator
from ._expression import Expression, in_formula
from ._formula import Formula
from ._imputation import Imputer, normal_scores
from ._labels import words_of
from ._life_table import LifeTable, cells_of, decode_life_table, encode_life_table
from ._mortality import OLDEST, Mortality, Subjects, calendar_years
from ._nonparametric import at_risk, kaplan_meier, nelson_aalen, smoothed_hazard, turnbull
from ._offsets import refuse_exposures
from ._outside import Survivors, outside_table
from ._path_design import CHANGES, PathDesign, joined_designs
from ._readable import term_lines
from ._reconstruction import reconstruct
from ._roles import Role
from ._smooth import Smooth, design_keys, smooths_in
from ._subjects import refuse_episodes, refuse_stacked
from ._survival import SurvivalResponse, Times
