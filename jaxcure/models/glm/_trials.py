"""A binomial's numbers of trials."""

from typing import NamedTuple

import numpy as np

from ...data import Expression, Table


class Trials(NamedTuple):
    """The trials are the sum of `parts`: a column, or successes and failures. With none, a row is one trial."""

    parts: tuple[Expression, ...]
    is_binomial: bool

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.columns))

    def of(self, table: Table) -> np.ndarray:
        """Each row's number of trials; 0 in another family."""
        if not self.parts:
            return np.full(len(table.frame), 1.0 if self.is_binomial else 0.0)
        return np.sum([part.non_negative(table, whole=True) for part in self.parts], 0)
