"""Checkpoints: a zip of NumPy arrays with a JSON header, rewritten atomically as work goes on."""

import hashlib
import io
import json
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import jax
import numpy as np

from .._machine import PathLike, replacing, writable
from .._plain import Plain
from .._warnings import warn
from ..numerics import HostValues, Tree

FORMAT = 4
_SECONDS_BETWEEN_WRITES = 2.0
Entry = tuple[Plain, list[np.ndarray]]  # a finished piece of work: notes, and arrays


def digest(tree: object) -> str:
    """A fingerprint of the numbers in a pytree, to single precision so that it survives a change of machine."""
    hasher = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        hasher.update(str(leaf.shape).encode() + np.ascontiguousarray(leaf, np.float32).tobytes())
    return hasher.hexdigest()


def _write_archive(file: BinaryIO, header: Plain, arrays: HostValues) -> None:
    members: Plain = {"header": np.frombuffer(json.dumps({"format": FORMAT, **header}).encode(), np.uint8), **arrays}
    np.savez(file, **members)


def archive_file(header: Plain, arrays: HostValues) -> bytes:
    """The content of the file."""
    _write_archive(file := io.BytesIO(), header, arrays)
    return file.getvalue()


def archive_in(file: BinaryIO, name: object) -> tuple[Plain, dict[str, np.ndarray]]:
    """The header and the arrays. `name` stands for the file in errors."""
    try:
        with np.load(file, allow_pickle=False) as members:
            arrays = dict(members)
        header = json.loads(arrays.pop("header").tobytes())
        version, _ = header["format"], header["kind"]
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise ValueError(f"{name} is not a jaxcure checkpoint or study, or it is cut short or damaged") from None
    if version > FORMAT:
        raise ValueError(
            f"{name} has format {version}, from a newer jaxcure; this one reads up to {FORMAT}. Upgrade it."
        )
    return header, arrays


def read_archive(path: Path) -> tuple[Plain, dict[str, np.ndarray]]:
    with path.open("rb") as file:
        return archive_in(file, path)


def _first_format(header: Plain) -> int:
    return int(header["began_in" if "began_in" in header else "format"])


def _stored_header(path: PathLike | None) -> Plain:
    """The checkpoint's header, or that of an empty one."""
    if path is None or not Path(path).expanduser().is_file():
        return {"format": FORMAT}
    return read_archive(Path(path).expanduser())[0]


def stored_identity(path: PathLike | None) -> Plain:
    return dict(_stored_header(path).get("identity", {}))


def first_format(path: PathLike | None) -> int:
    """The format in which the checkpoint began. The rest of its work must read formulas as that did."""
    return _first_format(_stored_header(path))


class Checkpoint:
    """The finished pieces of the one call that `identity` describes, and the state of a sampler that is under way."""

    def __init__(self, path: PathLike, kind: str, identity: Plain) -> None:
        self.path, self.kind, self.identity = writable(path), kind, json.loads(json.dumps(identity))
        self.entries: list[Entry] = []
        self._state: tuple[str, list[np.ndarray]] = ("", [])  # the sampler's name, and its state's leaves
        self._due, self._unsaved, self._began_in = 0.0, False, FORMAT
        if not self.path.exists():
            return
        header, arrays = read_archive(self.path)
        theirs, self._began_in = header.get("identity", {}), _first_format(header)
        # A study may name more, or fewer, of its parts than it did. Those that both name must agree.
        differing = [name for name, value in theirs.items() if self.identity.get(name, value) != value]
        if others := ["kind of call"] if header["kind"] != kind else differing:
            raise ValueError(
                f"checkpoint {path} was made with another {' and '.join(others)}. Delete it, or give another path."
            )
        self.identity = theirs | self.identity
        entries = [(note, [arrays[f"{i}.{j}"] for j in range(n)]) for i, (note, n) in enumerate(header["entries"])]
        self.entries = [entry for entry in entries if isinstance(entry[0], dict)]
        if len(self.entries) < len(entries):  # formats 1 and 2 held a half-done fit as the results of its steps
            self._warn_of_redoing()
        name, count = header.get("state", ("", 0))
        self._state = (name, [arrays[f"state.{j}"] for j in range(count)])

    def _warn_of_redoing(self) -> None:
        warn(f"checkpoint {self.path} holds a half-done run of another release, so this redoes the work", UserWarning)

    def resumed(self, name: str, first: Tree) -> Tree:
        """The named sampler's state, or `first` if none is held that is like it."""
        (held, leaves), (expected, tree) = self._state, jax.tree.flatten(first)
        if held != name:
            return first
        if [leaf.shape[1:] for leaf in leaves] == [np.shape(leaf)[1:] for leaf in expected]:
            return jax.tree.unflatten(tree, leaves)
        self._warn_of_redoing()
        return first

    def remember(self, name: str, state: object) -> None:
        self._state = (name, jax.tree.leaves(state))
        self._changed()

    def record(self, note: Plain, arrays: list[np.ndarray]) -> None:
        """Add a finished piece. The state that led to it is of no more use."""
        self._state = ("", [])
        self.entries.append((note, arrays))
        self._changed()

    def _changed(self) -> None:
        self._unsaved = True
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """Write what is new. Writing takes at most a tenth of the time."""
        if self._unsaved:
            start, (name, state) = time.monotonic(), self._state
            header: Plain = {"kind": self.kind, "identity": self.identity, "began_in": self._began_in}
            header |= {"entries": [(note, len(leaves)) for note, leaves in self.entries], "state": (name, len(state))}
            arrays = {f"{i}.{j}": a for i, (_, leaves) in enumerate(self.entries) for j, a in enumerate(leaves)}
            with replacing(self.path) as scratch, scratch.open("wb") as file:
                _write_archive(file, header, arrays | {f"state.{j}": a for j, a in enumerate(state)})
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
