"""The exchange algorithm, for likelihoods whose normalising constant is out of reach."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from ._kernel import Kernel, LogDensity, Position, Sites
from ._random_walk import Blocks, Tune, walk
from ._sites import Support


def exchange(
    log_prior: LogDensity,
    log_unnormalized: Callable[[Position, Any], Array],
    simulate: Callable[[Array, Position], Any],
    observed: Any,
    sites: Sites = None,
    *,
    covariance: ArrayLike = 1.0,
    blocks: Blocks = "all",
    tune: Tune = True,
    target_acceptance: float | None = None,
    support: Support = None,
) -> Kernel:
    """Exchange moves with random-walk proposals (Murray, Ghahramani and MacKay 2006).

    `log_unnormalized(position, data)` is log q(data | theta), and `simulate(key, position)` an exact draw from
    the law proportional to q. With y* simulated at the proposal, it is accepted with probability
    min(1, q(y | theta') q(y* | theta) p(theta') / (q(y | theta) q(y* | theta') p(theta))).

    `observed` is the data y, or a function of the position where y is latent. The rest is as for `random_walk`.
    """

    def log_density(position: Position) -> Array:
        return log_prior(position) + log_unnormalized(position, observed(position) if callable(observed) else observed)

    def correction(key: Array, current: Position, proposed: Position) -> Array:
        auxiliary = simulate(key, proposed)
        return log_unnormalized(current, auxiliary) - log_unnormalized(proposed, auxiliary)

    # The auxiliary draw adds noise that grows with the step, so the best rate is lower than a plain walk's.
    target = 0.25 if target_acceptance is None else target_acceptance
    return walk(log_density, correction, sites, covariance, blocks, tune, target, support)
