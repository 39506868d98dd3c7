"""Running compiled programs on all cores and devices, with checkpoints and progress."""

from ._call import Call, Pipeline, Result
from ._checkpoint import (
    Checkpoint,
    Entry,
    began_in_format_1,
    checkpointing,
    digest,
    read_archive,
    stored_identity,
    write_archive,
)
from ._elementwise import elementwise, elementwise_call
from ._engine import Engine
from ._progress import progress_bar
from ._pure import Pure, frozen
from ._random import random_stream

__all__ = [
    "Call",
    "Checkpoint",
    "Engine",
    "Entry",
    "Pipeline",
    "Pure",
    "Result",
    "began_in_format_1",
    "checkpointing",
    "digest",
    "elementwise",
    "elementwise_call",
    "frozen",
    "progress_bar",
    "random_stream",
    "read_archive",
    "stored_identity",
    "write_archive",
]
