"""Formats that know their columns' types: Parquet, Stata, SPSS, SAS and R's."""

from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType

import pandas as pd

from .._arguments import listed, suggest
from .._warnings import DataWarning, warn
from ._bytes import measure, require_size
from ._cells import Cells, looks_like_date, tidy
from ._typing import possible_marks

Reader = Callable[[Path, str | None, str | int | None], pd.DataFrame]  # of a path, an encoding and a sheet


def extra(module: str) -> ModuleType:
    """A library that only some formats need."""
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(f"this format needs {module}: install jaxcure with its 'formats' extra") from None


def chosen_table(tables: Mapping[str, pd.DataFrame], sheet: str | int | None, kind: str) -> pd.DataFrame:
    filled = [name for name, table in tables.items() if not table.empty]
    if not tables:
        raise ValueError("it does not hold a data frame")
    if sheet is None and len(filled) > 1:
        raise ValueError(f"it has the {kind}s {', '.join(filled)}. Choose one with sheet= or --sheet.")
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
    meta = read(str(path), encoding=encoding, metadataonly=True)[1]
    rows = meta.number_rows or 0
    require_size(max(path.stat().st_size, rows * meta.number_columns), rows, meta.number_columns)
    frame, meta = read(str(path), encoding=encoding)
    for name, labels in meta.variable_value_labels.items():
        labelled = frame[name].dropna().isin(list(labels))
        if labelled.all():
            frame[name] = pd.Categorical(frame[name].map(labels), list(dict.fromkeys(labels.values())))
        elif labelled.any():
            known = listed([f"{code} = {label}" for code, label in labels.items()], 4)
            warn(
                f"Only some values of column {name!r} have labels ({known}), so it is read as its codes. If it marks "
                f"events, say which code does, as in Surv(time, {name} == 1).",
                DataWarning,
            )
    return frame


def _from_r(path: Path, encoding: str | None, sheet: str | int | None) -> pd.DataFrame:
    rdata = extra("rdata")
    measure(path, is_text=False)
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(days, unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s"),
        "difftime": lambda x, attrs: pd.to_timedelta(x, unit={"w": "W", "d": "D"}.get(u := attrs["units"][0][0], u)),
    }
    is_single = path.suffix.lower() == ".rds"
    parsed = rdata.parser.parse_file(path, extension=".rds" if is_single else ".rda")
    content = rdata.conversion.convert(parsed, constructor_dict=classes, default_encoding=encoding)
    objects = {path.stem: content} if is_single else content
    frames = {str(name): frame for name, frame in objects.items() if isinstance(frame, pd.DataFrame)}
    return chosen_table(frames, sheet, "data frame").reset_index(drop=True)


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
    texts = [name for name in frame if pd.api.types.infer_dtype(frame[name]) in ("string", "bytes")]
    return frame.assign(**{name: _tidy_text(frame[name]).array for name in texts})
