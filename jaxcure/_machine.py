"""What the machine offers: cores, memory, and files that are replaced in one step."""

import errno
import math
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path

import psutil

PathLike = str | os.PathLike[str]
_TRIFLING = 5e7  # bytes that are not worth asking the system about


@dataclass(frozen=True)
class _ControlGroups:
    """The limits that containers and Slurm set, on the process's own control group or on one above it."""

    root: Path = Path("/sys/fs/cgroup")
    membership: Path = Path("/proc/self/cgroup")

    def _folders(self, controller: str) -> list[Path]:
        """Version 2 has all its controllers in one tree, and version 1 has a tree for each."""
        folders = [self.root, self.root / controller]
        with suppress(OSError, ValueError):
            for line in self.membership.read_text().splitlines():
                _, controllers, group = line.split(":", 2)
                if not controllers or controller in controllers.split(","):
                    top, own = self.root / controller if controllers else self.root, Path(group.lstrip("/"))
                    folders += [top / folder for folder in (own, *own.parents)]
        return folders

    def memory_limits(self) -> Iterator[int]:
        """In bytes."""
        for folder, name in product(self._folders("memory"), ["memory.max", "memory.limit_in_bytes"]):
            with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                yield int((folder / name).read_text())

    def cpu_quotas(self) -> Iterator[float]:
        """In cores: the CPU time that the group may use in a period, over the period's length."""
        for folder, names in product(self._folders("cpu"), [["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]]):
            with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0:  # version 1 writes -1 for no quota
                    yield quota / period


@cache
def _cpu_quota() -> float:
    return min(_ControlGroups().cpu_quotas(), default=math.inf)


def cores() -> int:
    """How many cores the process can keep busy: those that it may run on, within any CPU quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, _cpu_quota()))


def free_memory() -> int:
    """Bytes that can still be used, within the limits of a container, a cluster's job and `ulimit`."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *(limit - used.rss for limit in _ControlGroups().memory_limits())]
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


def _give_access(path: Path, old: os.stat_result) -> None:
    """The old file's group and mode. If it cannot have that group, no group gets its rights."""
    mode = stat.S_IMODE(old.st_mode)
    if path.stat().st_gid != old.st_gid:
        try:
            os.chown(path, -1, old.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG
    with suppress(PermissionError):  # a disk with no modes, such as a memory stick
        path.chmod(mode)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once it is whole, so a crash leaves the old file.

    The new file is open to no one to whom the old one was closed, not even while it is written.
    """
    scratch = _beside(path := writable(path))
    try:
        if old := path.exists() and path.stat():
            scratch.touch(0o600)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if old:
            _give_access(scratch, old)
        scratch.replace(path)
    except OSError as error:
        reason = "the disk is full" if error.errno == errno.ENOSPC else error.strerror or error
        kept = " The file that was there is unchanged." if path.exists() else ""
        raise OSError(error.errno, f"cannot write {path}: {reason}.{kept}") from error
    finally:
        scratch.unlink(missing_ok=True)
