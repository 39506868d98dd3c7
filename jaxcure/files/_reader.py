"""One reader for every kind of table file."""

import shutil
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from .._arguments import no_others, one_of, whole
from .._machine import PathLike
from ._bytes import first_bytes, require_size, text_bytes
from ._cells import tidy
from ._grid import Body, first_rows
from ._text import decode, text_frame
from ._typed_formats import TYPED_FORMATS, chosen, extra, tidied
from ._typing import Hints

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def _sheet(path: Path, sheet: str | int | None) -> pd.DataFrame:
    engine = "openpyxl" if first_bytes(path).startswith(_ZIP) else extra("xlrd").__name__
    with path.open("rb") as file:
        sheets = pd.read_excel(file, None, header=None, dtype=object, engine=engine, keep_default_na=False)
    return chosen(sheets, sheet, "sheet")


def _zipped_files(path: Path) -> dict[str, zipfile.ZipInfo]:
    """The files of an archive, but for those that macOS adds. A workbook is a zip too, and counts as having none."""
    if not first_bytes(path).startswith(_ZIP):
        return {}
    with zipfile.ZipFile(path) as archive:
        members = {member.filename: member for member in archive.infolist() if not member.is_dir()}
    require_size(sum(member.file_size for member in members.values()))
    if {"[Content_Types].xml", "mimetype"} & set(members):
        return {}
    return {name: member for name, member in members.items() if not Path(name).name.startswith(".")}


@contextmanager
def _unzipped(path: Path, sheet: str | int | None) -> Iterator[tuple[Path, str | int | None]]:
    """The file itself, or the one in an archive. `sheet` picks among several files, and is then used up."""
    if not (files := _zipped_files(path)):
        yield path, sheet
        return
    picks = len(files) > 1 or sheet in files
    member = chosen(files, sheet if picks else None, "file")
    with tempfile.TemporaryDirectory() as folder:
        inner = Path(folder) / f"table{Path(member.filename).suffix}"
        with zipfile.ZipFile(path) as archive, archive.open(member) as source, inner.open("wb") as target:
            shutil.copyfileobj(source, target)
        if _zipped_files(inner):
            raise ValueError("it holds another archive. Unpack it first.")
        yield inner, None if picks else sheet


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
    rows: int | None = None,
    **unknown: object,
) -> pd.DataFrame:
    """Read a CSV, TSV or whitespace table, or an Excel, Parquet, Stata, SPSS, SAS, .rds or .RData file.

    The options are found from the file. Where that cannot be done, the error names the option that settles it.

    Args:
        path: The file to read.
        sep: The separator: one character, or " " for any white space.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of a text file, such as "cp1252".
        skip: How many lines lie above the header.
        sheet: Which table to take of a workbook, an .RData file or a zip: its name, or its position from 0.
        dayfirst: Whether 01/02/2024 is in February.
        text: Columns that stay text, such as codes where 1.1 and 1.10 differ.
        rows: How many rows to take under the header. None of them is then refused as a row of totals.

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
    as_text = {tidy(name).casefold() for name in ([text] if isinstance(text, str) else text)}
    hints = Hints(decimal, dayfirst, as_text, None if rows is None else whole("rows", rows, 1))
    try:
        with _unzipped(path, sheet) as (file, sheet):
            if reader := TYPED_FORMATS.get(file.suffix.lower()):
                return first_rows(tidied(reader(file, encoding, sheet)), rows)
            if first_bytes(file).startswith((_ZIP, _OLD_EXCEL)):
                return Body.of(list(enumerate(_sheet(file, sheet).to_numpy().tolist(), 1)), skip).frame(hints)
            return text_frame(decode(text_bytes(file), encoding), sep, skip, hints)
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise ValueError(f"cannot read {path}: {str(error) or 'it does not fit in memory'}") from error
