"""Markov transitions that compose. Each has BlackJAX's shape: `init(position)` and `step(key, state)`."""

from ._compose import compose
from ._exchange import exchange
from ._gibbs import gibbs
from ._iwls import iwls, prior_precision, with_derivatives
from ._kernel import Density, Kernel, Position, decide, hastings
from ._metropolis_hastings import independence, independence_steps, metropolis_hastings
from ._nuts import nuts
from ._random_walk import random_walk

# The other names are for the other folders alone.
__all__ = [
    "Kernel",
    "compose",
    "exchange",
    "gibbs",
    "independence",
    "iwls",
    "metropolis_hastings",
    "nuts",
    "random_walk",
]
