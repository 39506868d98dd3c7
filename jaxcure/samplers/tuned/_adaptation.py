"""Step 2: fitting an independence proposal by adaptive multiple importance sampling (Cornuet and others 2012)."""

import math
from bisect import bisect_left

import numpy as np
from scipy import special

from ...runtime import Pipeline
from .. import Settings, Target
from ._mixture import Mixture, defended, refit
from ._seeding import best_places
from ._sweeps import SWEEP, evaluate

LONGEST_STRIDE = 48  # transitions a draw. Past it, the population costs less.
_NEARLY_INDEPENDENT = 1.7  # the autocorrelation time that a stride aims for
_GOOD_STRIDE = 2  # no round of adaptation can pay for itself below it
_ROUND, _MOST_ROUNDS = 960, 16  # points in a round: 15 sweeps for each of four lanes
_ADAPTATION_SHARE = 0.4  # of what sampling would cost
_LEAN = 0.4  # the power of the importance ratio by which a fit leans toward neglected points
_DEAD_WEIGHT = 1e-5  # a component this light gives its place up


class Adaptation:
    """Every point evaluated so far, weighted as a draw from the mixture of all the proposals used."""

    def __init__(self, core: Mixture, simple: bool) -> None:
        self.core, self.proposal, self.simple = core, defended(core), simple
        self.used: list[tuple[Mixture, int]] = []
        self.x, self.log_p = np.empty((0, core.means.shape[1])), np.empty(0)
        self._log_all, self._log_q = np.empty(0), np.empty(0)

    @property
    def spent(self) -> int:
        """How many evaluations went into it."""
        return sum(count for _, count in self.used)

    def add(self, x: np.ndarray, log_p: np.ndarray) -> None:
        """Take in draws from the current proposal."""
        count, inside = len(x), np.isfinite(log_p)
        x, log_p = x[inside], log_p[inside]
        if not len(x) + len(self.x):
            raise ValueError("the posterior is too narrow to sample: no point near its mode has positive density")
        log_q = self.proposal.log_density(x)
        parts = np.array([log_q + np.log(count), *(old.log_density(x) + np.log(n) for old, n in self.used)])
        top = parts.max(0)
        older = np.logaddexp(self._log_all, self._log_q + np.log(count))
        self._log_all = np.append(older, top + np.log(np.exp(parts - top).sum(0)))
        self.x, self.log_p, self._log_q = (
            np.vstack([self.x, x]),
            np.append(self.log_p, log_p),
            np.append(self._log_q, log_q),
        )
        self.used.append((self.proposal, count))

    def weights(self) -> np.ndarray:
        """They sum to 1."""
        return special.softmax(self.log_p - self._log_all)

    def holding(self) -> np.ndarray:
        """For typical points of the posterior, the chance that the current proposal leaves a chain where it is.

        A point of importance ratio w is left with probability a = E[min(1 / w', 1 / w)], with w' from the posterior.
        """
        log_evidence = special.logsumexp(self.log_p - self._log_all)
        order = np.argsort(log_ratio := self.log_p - self._log_q - log_evidence)
        weights, inverse = self.weights()[order], np.exp(-np.clip(log_ratio[order], -30, 30))
        below = np.cumsum(weights)
        leaving = below * inverse + np.cumsum((weights * inverse)[::-1])[::-1] - weights * inverse
        typical = leaving[np.minimum(np.searchsorted(below, (np.arange(500) + 0.5) / 500), len(below) - 1)]
        return 1 - np.clip(typical, 1e-4, 1)

    def stride(self) -> int:
        """How many transitions make a nearly independent draw; `LONGEST_STRIDE` + 1 if that is not enough."""
        holding = self.holding()

        def is_enough(stride: int) -> bool:
            held = holding ** (stride * (SWEEP - 1) / SWEEP)
            autocorrelation_time = np.mean((1 + held) / (1 - held))
            return bool(autocorrelation_time <= _NEARLY_INDEPENDENT)

        return 1 + bisect_left(range(1, LONGEST_STRIDE + 1), True, key=is_enough)

    def improve(self, rng: np.random.Generator) -> None:
        """Refit the proposal, with new components where it falls short, as far as the sample can support them."""
        d = self.x.shape[1]
        # A chain sticks where the proposal is too thin, and only wastes a step where it is too thick. So the fit is
        # to a flattened posterior, and leans toward the points that the last proposal neglected.
        log_p = self.log_p if self.simple else self.log_p * (1 - 0.5 / np.sqrt(d + 2))
        weights = special.softmax(log_p - self._log_all + _LEAN * (log_p - self._log_q))
        rank = min(len(weights) // 4, d + 2)
        weights = np.minimum(weights, max(np.partition(weights, -rank - 1)[-rank - 1], 1e-300))
        weights /= weights.sum()
        effective, core = 1 / (weights @ weights), Mixture(*map(np.copy, self.core))
        if len(self.used) == 1:
            self.core = core = best_places(core, self.x, weights)
        if len(self.used) > 2:
            core.weights[core.weights < _DEAD_WEIGHT] = 0
        points_for_each = 1.25 * (d + 1) * (d + 2)  # two and a half for each number that a component has
        room = int(effective / points_for_each) - np.count_nonzero(core.weights)
        for k in np.flatnonzero(core.weights == 0)[: max(room, 0)]:
            neglect = special.softmax(np.log(weights + 1e-300) + (log_p - self._log_q) / 2)
            centre = self.x[rng.choice(len(neglect), p=neglect)]
            nearest = self.core.log_parts(centre[None]).argmax()
            core.means[k], core.roots[k] = (centre + core.means[nearest]) / 2, 0.9 * core.roots[nearest]
            core.weights[k] = 1 / len(core.weights)
        self.core = refit(self.x, weights, effective, core)
        self.proposal = defended(self.core)
        self._log_q = self.proposal.log_density(self.x)


def fit_proposal(target: Target, pool: Adaptation, rng: np.random.Generator, settings: Settings) -> Pipeline[int]:
    """Rounds of importance sampling, while they are likely to save more than they cost. Returns the stride."""
    transitions = max(settings.chains * settings.draws * settings.thin, 4000)
    fewest_rounds = 2 if pool.simple else 3
    for done in range(1, _MOST_ROUNDS + 1):
        x = pool.proposal.sample(rng, _ROUND * min(1 + pool.spent // (3 * _ROUND), 4))  # later rounds are larger
        pool.add(x, (yield from evaluate(target, x, rng, ("warm-up", done - 1, _MOST_ROUNDS))))
        stride = pool.stride()
        if stride <= _GOOD_STRIDE and pool.simple and settings.warmup is None:
            break
        pool.improve(rng)
        if settings.warmup is None:
            too_costly = pool.spent >= _ADAPTATION_SHARE * transitions * stride
            enough = done >= fewest_rounds and (stride <= _GOOD_STRIDE or too_costly)
        else:
            enough = pool.spent >= settings.warmup * settings.chains
        if enough:
            break
    # The last proposal is judged by the points that it was fitted to, so its gain is only partly believed.
    return max(pool.stride(), math.ceil(stride / 2))
