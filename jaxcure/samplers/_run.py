"""What a sampler is asked for, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arguments import whole
from .._machine import require_memory
from .._plain import Plain
from ..diagnostics import MIN_ESS, diagnose_each, problems, rightly_constant
from ..runtime import Call, Checkpoint, Engine, Entry, Pipeline, progress_bar

Draws = dict[str, np.ndarray]  # each of shape (chain, draw, ...)


@dataclass(frozen=True)
class Settings:
    """How much to sample. A `warmup` of None leaves it to the sampler."""

    chains: int
    draws: int
    warmup: int | None
    thin: int

    def __post_init__(self) -> None:
        for name in ("chains", "draws", "thin"):
            object.__setattr__(self, name, whole(name, getattr(self, name), 1))
        if self.warmup is not None:
            object.__setattr__(self, "warmup", whole("warmup", self.warmup, 0))

    @property
    def can_be_judged(self) -> bool:
        """Whether there are so many draws that a failed diagnostic is the sampler's fault, and worth more effort."""
        return self.chains * self.draws >= 4 * MIN_ESS and self.draws >= MIN_ESS

    def require_memory(self, numbers: int, copies: int = 1) -> None:
        """Refuse draws of `numbers` values each, for `copies` data sets, if they cannot be held."""
        needed = 8 * self.chains * self.draws * (numbers + 4) * (copies + 2)
        require_memory(needed, f"draws={self.draws:,} in {self.chains:,} chains", "Lower draws; thin keeps fewer.")


class Run(NamedTuple):
    """A sampler's result."""

    draws: Draws
    stats: Draws
    report: Plain  # plain values: what the sampler did, and under "problems" what it saw go wrong
    tables: dict[str, np.ndarray] | None = None  # from `diagnose_each`, once they are worked out

    def diagnosed(self) -> "Run":
        """With its `tables`."""
        return self._replace(tables=diagnose_each(self.draws)) if self.tables is None else self

    def diagnostics(self) -> np.ndarray:
        """A row from `diagnose` for each element of the draws. A table's spare rows only filled up a batch's shape."""
        tables = self.diagnosed().tables or {}
        return np.concatenate([tables[name][: values[0, 0].size] for name, values in self.draws.items()])

    def problems(self, labels: list[str]) -> list[str]:
        """Each failed diagnostic, given the elements' labels."""
        table = self.diagnostics()
        judged = ~rightly_constant(self.draws, self.report.get("structured", ()))
        if not judged.any():  # nothing at all moved
            judged = ~judged
        names = [label for label, used in zip(labels, judged, strict=True) if used]
        divergences = int(np.sum(self.stats.get("diverging", 0)))
        return problems(names, table[judged], divergences) + self.report.get("problems", [])

    def packed(self) -> Entry:
        """As an entry of a checkpoint."""
        note = {"draws": list(self.draws), "stats": list(self.stats), "report": self.report}
        return note, [*self.draws.values(), *self.stats.values(), self.diagnostics()]

    @classmethod
    def unpacked(cls, note: Plain, arrays: list[np.ndarray]) -> "Run":
        """The inverse of `packed`."""
        remaining = iter(arrays)
        draws, stats = ({name: next(remaining) for name in note[part]} for part in ("draws", "stats"))
        ends = np.cumsum([values[0, 0].size for values in draws.values()])
        return cls(draws, stats, note["report"], dict(zip(draws, np.split(next(remaining), ends[:-1]), strict=True)))


def run_to_end(
    engine: Engine, pipeline: Pipeline[Run], journal: Checkpoint | None, progress: bool, later: Sequence[Call] = ()
) -> Run:
    """The pipeline's run. A checkpoint records its steps, and at the end holds the finished run in their place."""
    if journal and (finished := journal.finished()):
        return Run.unpacked(*finished[0])
    with progress_bar(progress) as watch:
        run = engine.run(pipeline, journal, watch, later)
    if journal:
        journal.keep_only(*run.packed())
    return run
