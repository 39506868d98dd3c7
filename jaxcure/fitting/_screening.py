"""The default sampler on one data set, with a few weighted rows to screen its proposals where that pays.

The chains tune and run on the few rows, and the full data then weigh each draw, as `_correction.py` says.

Past `MOST_TO_WEIGH` rows, the full data only check a sample of the draws, if that shows a negligible error.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from .._plain import Plain
from .._plan import ROWS
from ..numerics import Numbers
from ..posterior import Job, OnRows, Pilot, few_rows
from ..runtime import End, Start, drive, key_words, one_blas_thread
from ..samplers import Request, State, Tuning
from ._correction import (
    CHECKED_DRAWS,
    MOST_ERROR,
    MOST_SHORTFALL,
    MOST_TO_WEIGH,
    NEGLIGIBLE_ERROR,
    shifted,
    spread_of,
    weighed,
)
from ._guard import TAIL, Guarded, heights

_LEAST_GAIN = 8  # all rows, over those of a screen
_FEWEST_CHEAP_ROWS = 4096  # with no series in a row, fewer cost less than choosing among them
_FEWEST_QUICK_ROWS = 2048  # the same, with a quick likelihood
_MOST_TO_EXPLORE = 4096  # rows. With more, the exploration too runs on a screen.
_FIRST_SAMPLE = 1024  # rows, whose wide posterior gives the first pilot for such data
_CHECKED_OFFERS = 32
_FEWEST_RUNS, _MOST_RUNS, _MOST_SCREENS = 2, 5, 12  # a screen with a false mode gets no run
_GAIN_FOR_A_RUN = 64  # a screen holds the most extreme rows, each of which may cost as much as twenty others
_MOST_GROWN = 512  # rows, up to which a screen is doubled when a second one fails too
_MOST_MISFIT = 0.01  # at the pilot points themselves. Away from them it is several times larger.
_ASTRAY = 1.5  # past it a few draws have all the weight, as where a sample of rows favours the COM-Poisson's plateau
_FALSE_HEIGHT = 5.0  # by which a screen may be too high at a mode, and still lead to better pilots
_WALLS = 0.1  # the importance of a relative error far down, beside one at the top


class Seen(NamedTuple):
    """Points with the full data's log-density, and which of them are a screen's draws rather than proposals."""

    x: np.ndarray
    log_p: np.ndarray
    is_draw: np.ndarray


class Check(NamedTuple):
    """What the full data say of a sample of a screen's draws and proposals."""

    seen: Seen
    offset: float  # of their log-density from the screen's
    spread: float  # of the errors at the draws
    is_sound: bool  # whether weights could make the draws exact


def screen_size(dimension: int) -> int:
    """Twice as many rows as a quadratic has terms, in whole blocks."""
    return ROWS * math.ceil(dimension * (dimension + 3) / ROWS)


def screen_pays(rows: int, dimension: int, has_loop: bool, is_quick: bool) -> bool:
    fewest = _FEWEST_QUICK_ROWS if is_quick else 0 if has_loop else _FEWEST_CHEAP_ROWS
    return rows >= max(_LEAST_GAIN * screen_size(dimension), fewest)


