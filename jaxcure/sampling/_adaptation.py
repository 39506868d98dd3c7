"""Fitting an independence proposal by adaptive multiple importance sampling (Cornuet and others 2012)."""

import numpy as np
from scipy import special

from ._climb import Climber
from ._engine import Pipeline
from ._mixture import Mixture, defended, empty, refit
from ._peaks import Peak, trace_ridges
from ._sweeps import SWEEP, evaluate
from ._target import Target

LONGEST_STRIDE = 48
_PROBES = 2.0 ** np.arange(-4, 4)
_CORRELATION_TIME = 1.7


def _probed(target: Target, peak: Peak) -> Pipeline[Peak]:
    """With its width measured along each axis, as curvature misleads on a plateau or at an edge."""
    root = peak.root * np.minimum(1, 3 / np.linalg.norm(peak.root, axis=0))
    points = peak.x + np.multiply.outer(np.outer([1, -1], 2 * _PROBES), root.T)
    fall = peak.value - (yield from evaluate(target, points))
    fall = np.log(np.clip(np.maximum.accumulate(fall, 1), 1e-6, 50)).transpose(0, 2, 1)
    # A normal falls by 2 at two standard deviations.
    up, down = np.exp([[np.interp(np.log(2), axis, np.log(_PROBES)) for axis in side] for side in fall])
    return peak._replace(root=root * (up + down) / 2)


def seed_mixture(target: Target, peaks: list[Peak], simple: bool, climber: Climber) -> Pipeline[Mixture]:
    """A component at each mode and, unless the target is `simple`, along each ridge that leads from one."""
    places: list[Peak] = []
    for peak in [peak for peak in peaks if peak.value > peaks[0].value - 25][:5]:
        trusted = peak.regular and len(peaks) == 1
        places.append(peak if trusted else (yield from _probed(target, peak)))

    def shares() -> np.ndarray:
        return special.softmax([place.value + np.linalg.slogdet(place.root)[1] for place in places])

    places = [place for place, share in zip(places, shares(), strict=True) if share > 1e-7]
    modes = len(places)
    for place, share in [] if simple else list(zip(places, shares(), strict=True)):
        places += (yield from trace_ridges(target, place, climber)) if share > 1e-3 else []
    factors = np.asarray(np.linalg.qr(np.array([place.root.T for place in places]), "r")).mT
    weights = shares() ** 0.35 + 0.1 * (np.arange(len(places)) < modes)
    freedom = np.full(len(places), empty(d := len(peaks[0].x)).freedom[0] * (3 if simple else 1))
    roots = factors * np.sign(np.diagonal(factors, 0, 1, 2))[:, None] * (1 if simple else 1 + 0.5 / np.sqrt(d))
    return Mixture(weights / weights.sum(), np.array([place.x for place in places]), roots, freedom)


def _best_places(seeds: Mixture, x: np.ndarray, weights: np.ndarray) -> Mixture:
    """The seeds that together cover the weighted points best, taken greedily, in a mixture of the fixed size."""
    core = empty(x.shape[1])
    count = min(len(seeds.weights), len(core.weights))
    parts = seeds.evaluator().parts(x, np.log)[0]
    chosen: list[int] = []
    covered = np.full(len(x), parts.max(0) - 30)
    for _ in range(count):
        gains = np.maximum(parts, covered) @ np.sqrt(weights)
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
        covered = np.maximum(covered, parts[chosen[-1]])
    for field, values in zip(core, seeds, strict=True):
        field[:count] = values[chosen]
    return core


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

    def correlation_times(self, strides: np.ndarray) -> np.ndarray:
        """The autocorrelation time to expect at each stride, from how long the current proposal would hold a point.

        A point of importance ratio w is left with probability a = E[min(1 / w', 1 / w)], with w' from the posterior.
        """
        log_evidence = special.logsumexp(self.log_p - self._log_all)
        order = np.argsort(log_ratio := self.log_p - self._log_q - log_evidence)
        weights, inverse = self.weights()[order], np.exp(-np.clip(log_ratio[order], -30, 30))
        below = np.cumsum(weights)
        leaving = below * inverse + np.cumsum((weights * inverse)[::-1])[::-1] - weights * inverse
        typical = leaving[np.minimum(np.searchsorted(below, (np.arange(500) + 0.5) / 500), len(below) - 1)]
        holding = (1 - np.clip(typical, 1e-4, 1)) ** (strides[:, None] * (SWEEP - 1) / SWEEP)
        return ((1 + holding) / (1 - holding)).mean(1)

    def stride(self) -> int:
        """How many transitions make a nearly independent draw; `LONGEST_STRIDE` + 1 if that is not enough."""
        return 1 + int((self.correlation_times(np.arange(1, LONGEST_STRIDE + 1)) > _CORRELATION_TIME).sum())

    def improve(self, rng: np.random.Generator) -> None:
        """Refit the proposal, with new components where it falls short, as far as the sample can support them."""
        d = self.x.shape[1]
        # A chain sticks where the proposal is too thin, and only wastes a step where it is too thick. So the fit is
        # to a flattened posterior, and leans toward the points that the last proposal neglected.
        log_p = self.log_p * (1 - 0.5 / np.sqrt(d + 2) * (not self.simple))
        weights = special.softmax(log_p - self._log_all + 0.4 * (log_p - self._log_q))
        rank = min(len(weights) // 4, d + 2)
        weights = np.minimum(weights, max(np.partition(weights, -rank - 1)[-rank - 1], 1e-300))
        weights /= weights.sum()
        effective, core = 1 / (weights @ weights), Mixture(*map(np.copy, self.core))
        if len(self.used) == 1:
            self.core = core = _best_places(core, self.x, weights)
        core.weights[core.weights < 1e-5 * (len(self.used) > 2)] = 0
        room = int(effective / (1.25 * (d + 1) * (d + 2))) - np.count_nonzero(core.weights)
        for k in np.flatnonzero(core.weights == 0)[: max(room, 0)]:
            neglect = special.softmax(np.log(weights + 1e-300) + (log_p - self._log_q) / 2)
            centre = self.x[rng.choice(len(neglect), p=neglect)]
            nearest = self.core.evaluator().parts(centre[None], np.log)[0].argmax()
            core.means[k], core.roots[k] = (centre + core.means[nearest]) / 2, 0.9 * core.roots[nearest]
            core.weights[k] = 1 / len(core.weights)
        self.core = refit(self.x, weights, effective, core)
        self.proposal = defended(self.core)
        self._log_q = self.proposal.log_density(self.x)
