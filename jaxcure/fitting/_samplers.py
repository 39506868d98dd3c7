"""Each sampler but the default one, as a function from tasks of one model to their runs."""

from collections.abc import Sequence

import numpy as np

from .. import runtime
from ..effects import Geometry, GroupSweep, geometry_of
from ..numerics import HALF_LOG_2PI
from ..posterior import USERS_KERNEL, Posterior
from ..samplers import CENTRES, KernelProgram, KnownModes, Request
from ._programs import WholeVector
from ._task import Task
from ._users_kernel import UsersKernel, name_of

_HOPELESS = 25  # a peak this far under the best holds no mass, however wide it is
_RIVAL = 6  # one within this of the best may hold a fair share
_APART = 100  # a squared distance, in standard deviations, that a local kernel seldom crosses
_MATTERS = 4  # a region whose log mass is within this of the first's
_WIDER = 1.5  # starts are spread this much wider than the posterior, so that R-hat can see chains fail to meet
_START_SPREAD, _FIRST_VARIANCE = 0.5, 0.1  # in units of the task's scale, where there is no mode to start from
_MOST_DENSE = 100  # parameters, for a covariance matrix to be learnt in warm-up
_ROWS_THAT_FILL_A_CORE = 5000  # with more, chains gain nothing from going under one vmap


def by_groups(engine: runtime.Engine, tasks: Sequence[Task]) -> list[runtime.Run]:
    """The sweep of groups. Its proposal and its starts come from the default sampler on Laplace's approximation."""
    job, starts = tasks[0].job, [task.start("groups") for task in tasks]
    chains = job.settings.chains
    results = runtime.drive(engine.changed(checkpoint=None), starts, chains, Request(draws=1, with_noise=False))
    launches = []
    for task, start, (state, kept) in zip(tasks, starts, results, strict=True):
        x, z = np.asarray(kept.points.x[:, 0]), np.zeros((chains, start.target.noise_size))
        if task.has_given_starts:
            x = task.as_given(np.hstack([x, z]))[:, : x.shape[1]]
        shared, keys = (start.target, state.drawing.proposal), runtime.random_key_data(task.stream("sweep"), chains)
        launches.append(runtime.ChainInputs(shared, {"x": x, "z": z}, keys, task.last_state))
    return runtime.run_chains(engine, GroupSweep(), launches, job.settings, job.pace("groups"), together=False)


def _known_modes(task: Task) -> KnownModes | None:
    if len(task.modes) < 2:
        return None
    modes = [task.modes[i % len(task.modes)] for i in range(CENTRES)]
    return KnownModes(np.array([peak.x for peak in modes]), np.array([peak.root @ peak.root.T for peak in modes]))


def _population_start(task: Task) -> runtime.Start:
    """The population starts around each mode that may matter, and around the starts, as mass may lie far off."""
    if task.mixed and task.mixed.besides:
        start = task.start("population")
        return start._replace(points=start.points[: 1 + task.has_given_starts])
    points, scale = task.starts, np.minimum(task.spread, _WIDER)
    peaks = task.modes or ([] if task.sampling.is_familiar else [peak for peak in task.peaks if peak.regular])
    if peaks:
        modes = [peak.x for peak in peaks if peak.log_p >= peaks[0].log_p - _HOPELESS]
        points = np.array([modes[0], points[0], *modes[1:], *modes])
        scale = np.maximum(peaks[0].sd, np.minimum(task.spread, _WIDER * np.maximum(peaks[0].sd, 1)))
    return runtime.Start(task.target, points, scale, runtime.random_key_data(task.stream("population")))


def by_population(engine: runtime.Engine, tasks: Sequence[Task]) -> list[runtime.Run]:
    """The population. Its walkers carry any group effects as noise."""
    job, starts = tasks[0].job, [_population_start(task)._replace(modes=_known_modes(task)) for task in tasks]
    runs = runtime.run_population(engine, starts, job.settings, job.choose_stride, tasks[0].last_state)
    for task, run in zip(tasks, runs, strict=True):
        if isinstance(task.target, Posterior) and not (task.mixed and task.mixed.besides):
            # Effects that are not noise lack their normal's constant.
            run.report["log_evidence"] -= sum(site.size for site in task.target.effects) * HALF_LOG_2PI
    return runs


