"""Whether a coefficient is the effect of its covariate, or only a part of the formula's arithmetic."""

from enum import Enum, auto

import numpy as np

from ._design import Design


class Role(Enum):
    EFFECT = auto()  # of one unit more, or of a level against the reference
    EFFECT_AT_ZERO = auto()  # the same, but only where the terms that it interacts with are 0
    INTERACTION = auto()  # the difference between two effects
    PART = auto()  # one of several that give an effect only together: of a spline, a polynomial, or sum contrasts
    BASELINE = auto()  # an intercept, or a level that has no reference


def roles_in(design: Design) -> dict[str, Role]:
    """The role of each label's coefficient."""
    terms, covariates, bases = design.terms(), design.covariates(), design.bases()
    factors = {label: {factor.expr for factor in term.factors} for label, term in terms.items()}

    def role(label: str) -> Role:
        own, columns = factors[label], design.fitted[:, [term == terms[label] for term in terms.values()]]
        are_indicators = np.isin(columns, (0, 1)).all()
        if are_indicators and columns.any(1).all():
            return Role.BASELINE
        is_coded = len(own) == 1 and covariates[label] & set(design.levels) and not are_indicators
        sharing = [factors[other] for other in terms if covariates[other] & covariates[label] and factors[other] != own]
        if any(other < own for other in sharing):
            return Role.INTERACTION
        if own & bases or is_coded or any(not other & own for other in sharing):
            return Role.PART
        return Role.EFFECT_AT_ZERO if sharing else Role.EFFECT

    return {label: role(label) for label in terms}
