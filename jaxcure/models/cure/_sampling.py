"""What a cure model adds to any model's samplers: its coordinates, its starts, fewer rows, and the exchange sampler."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...fitting import Prepared, Sampling
from ...numerics import HostValues
from ...posterior import Job, Problem, Setup, padded_rows
from ...runtime import Engine
from ...samplers import KernelProgram
from ._latent import LatentCounts
from ._likelihood import CureLikelihood
from ._straightening import Straightening

_FEWEST_ROWS, _LEAST_GAIN = 1000, 2  # less is not worth the compilation of a shape of its own
_HAZARDS_IN_A_ROW = 16
_SIZE_STEP = 128  # so that similar data sets share a shape
_DISPERSED_START = 1.5  # of gamma's intercept
# Of the coordinate that gives F at the last event: nearly all latencies have ended by then, or few have.
_SHEET_ENDS = (-4.0, 3.0)
# The plateau toward nu = infinity has a step for each value of floor(mu): (gamma_0, mu) to start from on it.
_PLATEAU = [(-3.0, 1.5), (-3.0, 2.5), (-4.0, 3.5)]
_PLATEAU_EDGE = [(-2.0, 2.0), (-3.0, 2.0)]  # a thousand rows can put a mode here even under the default prior


def merged_rows(rows: HostValues) -> HostValues:
    """Fewer rows with the same weighted log-likelihood, if that gains much.

    Rows that differ only in their background hazard share all the costly work. So a merged row lists several under
    "hazard", each with its share of the weight under "hazard_share".
    """
    count = len(rows["weight"])
    if count < _FEWEST_ROWS:
        return rows
    rows = {name: values[..., rows["weight"] > 0] for name, values in rows.items()}
    if len(np.unique(rows["log_time"][0])) * _LEAST_GAIN > count:  # which spares a sort by every column
        return padded_rows(rows, count)
    hazard = np.where(rows["event"] > 0, rows.get("hazard", 0.0), 0)
    others = (values for name, values in rows.items() if name not in ("weight", "hazard"))
    keys = np.vstack([hazard > 0, *(values.reshape(-1, len(hazard)) for values in others)])
    order = np.lexsort(keys)
    is_new = np.append(True, (keys[:, order[1:]] != keys[:, order[:-1]]).any(0))
    indices = np.arange(len(order))
    rank = indices - np.maximum.accumulate(np.where(is_new, indices, 0))
    slot = np.where(hazard[order] > 0, rank % _HAZARDS_IN_A_ROW, 0)
    begins = is_new | ((hazard[order] > 0) & (slot == 0))
    row, size = np.cumsum(begins) - 1, math.ceil(begins.sum() / _SIZE_STEP) * _SIZE_STEP
    if size * _LEAST_GAIN > count:
        return padded_rows(rows, count)
    merged = {name: values[..., order[begins]] for name, values in rows.items()}
    merged["weight"] = np.bincount(row, rows["weight"][order])
    if "hazard" in rows:
        merged["hazard"] = np.tile(hazard[order[begins]], (_HAZARDS_IN_A_ROW, 1))
        merged["hazard"][slot, row] = hazard[order]
        merged["hazard_share"] = np.zeros_like(merged["hazard"])
        np.add.at(merged["hazard_share"], (slot, row), rows["weight"][order] / merged["weight"][row])
    return padded_rows(merged, int(size))


class CureSampling(Sampling):
    """`plain` says that the data are right-censored and nothing more, as the exchange sampler needs."""

    names = (*Sampling.names, "exchange")

    def __init__(self, likelihood: CureLikelihood, plain: bool) -> None:
        self.groupings = likelihood.groupings
        self.likelihood, self.laws, self.plain = likelihood, likelihood.laws, plain

    def check(self, job: Job) -> None:
        if job.sampler == "exchange" and self.laws.count.log_mu is None:
            raise ValueError("sampler='exchange' is for COM-Poisson counts. Use sampler='auto'.")
        if job.sampler == "exchange" and not self.plain:
            raise ValueError(
                "sampler='exchange' takes only right-censored data, with no interval censoring, delayed entry, "
                "episodes, weights, background_hazard, competing events, smooths or group effects. Use sampler='auto'."
            )
        super().check(job)

    def has_latent(self, job: Job) -> bool:
        return job.sampler == "exchange"

    def prepared(
        self, engine: Engine, problem: Problem, job: Job, sizes: Mapping[str, int] | None, rng: np.random.Generator
    ) -> Prepared:
        if problem.outside and self.has_latent(job):
            raise ValueError("sampler='exchange' takes no external counts. Use sampler='auto'.")
        return super().prepared(engine, problem, job, sizes, rng)

    def coordinates(self, problem: Problem, setup: Setup) -> Setup:
        warp = Straightening.of(self.likelihood, problem, setup.posterior)
        return Setup(replace(setup.posterior, warp=warp), warp.start(setup.start, setup.posterior.slices))

    def condensed(self, rows: HostValues, job: Job) -> HostValues:
        """Like rows are merged, unless each subject has a latent count."""
        return rows if self.has_latent(job) else merged_rows(rows)

    def starts(self, setup: Setup, rng: np.random.Generator) -> np.ndarray:
        """Few fixed causes and many dispersed ones can each be a mode, and so can few early ones and many late."""
        indices, starts = setup.posterior.slices, super().starts(setup, rng)
        if "gamma" in indices:
            starts[-2:, indices["gamma"].start] += [-_DISPERSED_START, _DISPERSED_START]
        if isinstance(setup.posterior.warp, Straightening) and setup.posterior.warp.by_times:
            ends = np.tile(setup.start, (len(_SHEET_ENDS), 1))
            ends[:, indices["alpha"].start] = _SHEET_ENDS
            starts = np.vstack([starts, ends])
        if self.laws.count.log_mu is None or not {"beta", "gamma"} <= set(indices):
            return starts
        steps = _PLATEAU_EDGE + _PLATEAU if self.laws.plateau else _PLATEAU_EDGE
        plateau = np.tile(setup.start, (len(steps), 1))
        for start, (gamma, mu) in zip(plateau, steps, strict=True):
            intercept = np.log(mu) * (np.exp(-gamma) if self.laws.count_name == "compoisson_rate" else 1)
            if isinstance(warp := setup.posterior.warp, Straightening) and warp.by_mean:
                intercept = np.log(mu - 1)  # on the plateau, mu stands as 1 + e^intercept
            start[indices["gamma"].start], start[indices["beta"].start] = gamma, intercept
        return np.vstack([starts, plateau])

    def program(self, sampler: str, job: Job) -> KernelProgram:
        return LatentCounts(self.likelihood, job.keep_latent) if self.has_latent(job) else super().program(sampler, job)
