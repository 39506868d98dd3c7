"""Streams of random numbers."""

import numpy as np

from .._arguments import whole


def random_stream(seed: int, index: int = 0, purpose: int = 0) -> np.random.Generator:
    """The random numbers of one data set. They depend on nothing else."""
    return np.random.default_rng(np.random.SeedSequence(whole("seed", seed, 0), spawn_key=(index, purpose)))


def key_words(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """JAX's random keys, each as two integers: the form in which they pass between programs and into checkpoints."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)
