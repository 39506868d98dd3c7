"""A binomial's numbers of trials."""

from typing import NamedTuple

import numpy as np

from ...data import Expression, Table


class Trials(NamedTuple):
    """They are the sum of the `parts`: a column, or the successes and the failures. With none, a row is one trial."""

    parts: tuple[Expression, ...]
    is_binomial: bool

    @property
    def columns(self) -> list[str]:
        """Those that the data need."""
        return list(dict.fromkeys(name for part in self.parts for name in part.columns))

    def of(self, table: Table) -> np.ndarray:
        """For each row; 0 in another family."""
        if not self.parts:
            return np.full(len(table.frame), 1.0 if self.is_binomial else 0.0)
        return np.sum([part.non_negative(table, whole=True) for part in self.parts], 0)
