"""The `jaxcure` command."""

import atexit
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from importlib import import_module

from ._parser import parse

__all__ = ["main"]

_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|Out of memory|bad_alloc|can't start new thread")  # of XLA or Python


def _collect_seldom() -> None:
    """Imports and tracing make many objects and little garbage, so looking for it takes a tenth of a short run."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    try:
        arguments = parse(argv)
        if argv is None:  # the process is ours
            _collect_seldom()
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # a label that the terminal cannot show is no crash
        os.environ.setdefault("MPLBACKEND", "Agg")
        with warnings.catch_warnings():
            show_once = cache(lambda text: print(f"jaxcure: warning: {text}", file=sys.stderr))
            warnings.showwarning = lambda message, *_, **__: show_once(str(message))
            import_module(f"._{arguments.command}", __name__).run(arguments)
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError) as error:
        print(f"jaxcure: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and not _OUT_OF_MEMORY.search(str(error)):
            raise
        print("jaxcure: error: the memory has run out. Use fewer rows or draws, or ask for more.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("jaxcure: stopped", file=sys.stderr, flush=True)
        if argv is None:  # the checkpoint is saved, and a compilation may have seconds to go
            sys.stdout.flush()
            os._exit(130)
        return 130
    return 0
