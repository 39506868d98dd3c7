"""A file's bytes, measured against the limits before they are held in memory."""

import bz2
import gzip
import lzma
from collections.abc import Callable
from pathlib import Path
from typing import IO

from .._arguments import MOST_BYTES, MOST_FILE_COLUMNS, MOST_LINE_BYTES, MOST_ROWS, require_within

_OPENERS: dict[bytes, Callable[..., IO[bytes] | gzip.GzipFile]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_REMEDY = "Export only the rows and columns that you need."


def require_size(size: int = 0, rows: int = 0, columns: int = 0) -> None:
    require_within(size, MOST_BYTES, "it has too many bytes, once decompressed", _REMEDY)
    require_within(rows, MOST_ROWS, "it has too many rows", _REMEDY)
    require_within(columns, MOST_FILE_COLUMNS, "it has too many columns", _REMEDY)


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(10)


def _opened(path: Path) -> IO[bytes] | gzip.GzipFile:
    start = first_bytes(path)
    return next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), open)(path, "rb")


def measure(path: Path, is_text: bool) -> None:
    """Go through the file a block at a time, and stop at the first limit that it passes."""
    size = lines = 0
    with _opened(path) as file:
        while block := file.read(MOST_LINE_BYTES):
            size += len(block)
            if is_text:
                ends = block.count(b"\n") or block.count(b"\r")
                require_within(0 if ends else len(block), MOST_LINE_BYTES - 1, "a line has too many bytes", _REMEDY)
                lines += ends
            require_size(size, lines - 1)


def text_bytes(path: Path) -> bytes:
    measure(path, is_text=True)
    with _opened(path) as file:
        return file.read()
