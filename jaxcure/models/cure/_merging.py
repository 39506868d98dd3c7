"""Registry data have many rows but few distinct ones: times in whole months, and covariates in bands."""

import math

import numpy as np

from ...numerics import HostValues
from ...posterior import filled_up

_FEWEST_ROWS, _LEAST_GAIN = 1000, 2  # less is not worth the compilation of a shape of its own
_HAZARDS_IN_A_ROW = 16
_SIZE_STEP = 128  # so that similar data sets share a shape


def merged_rows(rows: HostValues) -> HostValues:
    """Fewer rows with the same weighted log-likelihood, if that gains much.

    Rows that differ only in their background hazard share all the costly work. So a merged row lists several under
    "hazard", each with its share of the weight under "hazard_share".
    """
    count = len(rows["weight"])
    if count < _FEWEST_ROWS:
        return rows
    rows = {name: values[..., rows["weight"] > 0] for name, values in rows.items()}
    hazard = np.where(rows["event"] > 0, rows.get("hazard", 0.0), 0)
    keys = np.vstack([hazard > 0, *(values for name, values in rows.items() if name not in ("weight", "hazard"))])
    order = np.lexsort(keys)
    is_new = np.append(True, (keys[:, order[1:]] != keys[:, order[:-1]]).any(0))
    places = np.arange(len(order))
    rank = places - np.maximum.accumulate(np.where(is_new, places, 0))
    slot = np.where(hazard[order] > 0, rank % _HAZARDS_IN_A_ROW, 0)
    begins = is_new | ((hazard[order] > 0) & (slot == 0))
    row, size = np.cumsum(begins) - 1, math.ceil(begins.sum() / _SIZE_STEP) * _SIZE_STEP
    if size * _LEAST_GAIN > count:
        return filled_up(rows, count)
    merged = {name: values[..., order[begins]] for name, values in rows.items()}
    merged["weight"] = np.bincount(row, rows["weight"][order])
    if "hazard" in rows:
        merged["hazard"] = np.tile(hazard[order[begins]], (_HAZARDS_IN_A_ROW, 1))
        merged["hazard"][slot, row] = hazard[order]
        merged["hazard_share"] = np.zeros_like(merged["hazard"])
        np.add.at(merged["hazard_share"], (slot, row), rows["weight"][order] / merged["weight"][row])
    return filled_up(merged, int(size))
