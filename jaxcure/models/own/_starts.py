"""Where to look for the posterior of a user's own model, when nothing is known of its scale."""

import numpy as np

from ..._arguments import listed
from ...runtime import Engine, densities_at
from ._counts_sweep import possible_starts
from ._posterior import OwnPosterior, prior_draws
from ._summed import SummedPosterior
from ._tracing import Frozen

_STARTS = 8
_NORMAL_IQR = 1.349


def starting_points(
    engine: Engine, posterior: OwnPosterior, draw: Frozen, rng: np.random.Generator, has_others: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Points of positive density, first near the prior's centre and then spread over it; and the prior's spread.

    If the caller `has_others`, it is no error that there are none, and any points are given.
    """
    prior, remedy = posterior.starts_among(prior_draws(engine, draw, rng)), ""
    low, middle, high = np.quantile(prior, [0.25, 0.5, 0.75], axis=0)
    spread = np.maximum((high - low) / _NORMAL_IQR, 1e-8)
    # The centre itself is often a saddle between modes that mirror each other.
    near = middle + np.minimum(spread, 1) * (gaps := rng.uniform(-1, 1, prior.shape))
    if isinstance(posterior, SummedPosterior) and (size := posterior.count_size):  # chains run from these, unclimbed
        spread[-size:] = np.maximum(spread[-size:], 1)
        near[:, -size:] = np.clip(middle + spread * gaps, prior.min(0), prior.max(0))[:, -size:]
        candidates = possible_starts(engine, posterior, np.vstack([near[: 2 * _STARTS], prior[:_STARTS]]), prior)
        remedy = f" Or give possible values of {listed(posterior.count_names, 4)} as init."
    else:
        candidates = np.vstack([near[:1], rng.uniform(-2, 2, (1, posterior.size)), prior, near[1:]])
    inside = candidates[np.isfinite(densities_at(engine, posterior, candidates))]
    if not len(inside) and not has_others:
        raise ValueError(
            f"the model's density is NaN or zero at all of {len(candidates)} starting points. Check that the data lie "
            "in the likelihood's support, and that each prior allows only valid values, such as a positive scale."
            + remedy
        )
    return np.resize(inside if len(inside) else candidates, (_STARTS, posterior.size)), spread
