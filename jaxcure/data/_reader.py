"""One reader for every kind of table file."""

import gzip
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from .._arguments import no_others, one_of, suggest, whole
from .._machine import PathLike
from ._cells import tidy, to_text
from ._grid import to_frame
from ._text import decode, split_rows


def _extra(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(f"this format needs {module}: install jaxcure with its 'formats' extra") from None


def _parquet(path: Path, _: str | None) -> pd.DataFrame:
    _extra("pyarrow")
    return pd.read_parquet(path)


def _readstat(kind: str) -> Callable[[Path, str | None], pd.DataFrame]:
    def read(path: Path, encoding: str | None) -> pd.DataFrame:
        frame, meta = getattr(_extra("pyreadstat"), f"read_{kind}")(str(path), encoding=encoding)
        for name, labels in meta.variable_value_labels.items():
            if frame[name].dropna().isin(list(labels)).all():  # a few labelled values do not make a factor
                frame[name] = pd.Categorical(frame[name].map(labels), list(dict.fromkeys(labels.values())))
        return frame

    return read


def _rds(path: Path, encoding: str | None) -> pd.DataFrame:
    rdata = _extra("rdata")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(days, unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s"),
        "difftime": lambda x, attrs: pd.to_timedelta(x, unit={"w": "W", "d": "D"}.get(u := attrs["units"][0][0], u)),
    }
    frame = rdata.read_rds(path, constructor_dict=classes, default_encoding=encoding)
    if not isinstance(frame, pd.DataFrame):
        raise ValueError("it does not hold a data frame")
    return frame.reset_index(drop=True)


_FORMATS = {
    ".parquet": _parquet,
    ".pq": _parquet,
    ".dta": _readstat("dta"),
    ".sav": _readstat("sav"),
    ".zsav": _readstat("sav"),
    ".sas7bdat": _readstat("sas7bdat"),
    ".xpt": _readstat("xport"),
    ".rds": _rds,
}


def _sheet(path: Path, old: bool, sheet: str | int | None) -> pd.DataFrame:
    engine = _extra("xlrd" if old else "openpyxl").__name__
    with path.open("rb") as file:
        sheets = pd.read_excel(file, None, header=None, dtype=object, engine=engine, keep_default_na=False)
    filled = [name for name, cells in sheets.items() if not cells.empty]
    if sheet is None and len(filled) > 1:
        raise ValueError(f"it has the sheets {', '.join(filled)}. Choose one with sheet= or --sheet.")
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"it has no sheet {sheet!r}. {suggest(sheet, sheets)}")
    return sheets[sheet or (filled or list(sheets))[0]]


def read_table(
    path: PathLike,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    **unknown: Any,
) -> pd.DataFrame:
    """Read a CSV, TSV or whitespace table, or an Excel, Parquet, Stata, SPSS, SAS or .rds file.

    The options are found from the file. Where that cannot be done, the error names the one that settles it.

    - `sep`: one character; " " for any white space. `decimal`: "." or ",".
    - `skip`: how many lines lie above the header. `sheet`: a name, or a place counted from 0.
    - `dayfirst`: whether 01/02/2024 is in February.
    """
    no_others(read_table, unknown)
    path, sep = Path(path).expanduser(), "\t" if sep in ("\\t", "tab") else sep
    if sep is not None and len(sep) != 1:
        raise ValueError(f"sep must be one character, not {sep!r}")
    decimal, skip = decimal and one_of("decimal", decimal, ".,"), skip and whole("skip", skip, 0)
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    try:
        if reader := _FORMATS.get(path.suffix.lower()):
            frame = reader(path, encoding).rename(columns=lambda name: tidy(str(name)))
            texts = [name for name in frame if pd.api.types.infer_dtype(frame[name]) in ("string", "bytes")]
            return frame.assign(**{name: to_text(frame[name]).astype("str").array for name in texts})
        raw = path.read_bytes()
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            cells = _sheet(path, not raw.startswith(b"PK"), sheet).to_numpy().tolist()
            return to_frame(list(enumerate(cells, 1)), skip, decimal, None, dayfirst)
        rows, sep = split_rows(
            decode(gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw, encoding), sep, skip or 0
        )
        return to_frame(rows, skip, decimal, None if sep == ";" else ".", dayfirst)
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise ValueError(f"cannot read {path}: {error}") from error
