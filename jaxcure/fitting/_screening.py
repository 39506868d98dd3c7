"""The default sampler on one large data set, with a few weighted rows in the place of all.

Such a *screen* has about the same log-likelihood as the full data, up to a constant, at a small share of the cost. A
fit on a screen goes like this:

1. Pick pilot points from about the posterior, and evaluate the full data there.
2. Choose the rows and their weights to match those values (`posterior/_few_rows.py`).
3. Tune and run the chains on the screen, under a guard against false modes (`_guard.py`).
4. Evaluate the full data at some of the draws and proposals. If the errors are large, go back to step 2 with these
   points as further pilots. After a few such runs, give up, so that the caller samples on all rows.
5. Weigh every draw by the full data, which makes the draws exact (`_correction.py`). Past `MOST_TO_WEIGH` rows, that is
   skipped if step 4 found a negligible error.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from .._plain import Plain
from .._plan import ROWS
from ..numerics import Numbers
from ..posterior import Job, Pilot, PosteriorOnRows, few_rows
from ..runtime import AutoResult, Start, drive, one_blas_thread, random_key_data
from ..samplers import AutoState, Request, Tuning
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
from ._guard import TAIL, GuardedScreen, log_densities_at

_LEAST_GAIN = 8  # all rows, over those of a screen
_FEWEST_CHEAP_ROWS = 4096  # with no series in a row, fewer cost less than choosing among them
_FEWEST_QUICK_ROWS = 2048  # that bound, with a quick likelihood
MOST_TO_EXPLORE = 4096  # rows. With more, the exploration too runs on a screen.
_FIRST_SAMPLE = 1024  # rows, whose wide posterior gives the first pilot for such data
_CHECKED_PROPOSALS = 32
_FEWEST_RUNS, _MOST_RUNS, _MOST_SCREENS = 2, 5, 12  # a screen with a false mode gets no run
_GAIN_FOR_A_RUN = 64  # a screen holds the most extreme rows, each of which may cost as much as twenty others
_MOST_GROWN = 512  # rows, up to which a screen is doubled when a second one fails too
_MOST_MISFIT = 0.01  # at the pilot points themselves. Away from them it is several times larger.
_ASTRAY = 1.5  # past it a few draws have all the weight, as where a sample of rows favours the COM-Poisson's plateau
_FALSE_HEIGHT = 5.0  # by which a screen may be too high at a mode, and still lead to better pilots
_WALLS = 0.1  # the importance of a relative error far down, beside one at the top


class ExactValues(NamedTuple):
    """Points with the full data's log-density at each, and which of them are a screen's draws rather than proposals."""

    x: np.ndarray
    log_p: np.ndarray
    is_draw: np.ndarray


class ScreenCheck(NamedTuple):
    """A screen's errors at some of its draws and proposals."""

    exact: ExactValues
    offset: float  # of their log-density from the screen's
    spread: float  # of the errors at the draws
    is_sound: bool  # whether weights could make the draws exact


def screen_size(dimension: int) -> int:
    """The rows in a screen: d (d + 3), twice the terms of a quadratic in d parameters, rounded up to whole blocks."""
    return ROWS * math.ceil(dimension * (dimension + 3) / ROWS)


def screen_pays(rows: int, dimension: int, has_loop: bool, is_quick: bool) -> bool:
    """Whether the rows are so many, and so costly, that a screen saves more than choosing one takes."""
    fewest = _FEWEST_QUICK_ROWS if is_quick else 0 if has_loop else _FEWEST_CHEAP_ROWS
    return rows >= max(_LEAST_GAIN * screen_size(dimension), fewest)


