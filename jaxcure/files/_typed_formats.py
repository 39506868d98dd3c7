"""Formats that know their columns' types: Parquet, Stata, SPSS, SAS and R's."""

from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TypeVar

import pandas as pd

from .._arguments import listed, suggest
from ._bytes import measure, require_size
from ._cells import Cells, looks_like_date, tidy
from ._codes import by_display_format, labelled
from ._doubts import frame_from
from ._r_objects import RObject, frame_of
from ._typing import possible_marks

Held = TypeVar("Held")
Reader = Callable[[Path, str | None, str | int | None], pd.DataFrame]  # of a path, an encoding and a sheet


def extra(module: str) -> ModuleType:
    """A library that only some formats need."""
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(f"this format needs {module}: install jaxcure with its 'formats' extra") from None


def chosen(tables: Mapping[str, Held], sheet: str | int | None, kind: str) -> Held:
    """The table that `sheet` names, or the only one that is not empty."""
    filled = [name for name, table in tables.items() if not getattr(table, "empty", False)]
    if not tables:
        raise ValueError(f"it does not hold a {kind}")
    if sheet is None and len(filled) > 1:
        raise ValueError(f"it has the {kind}s {listed(filled, 20)}. Choose one with sheet= or --sheet.")
    if isinstance(sheet, int) and 0 <= sheet < len(tables):
        sheet = list(tables)[sheet]
    if sheet is not None and sheet not in tables:
        raise ValueError(f"it has no {kind} {sheet!r}. {suggest(sheet, tables)}")
    return tables[str(sheet or (filled or list(tables))[0])]


def _parquet(path: Path, *_: object) -> pd.DataFrame:
    meta = extra("pyarrow.parquet").read_metadata(path)
    stored = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
    require_size(max(stored, meta.num_rows * meta.num_columns), meta.num_rows, meta.num_columns)
    return pd.read_parquet(path)


def _readstat(kind: str, path: Path, encoding: str | None, _: object) -> pd.DataFrame:
    read = getattr(extra("pyreadstat"), f"read_{kind}")
    meta = read(str(path), encoding=encoding, metadataonly=True, **({"user_missing": True} if kind == "sav" else {}))[1]
    rows, missing = meta.number_rows or 0, meta.missing_ranges
    require_size(max(path.stat().st_size, rows * meta.number_columns), rows, meta.number_columns)
    frame, meta = read(str(path), encoding=encoding, disable_datetime_conversion=True)  # it knows too few formats

    def decoded(name: str, column: pd.Series) -> pd.Series:
        if column.dtype == object and pd.api.types.infer_dtype(column) == "integer":  # some are missing
            column = column.astype(float)
        if column.dtype.kind in "if" and (shown := meta.original_variable_types.get(name)):
            column = by_display_format(column, _PROGRAMS[kind], shown)
        if column.dtype.kind in "mM" or (labels := meta.variable_value_labels.get(name)) is None:
            return column
        unused = [code for code in labels for ends in missing.get(name, ()) if ends["lo"] <= code <= ends["hi"]]
        return labelled(column, {code: labels[code] for code in labels if code not in unused})

    return frame_from((name, decoded(name, column)) for name, column in frame.items())


def _from_r(path: Path, encoding: str | None, sheet: str | int | None) -> pd.DataFrame:
    rdata, is_single = extra("rdata"), path.suffix.lower() == ".rds"
    measure(path, is_text=False)
    try:
        parsed = rdata.parser.parse_file(path, extension=".rds" if is_single else ".rda")
    except (NotImplementedError, ValueError) as error:
        raise ValueError(f"{error}. If R opens it, save the data frame alone there, with saveRDS.") from None
    top = RObject(
        parsed.object, partial(rdata.conversion.convert_char, default_encoding=encoding or parsed.extra.encoding)
    )
    objects = {path.stem: top} if is_single else top.pairs()
    frames = {name: own for name, own in objects.items() if "data.frame" in own.classes}
    return frame_of(chosen(frames, sheet, "data frame"))


_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
TYPED_FORMATS: dict[str, Reader] = {
    ".parquet": _parquet,
    ".pq": _parquet,
    ".dta": partial(_readstat, "dta"),
    ".sav": partial(_readstat, "sav"),
    ".zsav": partial(_readstat, "sav"),
    ".sas7bdat": partial(_readstat, "sas7bdat"),
    ".xpt": partial(_readstat, "xport"),
    ".rds": _from_r,
    ".rdata": _from_r,
    ".rda": _from_r,
}


def _tidy_text(column: pd.Series) -> pd.Series:
    """These formats mark missing values themselves, so among words, NA is a word: the column becomes a factor."""
    known, every = Cells.of(column), Cells.of(column, missing=[""])
    is_words = not possible_marks(known.texts, ".") and not all(map(looks_like_date, known.texts))
    if is_words and len(every.texts) > len(known.texts):
        return every.rows(every.texts).astype("category")
    return known.rows(known.texts)


def tidied(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.rename(columns=lambda name: tidy(str(name)))
    for place, (_, column) in enumerate(list(frame.items())):  # a name may repeat
        if pd.api.types.infer_dtype(column) in ("string", "bytes"):
            frame.isetitem(place, _tidy_text(column).array)
    return frame
