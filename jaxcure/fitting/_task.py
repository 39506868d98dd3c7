"""One data set on its way through the samplers."""

import zlib
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..posterior import Job, Problem
from ..runtime import Engine, Peak, Start, find_peaks, key_words, random_stream
from ._sampling import Sampling

_MOST_TO_CLIMB = 120  # parameters. With more, warm-up finds the scales for less.
_MOST_CLIMBS = 10


class Task:
    """A problem, ready to be sampled. In a batch, `index` is its place, and `sizes` the shape that all fill."""

    def __init__(
        self,
        engine: Engine,
        sampling: Sampling,
        problem: Problem,
        job: Job,
        index: int = 0,
        sizes: Mapping[str, int] | None = None,
    ) -> None:
        self.sampling, self.problem, self.job, self._index = sampling, problem, job, index
        self.engine = engine.changed(width=1, journal=None)  # for work on this data set alone
        job.settings.require_memory(problem.size + (problem.count if job.keep_latent else 0))
        prepared = sampling.prepared(self.engine, problem, job, sizes, random_stream(job.seed, index))
        self.target, self.starts, self.spread, self.mixed, self.has_gradient = prepared
        self.size = len(self.spread)
        self.scale = np.minimum(self.spread, 1)  # a first guess of the posterior's width
        self.modes: list[Peak] = []  # those that the default sampler found, once it has run
        if job.sampler == "nuts" and not self.has_gradient:
            raise ValueError("sampler='nuts' needs a gradient, which this model does not have. Use sampler='auto'.")

    def stream(self, sampler: str) -> np.random.Generator:
        """A sampler's random numbers. They do not depend on which samplers ran before it."""
        return random_stream(self.job.seed, self._index, zlib.crc32(sampler.encode()))

    def start(self, sampler: str) -> Start:
        """Where the default sampler begins. Group effects are then noise."""
        words = key_words(self.stream(sampler))
        if not self.mixed:
            return Start(self.target, self.starts[:_MOST_CLIMBS], self.scale, words)
        target, peak, _ = self.mixed.matched
        points = np.vstack([peak.x, self.starts[1:_MOST_CLIMBS, : len(peak.x)]])
        return Start(target, points, self.scale[: len(peak.x)], words)

    @cached_property
    def peaks(self) -> list[Peak]:
        """The ends of climbs by gradients, highest first. With group effects, the joint mode would have sd = 0."""
        if self.mixed or not self.has_gradient or self.size > _MOST_TO_CLIMB:
            return []
        return find_peaks(self.engine, self.target, self.starts[:_MOST_CLIMBS], self.scale)
