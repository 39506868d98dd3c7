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


def _group_limits(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> Iterator[int]:
    """The memory limits of the process's control group and of those above it, as containers and Slurm set them."""
    files = [root / "memory.max", root / "memory" / "memory.limit_in_bytes"]  # in version 2, and in version 1
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                top, own = files[1] if controllers else files[0], Path(group.lstrip("/"))
                files += [top.parent / folder / top.name for folder in (own, *own.parents)]
    for file in files:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            yield int(file.read_text())


def free_memory() -> int:
    """Bytes that can still be used, within the limits of a container, a cluster's job and `ulimit`."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *(limit - used.rss for limit in _group_limits())]
    for name, field in {"RLIMIT_AS": "vms", "RLIMIT_DATA": "data", "RLIMIT_RSS": "rss"}.items():
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) != psutil.RLIM_INFINITY:
            room.append(limit - getattr(used, field))
    return max(min(room), 0)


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
