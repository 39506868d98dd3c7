"""What studies share: each replicate's covariates and true parameters, and checks on the whole."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import numpyro.distributions as dist

from .._arguments import suggest, whole
from .._limits import MOST_REPLICATES, require_within
from .._warnings import DataWarning, warn
from ..data import Data
from ..numerics import HostValues
from ..posterior import GivenPriors, Problem, drawn_from, parameter_of
from ..runtime import random_stream

Covariates: TypeAlias = Data | Callable[[np.random.Generator], Data]
Simulate: TypeAlias = Callable[..., Data]  # from the truth, the covariates and a NumPy generator
FOR_RESPONSE, _FOR_COVARIATES, FOR_TRUTH = 1, 2, 10  # the purposes of a replicate's random streams


def covariates_of(covariates: Covariates, seed: int, index: int) -> Data:
    return covariates(random_stream(seed, index, _FOR_COVARIATES)) if callable(covariates) else covariates


def truths_of(
    truth: GivenPriors, blank: Problem, seed: int, others: Sequence[HostValues], first: int = 0
) -> list[HostValues]:
    """Each replicate's parameters: numbers as they are, a draw of each distribution, and its entry of `others`.

    The replicates are numbered from `first`.
    """
    drawn = {}
    for purpose, (name, law) in enumerate(sorted(truth.items()), FOR_TRUTH):
        if isinstance(law, dist.Distribution):
            if (own := name if name in blank.labels else parameter_of(name)) not in blank.labels:
                raise ValueError(f"truth names {name!r}, which is not a parameter. {suggest(name, blank.labels)}")
            seeds = np.array([random_stream(seed, first + i, purpose).integers(2**31) for i in range(len(others))])
            drawn[name] = drawn_from(law, blank.shape(own), seeds)
    try:
        return [
            blank.parameters({**truth, **own, **{k: v[i] for k, v in drawn.items()}}, blank.incidental)
            for i, own in enumerate(others)
        ]
    except ValueError as error:
        raise ValueError(str(error).replace("params", "truth")) from None


def replicate_count(replicates: int, copies: int = 1) -> int:
    count = whole("replicates", replicates, 1)
    require_within(count * copies, MOST_REPLICATES, f"the study has {count * copies:,} replicates", "Ask for fewer.")
    return count


def warn_if_identical(fingerprints: Sequence[str], where: str = "") -> None:
    if fingerprints and (alike := max(Counter(fingerprints).values())) > max(len(fingerprints) / 2, 1):
        warn(
            f"{alike} of {len(fingerprints)} replicates{where} have identical data, so the Monte Carlo errors are "
            "wrong. A simulator must take all its random numbers from the generator that it is given.",
            DataWarning,
        )
