"""A data frame of R, from the tree that rdata parses. Nothing else in the file, such as a function, is looked into.

rdata's own conversion would not do: it fails on a workspace that holds a function and on a matrix column, and of two
columns with one name it keeps only the last.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._warnings import DataWarning, warn
from ._bytes import require_size
from ._codes import DAY, as_bare_numbers, as_times, labelled
from ._doubts import frame_from

Column = tuple[str, pd.Series]
_SECONDS_IN = {"secs": 1.0, "mins": 60.0, "hours": 3600.0, "days": DAY, "weeks": 7 * DAY}
_PLAIN_CLASSES = {
    "AsIs", "Surv", "array", "avector", "basis", "bs", "character", "double", "glue", "haven_labelled",
    "haven_labelled_spss", "integer", "labelled", "logical", "matrix", "ns", "numeric", "poly", "table",
    "ts", "vctrs_vctr",
}  # fmt: skip


@dataclass(frozen=True)
class RObject:
    """One of rdata's parsed objects, and the function that decodes the file's strings."""

    parsed: Any
    decode: Callable[[Any], str | None]

    def _child(self, parsed: object) -> "RObject":
        return RObject(getattr(parsed, "referenced_object", None) or parsed, self.decode)

    @property
    def kind(self) -> str:
        return str(self.parsed.info.type.name)

    def pairs(self) -> dict[str, "RObject"]:
        """The named entries of a pairlist, which holds a workspace or an object's attributes."""
        found, rest = {}, self
        while rest.kind == "LIST":
            found[str(self.decode(self._child(rest.parsed.tag).parsed.value))] = self._child(rest.parsed.value[0])
            rest = self._child(rest.parsed.value[1])
        return found

    @cached_property
    def attributes(self) -> dict[str, "RObject"]:
        return self._child(self.parsed.attributes).pairs() if self.parsed.attributes else {}

    def attribute(self, name: str) -> list[Any]:
        return self.attributes[name].values().tolist() if name in self.attributes else []

    @property
    def classes(self) -> list[str]:
        return self.attribute("class")

    @property
    def empty(self) -> bool:
        return not self.attribute("row.names")

    def items(self) -> list["RObject"]:
        return list(map(self._child, self.parsed.value))

    def values(self) -> pd.Series:
        """The elements of a vector, with no regard to its attributes."""
        if self.kind == "STR":
            return pd.Series(list(map(self.decode, self.parsed.value)), dtype=object)
        if self.kind not in ("INT", "LGL"):
            return pd.Series(self.parsed.value)
        known, missing = np.ma.getdata(self.parsed.value), np.ma.getmaskarray(self.parsed.value)
        return pd.Series(known, dtype="Int32" if self.kind == "INT" else "boolean").mask(missing)


def _without_missing_codes(values: pd.Series, vector: RObject) -> pd.Series:
    """haven keeps SPSS's codes for missing values among the numbers. R's own NA is a NaN that makes NumPy warn."""
    missing = values.isna() | values.isin(vector.attribute("na_values"))
    if ends := vector.attribute("na_range"):
        missing |= values.between(*ends).fillna(False)
    return values.mask(missing) if missing.any() else values


def _factor(codes: pd.Series, levels: list[str | None], ordered: bool) -> pd.Series:
    words = ["NA" if level is None else level for level in levels]  # as addNA makes it
    return pd.Series(pd.Categorical.from_codes(codes.fillna(0).to_numpy(int) - 1, words, ordered))


def _typed(values: pd.Series, vector: RObject) -> pd.Series:
    classes = vector.classes
    if "integer64" in classes:  # it keeps an integer's bits in a double
        integers = values.to_numpy().view(np.int64)
        return pd.Series(integers, dtype="Int64").mask(integers == np.iinfo(np.int64).min)
    values = _without_missing_codes(values, vector)
    if "factor" in classes:
        return _factor(values, vector.attribute("levels"), "ordered" in classes)
    if "Date" in classes or "POSIXct" in classes:
        return as_times(values, DAY if "Date" in classes else 1, "1970-01-01")
    if "difftime" in classes:
        return as_times(values, _SECONDS_IN[vector.attribute("units")[0]], None)
    if "ITime" in classes or "Duration" in classes:
        return as_times(values, 1, None)
    if {"haven_labelled", "labelled"} & set(classes) and (labels := vector.attributes.get("labels")):
        codes = _without_missing_codes(labels.values(), vector)
        return labelled(values, dict(zip(codes.tolist(), labels.attribute("names"), strict=True)))
    if unknown := [kind for kind in classes if kind not in _PLAIN_CLASSES]:
        return as_bare_numbers(values, f"has R's class {unknown[0]}, which is not known here")
    return values


def _survival_parts(parts: dict[str, pd.Series], vector: RObject) -> dict[str, pd.Series]:
    """A Surv's columns, with left or interval censoring as the two ends that `Interval` takes."""
    (kind,), status = vector.attribute("type"), parts["status"]
    if kind == "left":
        return {"left": parts["time"].where(status == 1), "right": parts["time"].where(status.notna())}
    if kind == "interval":  # the status is 0 for right censoring, 1 for an event, 2 for left and 3 for an interval
        right = parts["time2"].where(status == 3, parts["time1"].where(status.isin([1, 2])))
        return {"left": parts["time1"].where(status.isin([0, 1, 3])), "right": right}
    if states := vector.attribute("states"):
        return parts | {"status": _factor(status + 1, ["censored", *states], False)}
    return parts


def _matrix_parts(matrix: RObject) -> dict[str, pd.Series]:
    (rows, *others), values = matrix.attribute("dim"), matrix.values()
    labels = list(map(str, range(1, int(np.prod(others)) + 1)))
    if len(others) == 1 and (names := matrix.attributes.get("dimnames")) and names.items()[1].kind == "STR":
        given = names.items()[1].values().tolist()
        labels = given if len(set(given)) == len(given) else labels
    parts = {label: values[i * rows : (i + 1) * rows].reset_index(drop=True) for i, label in enumerate(labels)}
    parts = {label: _typed(part, matrix) for label, part in parts.items()}
    return _survival_parts(parts, matrix) if "Surv" in matrix.classes else parts


def _columns(frame: RObject, prefix: str = "") -> Iterator[Column]:
    """The parts of a matrix or of an inner frame are named as R's write.csv names them: column.part."""
    for own, vector in zip(frame.attribute("names"), frame.items(), strict=True):
        name = f"{prefix}{own}"
        if "data.frame" in vector.classes:
            yield from _columns(vector, f"{name}.")
        elif vector.kind not in ("LGL", "INT", "REAL", "STR"):
            warn(f"Column {name!r} holds no plain numbers or text, so it is left out. Convert it in R.", DataWarning)
        elif "dim" in vector.attributes:
            parts = _matrix_parts(vector)
            yield from ((name if len(parts) == 1 else f"{name}.{label}", part) for label, part in parts.items())
        else:
            yield name, _typed(vector.values(), vector)


def frame_of(frame: RObject) -> pd.DataFrame:
    columns = list(_columns(frame))
    if len({len(column) for _, column in columns}) > 1:
        raise ValueError("the columns of its data frame differ in length")
    table = frame_from(columns)
    require_size(rows=len(table), columns=len(columns))
    return table
