"""One reader for every kind of table file."""

import zipfile
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from .._arguments import no_others, one_of, whole
from .._machine import PathLike
from ._bytes import first_bytes, require_size, text_bytes
from ._cells import tidy
from ._grid import Body
from ._text import decode, text_frame
from ._typed_formats import TYPED_FORMATS, chosen_table, extra, tidied
from ._typing import Hints

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def _sheet(path: Path, sheet: str | int | None) -> pd.DataFrame:
    if is_zip := first_bytes(path).startswith(_ZIP):
        with zipfile.ZipFile(path) as archive:
            require_size(sum(member.file_size for member in archive.infolist()))
    engine = extra("openpyxl" if is_zip else "xlrd").__name__
    with path.open("rb") as file:
        sheets = pd.read_excel(file, None, header=None, dtype=object, engine=engine, keep_default_na=False)
    return chosen_table(sheets, sheet, "sheet")


def read_table(
    path: PathLike,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    text: str | Collection[str] = (),
    **unknown: object,
) -> pd.DataFrame:
    """Read a CSV, TSV or whitespace table, or an Excel, Parquet, Stata, SPSS, SAS, .rds or .RData file.

    The options are found from the file. Where that cannot be done, the error names the one that settles it.

    - `sep`: one character; " " for any white space. `decimal`: "." or ",".
    - `skip`: how many lines lie above the header. `sheet`: of a workbook or an .RData file, by name or counted from 0.
    - `dayfirst`: whether 01/02/2024 is in February.
    - `text`: columns that stay text, such as codes where 1.1 and 1.10 differ.

    >>> bids.to_csv("bids.csv", sep=";", decimal=",")
    >>> jc.read_table("bids.csv").shape == bids.shape
    True
    """
    no_others(read_table, unknown)
    path, sep = Path(path).expanduser(), "\t" if sep in ("\\t", "tab") else sep
    if sep is not None and len(sep) != 1:
        raise ValueError(f"sep must be one character, not {sep!r}")
    decimal, skip = decimal and one_of("decimal", decimal, ".,"), skip and whole("skip", skip, 0)
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    hints = Hints(decimal, dayfirst, {tidy(name).casefold() for name in ([text] if isinstance(text, str) else text)})
    try:
        if reader := TYPED_FORMATS.get(path.suffix.lower()):
            return tidied(reader(path, encoding, sheet))
        if first_bytes(path).startswith((_ZIP, _OLD_EXCEL)):
            return Body.of(list(enumerate(_sheet(path, sheet).to_numpy().tolist(), 1)), skip).frame(hints)
        return text_frame(decode(text_bytes(path), encoding), sep, skip, hints)
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise ValueError(f"cannot read {path}: {str(error) or 'it does not fit in memory'}") from error