def _launch(task: Task, sampler: str) -> runtime.ChainInputs:
    """Chains start around every mode that may matter. If the highest point is no regular mode, around the starts."""
    rng, chains, peaks = task.stream(sampler), task.job.settings.chains, task.peaks
    if peaks and peaks[0].regular:
        rivals = [peak for peak in peaks if peak.regular and peak.log_p > peaks[0].log_p - _RIVAL]
        homes = [rivals[i % len(rivals)] for i in range(chains)]
        centres = np.stack([peak.x for peak in homes])
        gaps = np.stack([_WIDER * peak.root @ rng.standard_normal(task.size) for peak in homes])
        lowest = peaks[0].log_p - 20 - 5 * task.size  # a normal of that width falls by about 1.1 for each coordinate
        covariance = peaks[0].root @ peaks[0].root.T
    else:
        centres = peaks[0].x if peaks and task.sampling.is_familiar else task.starts[0]
        if task.has_counts:  # a small step would leave them all the same
            centres = np.resize(task.starts, (chains, task.size))
        gaps, lowest = task.scale * rng.uniform(-_START_SPREAD, _START_SPREAD, (chains, task.size)), -np.inf
        covariance = _FIRST_VARIANCE * task.scale**2
        covariance = np.diag(covariance) if task.size <= _MOST_DENSE else covariance
    starts = runtime.within_support(task.engine, task.target, centres, gaps, lowest)
    if task.has_given_starts:
        starts = task.as_given(starts)
    geometry = Geometry({}, {})
    if task.mixed and task.mixed.predictor and sampler not in ("nuts", USERS_KERNEL):
        geometry = geometry_of(task.mixed.predictor, task.mixed.posterior)
    shared = (task.target, task.starts[0]) if sampler == USERS_KERNEL else (task.target, covariance, geometry)
    return runtime.ChainInputs(shared, starts, runtime.random_key_data(rng, chains), task.last_state)


def _has_distant_rival(peaks: Sequence[runtime.Peak]) -> bool:
    def log_mass(peak: runtime.Peak) -> float:
        """A peak's log mass with no direction wider than 1, as a plateau has no curvature."""
        return peak.log_p + np.log(np.minimum(np.linalg.svd(peak.root, compute_uv=False), 1)).sum()

    return any(
        peaks[0].squared_distance(p.x) > _APART and log_mass(p) > log_mass(peaks[0]) - _MATTERS for p in peaks[1:]
    )


def by_kernel(sampler: str, engine: runtime.Engine, tasks: Sequence[Task]) -> list[runtime.Run]:
    """A run of the named kernel, or of the user's own, for each task. A second, distant mode counts as a problem."""
    job = tasks[0].job
    program: KernelProgram = (
        UsersKernel.of(job.make_kernel) if job.make_kernel else tasks[0].sampling.program(sampler, job)
    )
    name, runner = (name_of(job.make_kernel), engine.for_user_code()) if job.make_kernel else (sampler, engine)
    # Under vmap, a tree would wait for its neighbours' longest.
    together = sampler != "nuts" and tasks[0].target.row_count < _ROWS_THAT_FILL_A_CORE
    launches = [_launch(task, sampler) for task in tasks]
    runs = runtime.run_chains(runner, program, launches, job.settings, job.pace(sampler), together)
    if job.make_kernel and not all(np.isfinite(run.draws["x"]).all() for run in runs):
        raise ValueError(f"the kernel of {name} moved to a position that is NaN or infinite. Check its arithmetic.")
    if isinstance(program, WholeVector | UsersKernel):
        every = runtime.parameters_at(engine, [task.target for task in tasks], [(run.draws["x"], None) for run in runs])
        runs = [run._replace(draws=draws) for run, draws in zip(runs, every, strict=True)]
    for task, run in zip(tasks, runs, strict=True):
        if job.make_kernel:
            run.report["kernel"] = name
        if _has_distant_rival([peak for peak in task.peaks if peak.regular or task.sampling.is_familiar]):
            run.report["problems"] = [
                f"The posterior has a second region far from the first, and {name} may not visit them in due "
                "share. Use sampler='auto', or tighten the priors, above all that of gamma if the model has it."
            ]
    return runs
