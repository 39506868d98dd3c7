"""Where to look for a posterior, when nothing is known of its scale."""

import jax
import numpy as np
from jax import Array, lax

from ...numerics import key_from
from ...runtime import Call, Engine, Partial, Polish, Pure, densities_at, key_words
from ._posterior import OwnPosterior
from ._tracing import Frozen

_PRIOR_DRAWS, _STARTS = 64, 8
_NORMAL_IQR = 1.349


def _prior_draws(constants: tuple[Array, ...], words: Array, draw: Pure) -> Array:
    keys = jax.random.key_data(jax.random.split(key_from(words), _PRIOR_DRAWS))
    return lax.map(lambda key: draw(constants, key), keys)


def starting_points(
    engine: Engine, posterior: OwnPosterior, draw: Frozen, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points of positive density, first near the prior's centre and then spread over it; and the prior's spread."""
    (prior,) = engine.call(
        Call(Partial.of(_prior_draws, draw=draw.function), draw.constants, key_words(rng, 1), polish=Polish.NONE)
    )
    prior = np.nan_to_num(prior, posinf=0, neginf=0)
    low, middle, high = np.quantile(prior, [0.25, 0.5, 0.75], axis=0)
    spread = np.maximum((high - low) / _NORMAL_IQR, 1e-8)
    # The centre itself is often a saddle between modes that mirror each other.
    near = middle + np.minimum(spread, 1) * rng.uniform(-1, 1, prior.shape)
    candidates = np.vstack([near[:1], rng.uniform(-2, 2, (1, posterior.size)), prior, near[1:]])
    inside = candidates[np.isfinite(densities_at(engine, posterior, candidates))]
    if not len(inside):
        raise ValueError(
            f"the model's density is NaN or zero at all of {len(candidates)} starting points. Check that the data lie "
            "in the likelihood's support, and that each prior allows only valid values, such as a positive scale."
        )
    return np.resize(inside, (_STARTS, posterior.size)), spread
