"""Checkpoints: a zip of NumPy arrays with a JSON header, rewritten atomically as work goes on."""

import hashlib
import json
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._machine import PathLike, replacing, writable
from .._warnings import warn

FORMAT = 1
_SECONDS_BETWEEN_WRITES = 2.0


def digest(tree: Any) -> str:
    """A fingerprint of the numbers in a pytree, to single precision so that it survives a change of machine."""
    hasher = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        hasher.update(str(leaf.shape).encode() + np.ascontiguousarray(leaf, np.float32).tobytes())
    return hasher.hexdigest()


def write_archive(path: PathLike, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write a header and arrays."""
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps({"format": FORMAT, **header}).encode(), np.uint8), **arrays)


def read_archive(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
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


class Checkpoint:
    """Labelled entries, each a list of arrays with notes in JSON, for the one call that `identity` describes."""

    def __init__(self, path: PathLike, kind: str, identity: dict[str, Any]) -> None:
        self.path, self.kind, self.identity = writable(path), kind, json.loads(json.dumps(identity))
        self.entries: list[tuple[Any, list[np.ndarray]]] = []
        self._replayed, self._due, self._unsaved = 0, 0.0, False
        if self.path.exists():
            header, arrays = read_archive(self.path)
            theirs = header.get("identity", {})
            others = (
                ["kind of call"] if header["kind"] != kind else [k for k, v in theirs.items() if self.identity[k] != v]
            )
            if others:
                raise ValueError(
                    f"checkpoint {path} was made with another {' and '.join(others)}. Delete it, or give another path."
                )
            self.entries = [
                (note, [arrays[f"{i}.{j}"] for j in range(n)]) for i, (note, n) in enumerate(header["entries"])
            ]

    def replay(self, label: str) -> list[np.ndarray] | None:
        """The next entry, if there is one and it is the step that the caller has reached."""
        if self._replayed < len(self.entries) and self.entries[self._replayed][0] != label:
            warn(
                f"checkpoint {self.path} takes other steps than this run, which redoes the work from there", UserWarning
            )
            del self.entries[self._replayed :]
        self._replayed += 1
        return self.entries[self._replayed - 1][1] if self._replayed <= len(self.entries) else None

    def record(self, note: Any, arrays: list[np.ndarray]) -> None:
        """Add an entry. Writing takes at most a tenth of the time."""
        self.entries.append((note, arrays))
        self._unsaved = True
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """Write what is new."""
        if self._unsaved:
            start = time.monotonic()
            header = {"kind": self.kind, "identity": self.identity, "entries": [(n, len(a)) for n, a in self.entries]}
            arrays = {f"{i}.{j}": a for i, (_, leaves) in enumerate(self.entries) for j, a in enumerate(leaves)}
            write_archive(self.path, header, arrays)
            self._due, self._unsaved = start + max(_SECONDS_BETWEEN_WRITES, 10 * (time.monotonic() - start)), False


@contextmanager
def checkpointing(path: PathLike | None, kind: str, identity: Any) -> Iterator[Checkpoint | None]:
    """A checkpoint that is saved on the way out, also after Ctrl-C. `identity()` is only called if there is a path."""
    checkpoint = None if path is None else Checkpoint(path, kind, identity())
    try:
        yield checkpoint
    finally:
        if checkpoint is not None:
            checkpoint.save()
