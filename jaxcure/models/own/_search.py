"""Finding where a posterior lies, when nothing is known of its scale."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from ...numerics import key_from
from ...runtime import Call, Pipeline, Pure
from ...samplers.tuned import Ascent, Peak, by_gradient, evaluate
from ._posterior import OwnPosterior
from ._tracing import Frozen

_PRIOR_DRAWS, _PRIOR_STARTS = 64, 6
_ROUNDS, _EFFORT = 6, 120  # each round starts in the coordinates that the last one's curvature whitens
_ANY_STEP = 10**6
_SAME_PEAK = 2  # a squared distance, in standard deviations
_NORMAL_IQR = 1.349
_REACH = 1.5  # of the scale, in standard deviations or in units if those are wider, unless the prior is narrower


@dataclass(frozen=True)
class _PriorDraws:
    draw: Pure

    def __call__(self, constants: tuple[Array, ...], words: Array) -> Array:
        keys = jax.random.key_data(jax.random.split(key_from(words), _PRIOR_DRAWS))
        return lax.map(lambda key: self.draw(constants, key), keys)


class Terrain(NamedTuple):
    """A posterior in coordinates about as wide as it is, with its regular modes and other places to start from."""

    posterior: OwnPosterior
    peaks: list[Peak]
    starts: np.ndarray  # of positive density
    is_smooth: bool  # whether the highest place found is a regular mode, and not the neck of a funnel or an edge


def starting_points(
    posterior: OwnPosterior, draw: Frozen, rng: np.random.Generator
) -> Pipeline[tuple[np.ndarray, np.ndarray]]:
    """Points of positive density, first near the prior's centre and then spread over it; and the prior's spread."""
    keys = rng.integers(2**32, size=(1, 2), dtype=np.uint32)
    prior = np.nan_to_num((yield Call(_PriorDraws(draw.function), draw.constants, keys))[0], posinf=0, neginf=0)
    low, middle, high = np.quantile(prior, [0.25, 0.5, 0.75], axis=0)
    spread = np.maximum((high - low) / _NORMAL_IQR, 1e-8)
    # The centre itself is often a saddle between modes that mirror each other.
    near = middle + np.minimum(spread, 1) * rng.uniform(-1, 1, prior.shape)
    candidates = np.vstack([near[:1], rng.uniform(-2, 2, (1, posterior.size)), prior, near[1:]])
    log_p = yield from evaluate(posterior, candidates)
    if not np.isfinite(log_p).any():
        raise ValueError(
            f"the model's density is NaN or zero at all of {len(candidates)} starting points. Check that the data lie "
            "in the likelihood's support, and that each prior allows only valid values, such as a positive scale."
        )
    return candidates[np.isfinite(log_p)], spread


def summits(posterior: OwnPosterior, starts: np.ndarray, digits: int = 6) -> Pipeline[list[Peak]]:
    """The distinct ends of climbs from the starts, highest first. Some may not be regular."""
    ascent, found = Ascent.free(starts), list[Peak]()
    for last in range(_ROUNDS - 1, -1, -1):
        ends = yield from by_gradient(posterior, ascent, _EFFORT + 4 * posterior.size, digits, _ANY_STEP)
        onward: list[Peak] = []
        for i in np.argsort(-ends.value)[: np.isfinite(ends.value).sum()]:
            local = Peak.of(ends.z[i], ends.value[i], ends.slope[i], ends.hessian[i])
            peak = local._replace(x=ascent.start[i] + ascent.root[i] @ local.x, root=ascent.root[i] @ local.root)
            is_known = any(other.regular and other.squared_distance(peak.x) < _SAME_PEAK for other in found)
            if not is_known and np.linalg.cond(peak.root) < 1e14:
                (found if peak.regular or not last else onward).append(peak)
            elif not is_known:
                found.append(peak._replace(regular=False))
        if not onward:
            break
        ascent = Ascent.free(np.array([p.x for p in onward]))._replace(root=np.array([p.root for p in onward]))
    return sorted(found, key=lambda peak: -peak.value)


def explored(posterior: OwnPosterior, draw: Frozen, rng: np.random.Generator, climbs: bool) -> Pipeline[Terrain]:
    """With `climbs`, the coordinates follow the highest mode. Otherwise they follow the prior."""
    starts, spread = yield from starting_points(posterior, draw, rng)
    ends = (yield from summits(posterior, starts[: 2 + _PRIOR_STARTS])) if climbs else []
    peaks = [peak for peak in ends if peak.regular]
    sd = np.linalg.norm(peaks[0].root, axis=1) if peaks else np.zeros(posterior.size)
    centre, scale = peaks[0].x if peaks else starts[0], np.maximum(sd, np.minimum(spread, _REACH * np.maximum(sd, 1)))
    return Terrain(
        replace(posterior, centre=centre, scale=scale),
        [peak._replace(x=(peak.x - centre) / scale, root=peak.root / scale[:, None]) for peak in peaks],
        (starts - centre) / scale,
        is_smooth=bool(ends) and ends[0].regular,
    )
