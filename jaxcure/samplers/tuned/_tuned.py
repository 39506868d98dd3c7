"""Steps 2 to 4 in turn, from the peaks to a run."""

import numpy as np

from ...runtime import Pipeline
from .. import Run, Settings, Target
from ._adaptation import LONGEST_STRIDE, Adaptation, fit_proposal
from ._climb import Climber
from ._frozen import run_frozen
from ._judgement import judge
from ._peaks import Peak
from ._seeding import seed_mixture

_ATTEMPTS = 3
_REUSED = 32_000  # of a failed run's proposals: about as many as the longest adaptation has


def tuned(
    target: Target,
    peaks: list[Peak],
    rng: np.random.Generator,
    settings: Settings,
    simple: bool,
    climber: Climber,
    strict: bool = False,
) -> Pipeline[Run | None]:
    """Draws, or None if no good proposal is found. `simple` says that the target has one smooth mode.

    A run that shows the proposal to be poor becomes part of the warm-up, and a new one starts. If the last is poor
    too, it is returned with its problems, unless `strict` says that the caller has a better sampler to turn to.
    """
    pool = Adaptation((yield from seed_mixture(target, peaks, simple, climber)), simple)
    stride = yield from fit_proposal(target, pool, rng, settings)
    if stride > LONGEST_STRIDE:
        return None
    for attempt in range(1, _ATTEMPTS + 1):
        run, proposed = yield from run_frozen(target, pool, rng, settings, min(stride, LONGEST_STRIDE))
        run = run.diagnosed()
        verdict = judge(proposed.log_ratios, run.diagnostics(), settings)
        run.report.update(
            attempts=attempt, pareto_k=verdict.pareto_k, efficiency=verdict.efficiency, problems=verdict.problems
        )
        if not verdict.in_doubt or attempt == _ATTEMPTS:
            break
        pool.add(proposed.x[-_REUSED:], proposed.log_p[-_REUSED:])
        pool.improve(rng)
        growth = 0.75 + attempt / 2  # the stride was too hopeful, so it grows whatever the new proposal promises
        stride = max(pool.stride(), int(stride * growth) + 1)
    return None if strict and verdict.in_doubt else run
