"""Streams of random numbers."""

import numpy as np

from .._arguments import whole


def random_stream(seed: int, index: int = 0, purpose: int = 0) -> np.random.Generator:
    """The random numbers of one data set. They depend on nothing else."""
    return np.random.default_rng(np.random.SeedSequence(whole("seed", seed, 0), spawn_key=(index, purpose)))