def _plausible(density: OnRows, state: State) -> np.ndarray:
    """The state's proposals, but for the absurd, which are no test of a tail and whose series take longest."""
    x = np.reshape(state.offers.x, (-1, state.points.shape[1]))
    log_p = heights(density, x)
    return x[log_p >= min(log_p.max() - 2 * (x.shape[1] + TAIL), np.sort(log_p)[len(x) // 2])]


class Screening:
    """One run on a screen of the `full` data. The `start` is that of a run on all rows."""

    def __init__(
        self, full: OnRows, start: Start, job: Job, request: Request, tuning: Tuning, rng: np.random.Generator
    ) -> None:
        self.engine, self.job, self.request, self.tuning, self.rng = full.engine, job, request, tuning, rng
        self.start, self.full, self.size = start, full, screen_size(full.posterior.size)
        self.rows, self.highest = full.count, -np.inf  # the second, of the full data's log-densities so far
        # An exploration of all rows, from which a run on them can go on if no screen serves.
        self.explored = self._explored(None) if self.rows <= _MOST_TO_EXPLORE else None

    @property
    def pilots(self) -> int:
        """How many new points a screen is fitted to. Past `MOST_TO_WEIGH` rows, they are most of a fit's cost."""
        return self.size * (2 if self.rows > MOST_TO_WEIGH else 4)

    def _driven(self, start: Start, request: Request) -> End:
        """The run is soon made again, so a checkpoint holds none."""
        return drive(self.engine.changed(journal=None), [start], self.job.settings.chains, request, self.tuning)[0]

    def _explored(self, density: OnRows | None, seen: Seen | None = None) -> State:
        """A screen's climbs start where the full data are highest: far from there, it can have false modes."""
        start = self.start._replace(densities=density)
        if seen:
            start = start._replace(points=seen.x[np.resize(np.argsort(-seen.log_p, kind="stable"), len(start.points))])
        return self._driven(start, self.request._replace(draws=0)).state

    def _on_screen(self, screen: Guarded, explored: State) -> End:
        keyed = explored._replace(drawing=explored.drawing._replace(key=cast(jax.Array, key_words(self.rng))))
        start = self.start._replace(densities=screen, explored=keyed)
        return self._driven(start, self.request)

    def _wide_pilots(self) -> Numbers:
        """Proposals for a random sample of the rows. Without the absurd among them, a screen can have false modes."""
        weights, count = self.full.rows["weight"], max(_FIRST_SAMPLE, self.size)
        places, times = np.unique(self.rng.choice(self.rows, count, p=weights / weights.sum()), return_counts=True)
        return self._explored(self.full.of_rows(places, times * min(weights.sum() / count, 1.0))).offers.x

    def _seen(self, points: Numbers, count: int, is_draw: bool) -> Seen:
        """The full data's verdict on so many of the points, taken at random."""
        x = self.rng.permutation(np.reshape(points, (-1, points.shape[-1])))[:count]
        log_p = heights(self.full, x)
        self.highest = max(self.highest, log_p.max())
        return Seen(x, log_p, np.full(len(x), is_draw))

    def _screen(self, history: Sequence[Seen], tolerance: float) -> OnRows | None:
        """A screen for the latest points, which follows the earlier ones as far as they are about as high."""
        seen, latest = _joined(history), history[-1]
        if not np.isfinite(latest.log_p).any():
            return None
        depth = seen.log_p.max() - seen.log_p
        usual = max(np.median(seen.log_p.max() - latest.log_p[np.isfinite(latest.log_p)]), seen.x.shape[1])
        # Far down only the relative error matters. But those points show the walls that hold the posterior in.
        importance = np.maximum(1 / (1 + depth / usual), _WALLS) / (1 + depth / usual)
        with np.errstate(invalid="ignore"):
            log_likelihood = seen.log_p - self.full.located(seen.x).log_prior
        with one_blas_thread():
            return few_rows(self.full, Pilot(seen.x, log_likelihood, importance), self.size, tolerance, self.rng)

    def _checked(self, screen: Guarded, end: End, offers: np.ndarray) -> Check:
        draws = self._seen(end.kept.points.x, CHECKED_DRAWS, True)
        seen = _joined([draws, self._seen(offers, _CHECKED_OFFERS, False)])
        with np.errstate(invalid="ignore"):
            errors = np.where(seen.log_p > -np.inf, seen.log_p - screen(seen.x), -np.inf)
            offset = np.median(errors[seen.is_draw])
            shortfall = (errors - offset)[seen.log_p >= draws.log_p.min() - TAIL].max()
        spread = spread_of(errors[seen.is_draw])
        is_at_top = draws.log_p.max() > self.highest - TAIL - seen.x.shape[1] / 2
        return Check(seen, offset, spread, bool(is_at_top and shortfall < MOST_SHORTFALL and spread < MOST_ERROR))

    def _accepted(self, end: End, check: Check, is_last: bool) -> tuple[End, Plain] | None:
        """The draws of a sound screen, with what `fit.info` says of them; or None if another screen should be tried."""
        may_check = self.rows > MOST_TO_WEIGH and not self.job.exact
        if may_check and check.spread < NEGLIGIBLE_ERROR:
            report = {"screen_error": check.spread, "checked_draws": int(check.seen.is_draw.sum()), "exact": False}
            return shifted(end, check.offset), report
        if (may_check and not is_last) or (corrected := weighed(self.engine, self.full, end, self.rng)) is None:
            return None
        return corrected[0], {"screen_error": corrected[1], "checked_draws": end.kept.points.log_p.size, "exact": True}

    def end(self) -> tuple[End, Plain] | None:
        """The draws, and what `fit.info` says of them; or None. Each screen is fitted to where the last one led."""
        explored, history = self.explored, list[Seen]()
        # With few rows, a doubtful screen is not worth a run. With many, the first pilots are too wide to tell.
        tolerance = _MOST_MISFIT if explored else np.inf
        runs = int(np.clip(self.rows // (_GAIN_FOR_A_RUN * self.size), _FEWEST_RUNS, _MOST_RUNS))
        for _ in range(_MOST_SCREENS):
            if not history:
                history = [self._seen(explored.offers.x if explored else self._wide_pilots(), self.pilots, False)]
            if (screen := self._screen(history, tolerance)) is None:
                return None
            state = explored or self._explored(screen, _joined(history))
            guarded = Guarded(screen, self.full, state)
            if not explored and not guarded.excess < _FALSE_HEIGHT:
                history = []
                continue
            end, runs = self._on_screen(guarded, state), runs - 1
            offers = _plausible(screen, end.state)
            check = self._checked(guarded, end, offers)
            if check.is_sound and (accepted := self._accepted(end, check, is_last=not runs)):
                return accepted[0], {"screen_rows": screen.count} | accepted[1]
            if not runs:
                return None
            if not explored and not check.spread < _ASTRAY:  # its pilots misled it, and would mislead the next one
                history = []
                continue
            if len(history) > 1 and 2 * self.size <= min(_MOST_GROWN, self.rows / _LEAST_GAIN):
                self.size *= 2
            lacking = self.pilots - len(check.seen.x)
            history.append(_joined([check.seen, self._seen(offers, lacking, False)]) if lacking > 0 else check.seen)
        return None


def _joined(parts: Sequence[Seen]) -> Seen:
    return Seen(*map(np.concatenate, zip(*parts, strict=True)))