def _plausible(density: PosteriorOnRows, state: AutoState) -> np.ndarray:
    """The state's proposals, without those of very low density. They test no tail, and their series take longest."""
    x = np.reshape(state.proposals.x, (-1, state.points.shape[1]))
    log_p = log_densities_at(density, x)
    return x[log_p >= min(log_p.max() - 2 * (x.shape[1] + TAIL), np.sort(log_p)[len(x) // 2])]


class Screening:
    """The steps above, for one data set. `full` is its exact density, and `start` that of a run on all rows."""

    def __init__(
        self, full: PosteriorOnRows, start: Start, job: Job, request: Request, tuning: Tuning, rng: np.random.Generator
    ) -> None:
        self.engine, self.job, self.request, self.tuning, self.rng = full.engine, job, request, tuning, rng
        self.start, self.full, self.size = start, full, screen_size(full.posterior.size)
        self.rows = full.count
        self.highest = -np.inf  # of the full data's log-densities so far
        # An exploration of all rows, from which a run on them can go on if no screen serves.
        self.explored = self._explored(None) if self.rows <= MOST_TO_EXPLORE else None

    @property
    def pilots(self) -> int:
        """How many new points a screen is fitted to. Past `MOST_TO_WEIGH` rows, they are most of a fit's cost."""
        return self.size * (2 if self.rows > MOST_TO_WEIGH else 4)

    def _driven(self, start: Start, request: Request) -> AutoResult:
        """A run of the default sampler. It is short, so a checkpoint does not hold it."""
        return drive(self.engine.changed(checkpoint=None), [start], self.job.settings.chains, request, self.tuning)[0]

    def _explored(self, density: PosteriorOnRows | None, exact: ExactValues | None = None) -> AutoState:
        """The sampler's first phase on some rows, or with None on all.

        If `exact` values are known, the climbs start at the highest of them. Far from those, a screen can have false
        modes.
        """
        start = self.start._replace(densities=density)
        if exact:
            start = start._replace(
                points=exact.x[np.resize(np.argsort(-exact.log_p, kind="stable"), len(start.points))]
            )
        return self._driven(start, self.request._replace(draws=0)).state

    def _on_screen(self, screen: GuardedScreen, explored: AutoState) -> AutoResult:
        """Step 3: the chains, from an exploration that is done, and with a new random key."""
        keyed = explored._replace(drawing=explored.drawing._replace(key=cast(jax.Array, random_key_data(self.rng))))
        start = self.start._replace(densities=screen, explored=keyed)
        return self._driven(start, self.request)

    def _wide_pilots(self) -> Numbers:
        """Step 1 for very many rows: proposals for a random sample of the rows, whose posterior is wider than the true.

        All the proposals are kept. The far ones stop a screen from having false modes there.
        """
        weights, count = self.full.rows["weight"], max(_FIRST_SAMPLE, self.size)
        indices, times = np.unique(self.rng.choice(self.rows, count, p=weights / weights.sum()), return_counts=True)
        return self._explored(self.full.of_rows(indices, times * min(weights.sum() / count, 1.0))).proposals.x

    def _exact_at(self, points: Numbers, count: int, is_draw: bool) -> ExactValues:
        """The full data's log-density at `count` of the points, taken at random."""
        x = self.rng.permutation(np.reshape(points, (-1, points.shape[-1])))[:count]
        log_p = log_densities_at(self.full, x)
        self.highest = max(self.highest, log_p.max())
        return ExactValues(x, log_p, np.full(len(x), is_draw))

    def _screen(self, history: Sequence[ExactValues], tolerance: float) -> PosteriorOnRows | None:
        """Step 2: a screen that matches the full data at all the points so far, and most closely at the highest."""
        exact, latest = _joined(history), history[-1]
        if not np.isfinite(latest.log_p).any():
            return None
        depth = exact.log_p.max() - exact.log_p
        usual = max(np.median(exact.log_p.max() - latest.log_p[np.isfinite(latest.log_p)]), exact.x.shape[1])
        # Far down only the relative error matters. But those points show the walls that hold the posterior in.
        importance = np.maximum(1 / (1 + depth / usual), _WALLS) / (1 + depth / usual)
        with np.errstate(invalid="ignore"):
            log_likelihood = exact.log_p - self.full.located(exact.x).log_prior
        with one_blas_thread():
            return few_rows(self.full, Pilot(exact.x, log_likelihood, importance), self.size, tolerance, self.rng)

    def _checked(self, screen: GuardedScreen, result: AutoResult, proposals: np.ndarray) -> ScreenCheck:
        """Step 4. A sound screen has even weights, is nowhere far too low, and has its draws at the top."""
        draws = self._exact_at(result.kept.points.x, CHECKED_DRAWS, True)
        exact = _joined([draws, self._exact_at(proposals, _CHECKED_PROPOSALS, False)])
        with np.errstate(invalid="ignore"):
            errors = np.where(exact.log_p > -np.inf, exact.log_p - screen(exact.x), -np.inf)
            offset = np.median(errors[exact.is_draw])
            shortfall = (errors - offset)[exact.log_p >= draws.log_p.min() - TAIL].max()
        spread = spread_of(errors[exact.is_draw])
        is_at_top = draws.log_p.max() > self.highest - TAIL - exact.x.shape[1] / 2
        return ScreenCheck(
            exact, offset, spread, bool(is_at_top and shortfall < MOST_SHORTFALL and spread < MOST_ERROR)
        )

    def _accepted(self, result: AutoResult, check: ScreenCheck, is_last: bool) -> tuple[AutoResult, Plain] | None:
        """Step 5: the draws of a sound screen, with their entries for `fit.info`; or None to try another screen."""
        may_check = self.rows > MOST_TO_WEIGH and not self.job.exact
        if may_check and check.spread < NEGLIGIBLE_ERROR:
            report = {"screen_error": check.spread, "checked_draws": int(check.exact.is_draw.sum()), "exact": False}
            return shifted(result, check.offset), report
        if (may_check and not is_last) or (corrected := weighed(self.engine, self.full, result, self.rng)) is None:
            return None
        return corrected[0], {
            "screen_error": corrected[1],
            "checked_draws": result.kept.points.log_p.size,
            "exact": True,
        }

    def result(self) -> tuple[AutoResult, Plain] | None:
        """The draws and their entries for `fit.info`; or None if no screen serves."""
        explored, history = self.explored, list[ExactValues]()
        # With few rows, a doubtful screen is not worth a run. With many, the first pilots are too wide to tell.
        tolerance = _MOST_MISFIT if explored else np.inf
        # The more rows a screen saves, the more runs on screens are worth trying.
        runs = int(np.clip(self.rows // (_GAIN_FOR_A_RUN * self.size), _FEWEST_RUNS, _MOST_RUNS))
        for _ in range(_MOST_SCREENS):
            if not history:
                history = [
                    self._exact_at(explored.proposals.x if explored else self._wide_pilots(), self.pilots, False)
                ]
            if (screen := self._screen(history, tolerance)) is None:
                return None
            state = explored or self._explored(screen, _joined(history))
            guarded = GuardedScreen(screen, self.full, state)
            if not explored and not guarded.excess < _FALSE_HEIGHT:  # a false mode: begin again with new pilots
                history = []
                continue
            result, runs = self._on_screen(guarded, state), runs - 1
            proposals = _plausible(screen, result.state)
            check = self._checked(guarded, result, proposals)
            if check.is_sound and (accepted := self._accepted(result, check, is_last=not runs)):
                return accepted[0], {"screen_rows": screen.count} | accepted[1]
            if not runs:
                return None
            if not explored and not check.spread < _ASTRAY:  # its pilots misled it, and would mislead the next one
                history = []
                continue
            if len(history) > 1 and 2 * self.size <= min(_MOST_GROWN, self.rows / _LEAST_GAIN):
                self.size *= 2
            lacking = self.pilots - len(check.exact.x)
            history.append(
                _joined([check.exact, self._exact_at(proposals, lacking, False)]) if lacking > 0 else check.exact
            )
        return None


def _joined(parts: Sequence[ExactValues]) -> ExactValues:
    return ExactValues(*map(np.concatenate, zip(*parts, strict=True)))
