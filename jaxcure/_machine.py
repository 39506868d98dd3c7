"""What the machine offers: cores, memory, and files that are replaced in one step."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

PathLike = str | os.PathLike[str]
_TRIFLING = 5e7  # bytes that are not worth asking the system about


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_memory() -> int:
    """Bytes that can still be used, within a container's limit if there is one."""
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
    return free


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > _TRIFLING and needed > (free := free_memory()):
        raise ValueError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory; the limit is {free / 1e9:,.1f} GB. {remedy}"
        )


def writable(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder. Give a file name.")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
    try:
        (probe := _beside(path)).touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None
    return path


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once it is whole, so a crash leaves the old file."""
    scratch = _beside(path := writable(path))
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        reason = "the disk is full" if error.errno == errno.ENOSPC else error.strerror or error
        kept = " The file that was there is unchanged." if path.exists() else ""
        raise OSError(error.errno, f"cannot write {path}: {reason}.{kept}") from error
    finally:
        scratch.unlink(missing_ok=True)
