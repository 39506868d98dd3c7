"""A design's columns as a table in a paper names them: by covariate and level, with each factor's reference."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ._design import Design
from ._roles import Role, roles_in

_PART = re.compile(r"([vf]\d+_)(?:\[(?:[TSH]\.)?(.*?)\](?=:[vf]\d+_|$))?")  # of formulaic's name: a factor, and a level


class TermLine(NamedTuple):
    """One coefficient, or with no `role` a reference level. `members` marks the rows of the design that it is about."""

    label: str
    term: str
    level: str
    members: np.ndarray
    role: Role | None


def _plain_name(design: Design, factor: str) -> str:
    """A factor's coding and an I() say nothing to a reader."""
    text, columns = design.formula.show(factor), design.formula.columns_of(factor)
    if len(columns) == 1 and re.match(rf"C\({re.escape(columns[0])}[,)]", text):
        return columns[0]
    return text[2:-1] if text.startswith("I(") else text


def _plain_level(level: str, values: np.ndarray) -> str:
    """Codes become floats where some are missing, but 2.0 is still grade 2."""
    return level.removesuffix(".0") if values.dtype.kind == "f" else level


def term_lines(design: Design) -> list[TermLine]:
    """A line for each coefficient but the intercept and those of smooths. A reference comes before its other levels."""
    roles, terms, bases = roles_in(design), design.terms(), design.bases()
    values = {name: np.asarray(getattr(own, "__wrapped__", own)) for name, own in design.values().items()}
    everyone, lines = np.ones(len(design.fitted), bool), list[TermLine]()
    for label, name in zip(design.labels, design.coded_names, strict=True):
        if label == "Intercept" or design.formula.smooth_call(terms[label]):
            continue
        parts, members, levels = _PART.findall(name), everyone, []
        for factor, level in parts:
            if level and factor not in bases:
                members = members & (values[factor].astype(str) == level)
            elif not level and np.isin(values[factor], (0, 1)).all():
                members, level = members & (values[factor] == 1), "1 against 0" if len(parts) == 1 else "1"
            levels.append(_plain_level(level, values[factor]) or "per unit")
        term = " × ".join(_plain_name(design, factor) for factor, _ in parts)
        own = design.labels_of(terms[label])
        if label == own[0] and len(parts) == 1 and parts[0][1] and roles[label] in (Role.EFFECT, Role.EFFECT_AT_ZERO):
            is_reference = ~design.fitted[:, np.isin(design.labels, own)].any(1)
            if len(found := pd.unique(values[parts[0][0]][is_reference].astype(str))) == 1:
                coded = design.formula.show(parts[0][0])
                lines.append(
                    TermLine(
                        f"{coded}[{found[0]}]", term, _plain_level(found[0], values[parts[0][0]]), is_reference, None
                    )
                )
        lines.append(TermLine(label, term, " × ".join(levels), members, roles[label]))
    return lines
