"""Checkpoints: a zip of NumPy arrays with a JSON header, rewritten atomically as work goes on."""

import hashlib
import json
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import cast

import jax
import numpy as np

from .._machine import PathLike, replacing, writable
from .._plain import Plain
from .._warnings import warn
from ..numerics import HostValues, PyTree

FORMAT = 2
_SECONDS_BETWEEN_WRITES = 2.0
Entry = tuple[Plain, list[np.ndarray]]  # a finished piece of work: notes, and arrays


def digest(tree: PyTree) -> str:
    """A fingerprint of the numbers in a pytree, to single precision so that it survives a change of machine."""
    hasher = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        hasher.update(str(leaf.shape).encode() + np.ascontiguousarray(leaf, np.float32).tobytes())
    return hasher.hexdigest()


def write_archive(path: PathLike, header: Plain, arrays: HostValues) -> None:
    """Write a header and arrays."""
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(
            file,
            header=np.frombuffer(json.dumps({"format": FORMAT, **header}).encode(), np.uint8),
            **cast(Plain, arrays),
        )


def read_archive(path: PathLike) -> tuple[Plain, dict[str, np.ndarray]]:
    """Read what `write_archive` wrote."""
    try:
        with Path(path).open("rb") as raw, np.load(raw, allow_pickle=False) as file:
            arrays = dict(file)
        header = json.loads(arrays.pop("header").tobytes())
        version, _ = header["format"], header["kind"]
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise ValueError(f"{path} is not a jaxcure checkpoint or study, or it is cut short or damaged") from None
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, from a newer jaxcure; this one reads up to {FORMAT}. Upgrade it."
        )
    return header, arrays


def _first_format(header: Plain) -> int:
    return int(header["began_in" if "began_in" in header else "format"])


def stored_identity(path: PathLike | None) -> Plain:
    """That of the checkpoint, if there is one."""
    if path is None or not Path(path).expanduser().is_file():
        return {}
    return dict(read_archive(Path(path).expanduser())[0].get("identity", {}))


def began_in_format_1(path: PathLike | None) -> bool:
    """Whether there is such a checkpoint. The rest of its work must then read formulas as its first part did."""
    if path is None or not Path(path).expanduser().is_file():
        return False
    header, _ = read_archive(Path(path).expanduser())
    return _first_format(header) == 1


class Checkpoint:
    """Labelled entries, each a list of arrays with notes in JSON, for the one call that `identity` describes."""

    def __init__(self, path: PathLike, kind: str, identity: Plain) -> None:
        self.path, self.kind, self.identity = writable(path), kind, json.loads(json.dumps(identity))
        self.entries: list[tuple[Plain | str, list[np.ndarray]]] = []
        self._replayed, self._due, self._unsaved = 0, 0.0, False
        self._began_in = FORMAT
        if self.path.exists():
            header, arrays = read_archive(self.path)
            theirs, self._began_in = header.get("identity", {}), _first_format(header)
            # A study may name more, or fewer, of its parts than it did. Those that both name must agree.
            differing = [name for name, value in theirs.items() if self.identity.get(name, value) != value]
            others, self.identity = ["kind of call"] if header["kind"] != kind else differing, theirs | self.identity
            if others:
                raise ValueError(
                    f"checkpoint {path} was made with another {' and '.join(others)}. Delete it, or give another path."
                )
            self.entries = [
                (note, [arrays[f"{i}.{j}"] for j in range(n)]) for i, (note, n) in enumerate(header["entries"])
            ]

    def finished(self) -> list[Entry]:
        """The entries that are whole pieces of work. The others are steps, with a label for their note."""
        return [(note, arrays) for note, arrays in self.entries if isinstance(note, dict)]

    def replay(self, label: str) -> list[np.ndarray] | None:
        """The next entry, if there is one and it is the step that the caller has reached."""
        if self._replayed < len(self.entries) and self.entries[self._replayed][0] != label:
            warn(
                f"checkpoint {self.path} takes other steps than this run, which redoes the work from there", UserWarning
            )
            del self.entries[self._replayed :]
        self._replayed += 1
        return self.entries[self._replayed - 1][1] if self._replayed <= len(self.entries) else None

    def record(self, note: Plain | str, arrays: list[np.ndarray]) -> None:
        """Add an entry. Writing takes at most a tenth of the time."""
        self.entries.append((note, arrays))
        self._unsaved = True
        if time.monotonic() >= self._due:
            self.save()

    def keep_only(self, note: Plain | str, arrays: list[np.ndarray]) -> None:
        """Put one entry in the place of all."""
        self.entries, self._unsaved = [(note, arrays)], True

    def save(self) -> None:
        """Write what is new."""
        if self._unsaved:
            start = time.monotonic()
            header: Plain = {"kind": self.kind, "identity": self.identity, "began_in": self._began_in}
            header["entries"] = [(note, len(leaves)) for note, leaves in self.entries]
            arrays = {f"{i}.{j}": a for i, (_, leaves) in enumerate(self.entries) for j, a in enumerate(leaves)}
            write_archive(self.path, header, arrays)
            self._due, self._unsaved = start + max(_SECONDS_BETWEEN_WRITES, 10 * (time.monotonic() - start)), False


@contextmanager
def checkpointing(path: PathLike | None, kind: str, identity: Callable[[], Plain]) -> Iterator[Checkpoint | None]:
    """A checkpoint that is saved on the way out, also after Ctrl-C. `identity()` is only called if there is a path."""
    checkpoint = None if path is None else Checkpoint(path, kind, identity())
    try:
        yield checkpoint
    finally:
        if checkpoint is not None:
            checkpoint.save()
