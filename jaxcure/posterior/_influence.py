"""How each row bears on a posterior, from its log-likelihood over the draws (Giordano and Broderick 2023).

If a row's weight grows by a share e, the posterior mean of any quantity moves by e times that quantity's covariance
with the row's weighted log-likelihood.
"""

import math

import numpy as np

from .._plan import ROWS
from ..numerics import HostValues
from ..runtime import Engine
from ._pointwise import pointwise
from ._problem import Problem

_NUMBERS_IN_A_BLOCK = 2**22
_MOST_NUMBERS, _DRAWS_FOR_A_FEATURE = 2**25, 40  # with more rows times draws, fewer draws serve


def standardised(draws: np.ndarray, most: int | None = None) -> np.ndarray:
    """The principal components of draws of shape (draw, quantity), the largest first, each with variance 1."""
    components, sizes, _ = np.linalg.svd(draws - draws.mean(0), full_matrices=False)
    return np.sqrt(len(draws)) * components[:, sizes > 1e-9 * sizes[0]][:, :most]


def row_slopes(problem: Problem, values: HostValues, features: np.ndarray, engine: Engine | None = None) -> np.ndarray:
    """The regression of each row's weighted log-likelihood on features of shape (draw, feature), as (row, feature).

    For `standardised` features, a slope is the row's influence on that feature's posterior mean.
    """
    wanted = max(_MOST_NUMBERS // problem.count, _DRAWS_FOR_A_FEATURE * (features.shape[1] + 1))
    some = slice(None, None, max(len(features) // wanted, 1))
    values, features = {name: a[some] for name, a in values.items()}, features[some]
    to_slopes = np.linalg.pinv(features - features.mean(0))
    size, blocks = ROWS * math.ceil(_NUMBERS_IN_A_BLOCK / len(features) / ROWS), []
    for first in range(0, problem.count, size):
        rows = {name: a[..., first : first + size] for name, a in problem.rows.items()}
        blocks.append(to_slopes @ pointwise(problem.likelihood, rows, values, engine))
    return np.hstack(blocks).T
