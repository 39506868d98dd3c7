"""How work is cut up for the device. Nothing else asks what the device is.

A CPU wants pieces that stay in a core's cache, and loops that stop as soon as they can. An accelerator pays some
microseconds for each operation, however little it does, and more for each branch. So it wants few and vast operations.
"""

import os
from functools import cache
from typing import NamedTuple

import jax

from ._arguments import one_of

_BYTES_ON_CPU = 2_000_000_000  # of working space, unless the user gives more
_BYTES_IN_A_BLOCK = 8000  # of the device's memory, for each number in a block. A block's work needs some 300.
_LARGEST_BLOCK = 2**22
ROWS = 64  # in a CPU's block, which with 16 points stays in the cache
_FEWEST_IN_A_TABLE, _MOST_IN_A_TABLE = 256, 2**14  # rows, in one call on an accelerator
_MOST_POINTS_IN_A_TABLE = 1024


class Plan(NamedTuple):
    is_accelerator: bool  # then the sampler is always fused, and data sets go side by side whatever their model
    rows_in_a_block: int | None  # None is all of them
    block: int  # how many terms of a likelihood, points times rows, are worked out at once
    memory: float  # the bytes that the data sets which go side by side may fill

    @property
    def threads(self) -> int:
        """For each worker. On an accelerator one prepares data sets, one waits for its program, and one copies."""
        return 3 if self.is_accelerator else 1

    def table_shape(self, rows: int) -> tuple[int, int]:
        """The points and rows in one call, where a table of so many rows goes back to the host."""
        if not self.is_accelerator:
            return 256, 8 * ROWS
        width = _FEWEST_IN_A_TABLE
        while width < min(rows, _MOST_IN_A_TABLE):
            width *= 8
        return min(max(self.block // width, 16), _MOST_POINTS_IN_A_TABLE), width


CPU = Plan(is_accelerator=False, rows_in_a_block=ROWS, block=16 * ROWS, memory=_BYTES_ON_CPU)


@cache
def _for_accelerator() -> Plan:
    """Half of the memory that JAX may use is for data sets. The rest is for blocks, and for the user."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2 * _BYTES_ON_CPU)
    block = min(2 ** (limit // _BYTES_IN_A_BLOCK).bit_length() // 2, _LARGEST_BLOCK)
    return Plan(is_accelerator=True, rows_in_a_block=None, block=block, memory=limit / 2)


def current_plan() -> Plan:
    """The plan for JAX's devices. JAXCURE_PLAN=accelerator gives a CPU that plan, so that tests can run it."""
    own = "cpu" if jax.default_backend() == "cpu" else "accelerator"
    name = one_of("JAXCURE_PLAN", os.environ.get("JAXCURE_PLAN") or own, ["cpu", "accelerator"])
    return CPU if name == "cpu" else _for_accelerator()
