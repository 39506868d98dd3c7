"""Text tables: their encoding and their separator. pandas parses the body of a long one that is regular."""

import codecs
import csv
import io
import re
from collections.abc import Collection
from contextlib import suppress
from itertools import accumulate
from typing import NamedTuple

import pandas as pd

from .._arguments import MOST_LINE_BYTES, shortened
from .._warnings import DataWarning, warn
from ._cells import MISSING, Cells
from ._grid import Body, Row, assembled, filled_rows, header_place, usual_width
from ._typing import Hints, may_be_list, possible_marks

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gb18030", "cp949"]
_SEPARATORS = "\t;|, "  # in order of preference: a comma or a space is the likeliest to occur inside cells
_SAMPLE = 400


class Parsed(NamedTuple):
    """Columns of numbers or of cells, each row's line, and the decimal marks that the numbers show."""

    columns: list[Cells | pd.Series]
    lines: range
    proven: set[str]


def _sample_marks(grid: Body, hints: Hints) -> list[str | None]:
    """For each column: its decimal mark if the first lines prove one, "" if they are whole numbers, else None."""
    found: list[str | None] = []
    for name, cells in zip(grid.names, grid.columns(), strict=True):
        texts = Cells.of(cells).texts
        marks = possible_marks(texts, hints.decimal)
        if name.casefold() in hints.text or not marks:
            found.append(None)
        elif all(text.lstrip("-").isdigit() for text in texts):
            found.append("")
        else:
            found.append(min(marks) if len(marks) == 1 and not may_be_list(texts) else None)
    return found


def parsed_by_pandas(body: str, sep: str, grid: Body, hints: Hints) -> Parsed | None:
    """The body's columns, or None unless each line is one row, with a cell for every name."""
    marks, width, content = _sample_marks(grid, hints), len(grid.names), body.rstrip("\n").encode()
    decimal = "," if "," in marks and "." not in marks and sep != "," else "."

    def read(as_text: Collection[int], only: Collection[int] | None = None) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(content),
            sep=sep,
            header=None,
            usecols=only,
            dtype=dict.fromkeys(as_text, "category"),
            decimal=decimal,
            na_values=list(MISSING),
            keep_default_na=False,
            skipinitialspace=True,
            float_precision="round_trip",
            low_memory=False,
        )

    frame = read([i for i, mark in enumerate(marks) if mark not in ("", decimal)])
    if frame.shape != (content.count(b"\n") + 1, width):
        return None
    numeric = [i for i, mark in enumerate(marks) if frame[i].dtype.kind in ("if" if mark == decimal else "i")]
    if surprises := [i for i in frame if i not in numeric and frame[i].dtype != "category"]:
        frame[surprises] = read(surprises, surprises)
    cells = {i: Cells.of(frame[i]) for i in frame if i not in numeric}
    quoted = sum(int(c.rows([text.count(sep) for text in c.texts]).sum()) for c in cells.values() if b'"' in content)
    # pandas fills a short row up, so the separators are counted.
    if content.count(sep.encode()) - quoted != len(frame) * (width - 1):
        return None
    if not any(frame[i].dtype.kind == "i" for i in numeric) and frame.isna().all(axis=1).any():
        return None
    lines = range(grid.line + 1, grid.line + 1 + len(frame))
    proven = {decimal} if any(marks[i] == decimal for i in numeric) else set()
    return Parsed([cells[i] if i in cells else frame[i] for i in frame], lines, proven)


