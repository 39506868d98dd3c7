"""Compiled programs on disk, so that each is built once for a machine.

An entry is a pickle, and loading it runs code. So it is read only if this user owns it and nobody else can write it.
Whatever else goes wrong here costs a compilation and no more.
"""

import hashlib
import io
import os
import pickle
import platform
import sys
import threading
import types
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import jax
from jax import Device
from jax.experimental import serialize_executable
from jax.extend.core import Jaxpr
from jax.stages import Compiled

from .._machine import replacing
from .._version import __version__

MOST_BYTES = 500_000_000  # past it, the entries that were used longest ago go
_SUFFIX = ".program"
_OTHERS_MAY_WRITE = 0o022
_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "scipy")
# Code from these is known by its name, since the key holds their versions.
_VERSIONED = {"jaxcure", "builtins", "copyreg", "functools", *_LIBRARIES}


def _folder() -> Path | None:
    """Where the user wants programs kept, or None for nowhere."""
    if own := os.environ.get("JAXCURE_CACHE"):
        return None if own.lower() == "off" else Path(own).expanduser() / "programs"
    of_jax = jax.config.values["jax_compilation_cache_dir"]
    if of_jax == "" or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if of_jax and "://" not in str(of_jax):
        return Path(of_jax).expanduser() / "jaxcure" / "programs"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcure" / "programs"


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows has no such bits, and keeps a user's folder private
        return True
    return status.st_uid == os.getuid() and not status.st_mode & _OTHERS_MAY_WRITE


def _processor() -> str:
    """The CPU's model and features. Machines that share a home may differ in them."""
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        return "".join(line for line in lines if line.startswith(("model", "flags", "Features", "CPU ")))
    return f"{platform.processor()} {platform.node()}"


def _installation() -> bytes:
    """A digest of our source, the libraries and the machine."""
    versions = [metadata.version(name) for name in _LIBRARIES]
    hasher = hashlib.sha256(repr((__version__, versions, sys.version, platform.machine(), _processor())).encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        hasher.update(path.read_bytes())
    return hasher.digest()


# Read now: after an upgrade under a running process, the files would no longer be the code that it runs.
_INSTALLATION = b""
with suppress(OSError, metadata.PackageNotFoundError):
    _INSTALLATION = _installation()


class _Describer(pickle.Pickler):
    """Writes all that decides what our own functions and their static arguments mean. It refuses any other code."""

    def reducer_override(self, part: object) -> tuple[type, tuple[object]]:
        is_code = isinstance(part, type | types.FunctionType)
        if isinstance(part, Jaxpr) or (is_code and part.__module__.partition(".")[0] not in _VERSIONED):
            raise pickle.PicklingError("a user's code may read anything")
        if isinstance(part, types.FunctionType) and "<" in part.__qualname__:  # a lambda or an inner function
            place = part.__module__, part.__qualname__, list(part.__code__.co_positions())
            return tuple, ((place, [cell.cell_contents for cell in part.__closure__ or ()], part.__defaults__),)
        return NotImplemented


def described(recipe: object) -> bytes | None:
    """What a recipe means, in the same bytes in every process; or None if only tracing it can tell."""
    describer = _Describer(file := io.BytesIO())
    describer.fast = True  # or the bytes would show which equal parts are one object
    try:
        describer.dump(recipe)
    except Exception:  # an object may refuse to be pickled in any way
        return None
    return file.getvalue()


@cache
def _backend(device: Device) -> tuple[object, ...]:
    return device.platform, device.client.platform_version, device.device_kind, device.id, jax.device_count()


def entry_for(meaning: bytes, device: Device) -> Path | None:
    """The file for a program under JAX's present settings, or None if there is no safe place for it."""
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    context = _backend(device), sorted(settings.items()), os.environ.get("XLA_FLAGS")
    with suppress(OSError, RuntimeError):  # the second, if there is no home
        if _INSTALLATION and (folder := _folder()):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if _is_private(folder.stat()):
                return folder / (hashlib.sha256(_INSTALLATION + repr(context).encode() + meaning).hexdigest() + _SUFFIX)
    return None


@cache
def _link_lapack() -> None:
    """jaxlib finds LAPACK's routines when it first lowers a call of one. A loaded program would crash without them."""
    jax.jit(jax.lax.linalg.cholesky).trace(jax.ShapeDtypeStruct((2, 2), "float32")).lower(lowering_platforms=("cpu",))


def load(entry: Path | None, device: Device) -> Compiled | None:
    """The entry's program, if it is there, private and whole."""
    if entry is None:
        return None
    with suppress(Exception), entry.open("rb") as file:
        if _is_private(os.fstat(file.fileno())):
            name, *parts = pickle.loads(zlib.decompress(file.read()))  # zlib verifies a checksum
            if name == entry.name:
                with suppress(OSError):
                    os.utime(entry)
                _link_lapack()
                return serialize_executable.deserialize_and_load(*parts, device.client, [device])  # type: ignore[call-arg]
    return None


_this_thread = threading.local()


def _note_event(event: str, **_: object) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.read_cache_of_jax = True


jax.monitoring.register_event_listener(_note_event)


def built(entry: Path | None, compile_program: Callable[[], Compiled]) -> Compiled:
    """Compile a program and keep it. One that has run, or came from JAX's own cache, would be written without code."""
    _this_thread.read_cache_of_jax = False
    compiled = compile_program()
    if entry is not None and not _this_thread.read_cache_of_jax:
        with suppress(Exception):
            content = zlib.compress(pickle.dumps((entry.name, *serialize_executable.serialize(compiled))), 1)
            with replacing(entry) as scratch:
                scratch.touch(0o600)
                scratch.write_bytes(content)
            _trim(entry.parent)
    return compiled


def _trim(folder: Path) -> None:
    total = 0
    files = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}*")]  # with the scraps of killed processes
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
