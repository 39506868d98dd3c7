"""Sampling group by group: pilot runs that fit the proposal of the other parameters, and then the draws."""

import numpy as np
from scipy import special

from ..diagnostics import diagnose, smallest_ess
from ..posterior import Job
from ..runtime import Pipeline
from ..samplers import Pace, Run, Settings, TMixture, run_chains
from ..samplers.tuned import Mixture, best_places, defended, evaluate, refit
from ._group_sweep import GroupSweep
from ._marginal import Marginal

_PILOTS = (100, 300)  # sweeps, after each of which the proposal of x is fitted again
_PACE = Pace(warmup=30, longest_stride=16)
_FEWEST_EFFECTIVE = 20  # draws that a pilot counts for
_LEAST_EFFICIENCY = 0.025  # effective draws for each sweep. With fewer, the longest stride is hardly enough.


def _for_device(core: Mixture) -> TMixture:
    weights, means, roots, _ = defended(core)
    return TMixture._make([np.maximum(weights, 1e-30) / weights.sum(), means, roots, np.linalg.inv(roots)])


def by_groups(target: Marginal, seeds: Mixture, rng: np.random.Generator, job: Job) -> Pipeline[Run | None]:
    """The proposal of x starts from the `seeds`, and is fitted to two pilot runs.

    Under `auto`, the result is None if those show that the effects are too far from normal even one group at a time.
    """
    settings, points = job.settings, seeds.sample(rng, 1000)
    log_p = yield from evaluate(target, points)
    weights = special.softmax((log_p - seeds.log_density(points)) / 2)  # flattened, so that the starts are wide
    core, x = best_places(seeds, points, weights), points[rng.choice(len(points), settings.chains, p=weights)]
    starts = {"x": x, "z": np.zeros((settings.chains, target.noise_size))}
    for length in _PILOTS:
        pilot = Settings(settings.chains, length, _PACE.warmup, 1)
        draws = (yield from run_chains(GroupSweep(), (target, _for_device(core)), starts, rng, pilot, False)).draws
        starts, x = {name: draws[name][:, -1] for name in starts}, draws["x"].reshape(-1, x.shape[1]).astype(float)
        effective = smallest_ess(diagnose(draws["x"]), bulk_only=True)
        core = refit(x, np.ones(len(x)), max(effective, _FEWEST_EFFECTIVE), core)
    if job.sampler == "auto" and effective < _LEAST_EFFICIENCY * len(x):
        return None
    pace = _PACE if job.choose_stride else _PACE._replace(longest_stride=1)
    run = yield from run_chains(GroupSweep(), (target, _for_device(core)), starts, rng, settings, False, pace)
    run.report["sampler"] = "groups"
    return run
