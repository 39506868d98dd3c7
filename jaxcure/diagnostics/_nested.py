"""Many short chains, judged in groups: the superchains of Margossian and others (2024).

The chains of a superchain branch from one point, so whatever they still share shows between the superchains' means.
All functions take (element, chain, draw), on the array API.
"""

import numpy as np

from ..numerics import AnyArray

SUPERCHAINS = 16
_CHANCE = 5.0  # standard errors, within which the first draws may differ from the last


def superchain_of(chains: int) -> np.ndarray:
    """Each chain's superchain. They are runs of neighbours, whose lengths differ by one at most."""
    return np.arange(chains) * SUPERCHAINS // chains


def _spreads(x: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The variance of the superchains' means, and that of the chains' means within a superchain."""
    chains, means = x.shape[1], x.mean(2)
    members = superchain_of(chains)[:, None] == np.arange(SUPERCHAINS)
    group_means = means @ (members / members.sum(0)).astype(x.dtype)
    among_chains = ((means - group_means[:, superchain_of(chains)]) ** 2).sum(1) / (chains - SUPERCHAINS)
    return group_means.var(1, ddof=1), among_chains


def nested_variance_ratio(x: AnyArray) -> AnyArray:
    """The square of nested R-hat, less what chains that had forgotten their start would give.

    The paper raises its threshold by that part instead. All superchains may also be on their way to the same place, so
    any clear shift from the first draw to the last counts too.
    """
    xp, (_, chains, draws) = x.__array_namespace__(), x.shape
    between, among_chains = _spreads(x)
    within = among_chains + (x.var(2, ddof=1).mean(1) if draws > 1 else 0)
    remembered = xp.maximum(between - among_chains * SUPERCHAINS / chains, 0)
    change = x[:, :, -1] - x[:, :, 0]
    drift = xp.maximum(change.mean(1) ** 2 - _CHANCE**2 * change.var(1) / chains, 0)
    return 1 + (remembered + drift) / within


def nested_ess(x: AnyArray) -> AnyArray:
    """From the spread of the superchains' means. They are few, so it is held to that of independent chains at most."""
    xp, chains, total = x.__array_namespace__(), x.shape[1], x[0].size
    between, among_chains = _spreads(x)
    size = x.var((1, 2), ddof=1) / xp.maximum(between / SUPERCHAINS, among_chains / chains)
    return xp.minimum(size, total * np.log10(total))
