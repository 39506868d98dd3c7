"""Curves joined into states: multistate models and partitioned survival."""

from ._chart import crossing_in_follow_up, state_chart
from ._course import CLOCKS, CURVES, Course, Partition
from ._in_step import InStep, identity_of, in_step
from ._joining import checked_clock, refuse_incidences, refuse_other_units, refuse_shared_events, refuse_swapped
from ._multistate import Multistate, telling_columns
from ._prediction import Accrual, Crossing, StartState, accrued, occupancy, time_in
from ._same_patients import OTHER_PATIENTS