def _code_page(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    lines = b"\n".join(line for line in raw.splitlines() if not line.isascii())
    # Western text has its accents one or two at a time, and few bytes are too little for statistics.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[a-zA-Z][\xa3\xb3\xb9\xbf\x9f][a-z]", lines):
        return "cp1252"
    best = from_bytes(
        b" ".join(word for word in re.split(rb"[\s,;\d]", lines) if not word.isascii()), cp_isolation=_CODE_PAGES
    ).best()
    return best.encoding if best else "cp1252"


def decode(raw: bytes, encoding: str | None) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    guess = None
    try:
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            if encoding is not None:
                raise
            lossy = raw.decode(errors="replace")
            if len(re.findall(r"[^\x00-\x7f\ufffd]", lossy)) > lossy.count("\ufffd"):
                line = raw.count(b"\n", 0, error.start) + 1
                raise ValueError(f"it is UTF-8, but for a stray byte on line {line}. Retype that line.") from None
            text = raw.decode(guess := _code_page(raw))
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(f"it is not text in that encoding ({error}). Name it with encoding= or --encoding.") from None
    if "\0" in text.rstrip("\0"):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line} holds a NUL byte: the file is damaged, or is not text and has an unknown suffix")
    if guess:
        words = (word[0] for word in re.finditer(r"[^\s,;]+", text))
        example = shortened(next((word for word in words if not word.isascii()), ""))
        warn(
            f"The file is not UTF-8, so it was read as {guess}, giving {example!r}. If that is wrong, set encoding.",
            DataWarning,
        )
    return text.rstrip("\0\x1a").lstrip("\ufeff")


def _swallows_rows(lines: list[str], sep: str) -> bool:
    """Whether a cell that spans these lines opens with a ditto mark or a stray quote, and is no real quotation."""
    opens_alone = re.search(rf'(^|{re.escape(sep)}) *" *({re.escape(sep)}|$)', lines[0])
    if opens_alone and len({line.count(sep) for line in lines if line.strip()}) == 1:
        return True
    return len(lines) > 2 and sum(line.count('"') for line in lines) % 2 == 1


def _split(lines: list[str], sep: str) -> list[Row]:
    if sep == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    csv.field_size_limit(max(csv.field_size_limit(), MOST_LINE_BYTES))  # Python has one limit for all its readers
    reader, rows, line = csv.reader(lines, delimiter=sep, skipinitialspace=True), [], 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(lines[line - 1 : reader.line_num], sep):
                raise csv.Error("a lone quote joins it to the next lines. Remove it, or write out what it repeats.")
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} cannot be read: {error}") from None
    return rows


def _regularity(lines: list[str], sep: str) -> float:
    """The share of the rows from the header on that have the usual number of cells; 0 if that number is 1."""
    try:
        rows = filled_rows(_split(lines, sep))
    except ValueError:
        return 0.01 * any(sep in line for line in lines)
    if not rows or (width := usual_width(rows)) == 1:
        return 0
    (_, header), *body = rows[header_place(rows) :]
    if len(header) == 1 and sep == ",":  # one column, with decimal commas
        return 0
    return (sum(len(cells) == width for _, cells in body) + (abs(len(header) - width) <= 1)) / (len(body) + 1)


def _whole_rows(lines: list[str]) -> list[str]:
    """The lines, without a last row that they end within, as they may in a long quotation."""
    quotes = accumulate(line.count('"') for line in lines)
    return lines[: max((place for place, count in enumerate(quotes, 1) if count % 2 == 0), default=len(lines))]


def text_frame(text: str, sep: str | None, skip: int | None, hints: Hints) -> pd.DataFrame:
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    first = skip or 0
    if hint := re.match(r'"?sep=(.)"? *\n', text):  # Excel's own note of the separator
        text, sep = text[hint.end() - 1 :], sep or hint[1]
    *head, rest = text.split("\n", first + _SAMPLE)
    head = [f"{line}\n" for line in head]
    is_long = len(head) == first + _SAMPLE
    if sep is None:
        sample = _whole_rows(head[first:]) if is_long else [*head, rest][first:]
        scores = {sep: _regularity(sample, sep) for sep in _SEPARATORS}
        scores[" "] *= 0.6
        sep = max(scores, key=lambda sep: scores[sep])
    hints = hints._replace(usual=None if sep == ";" else ".")
    parsed = None
    if is_long and sep != " ":
        with suppress(ValueError):  # then the reading line by line says what is wrong, and where
            grid = Body.of(_split(head, sep), skip)
            parsed = parsed_by_pandas(text[sum(map(len, head[: grid.line])) :], sep, grid, hints)
    if parsed is not None:
        return assembled(grid.names, parsed.columns, parsed.lines, hints, parsed.proven)
    return Body.of(_split(list(io.StringIO(text)), sep), skip).frame(hints)
