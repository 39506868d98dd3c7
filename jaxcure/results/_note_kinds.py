"""The kinds of note that a fit can have. A note fills at most three lines, and the manual says the rest."""

from collections.abc import Sequence
from typing import NamedTuple

from .._arguments import shortened


class NoteKind(NamedTuple):
    """A kind of note, which is known by the page of the manual that it points to."""

    page: str

    def note(self, text: str) -> str:
        return f"{text} See {self.page}."

    def includes(self, note: str) -> bool:
        return note.endswith(self.note(""))


TAIL_NOTE = NoteKind("docs/cure-fractions.md")
CONFLICT_NOTE = NoteKind("docs/extrapolation.md#outside-counts")
PRIOR_NOTE = NoteKind("docs/priors.md")
LIFE_TABLE_NOTE = NoteKind("docs/extrapolation.md#life-tables")
ROUNDING_NOTE = NoteKind("docs/models.md#study-designs")
IMPUTATION_NOTE = NoteKind("docs/registries.md#missing-covariates")
UNUSED_NOTE = NoteKind("docs/own-models.md")


def named_within(names: Sequence[str], characters: int) -> str:
    """As many of the names as fit in so many characters, and at least one, with the number of the others."""
    shown = [shortened(names[0])]
    for name in map(shortened, names[1:]):
        if len(", ".join([*shown, name])) > characters:
            break
        shown.append(name)
    return ", ".join(shown) + (f" and {len(names) - len(shown):,} more" if len(shown) < len(names) else "")
