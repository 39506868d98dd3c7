"""What the mode search and the tuned sampler need of a density."""

from typing import Protocol

from jax import Array

ZERO_DENSITY = (
    "the data have zero density at every starting point. Check that the fixed parameters, and the supports of the "
    "priors, allow these data."
)


class Target(Protocol):
    """A pytree that holds a density on R^d.

    It may be the marginal of one with `noise_size` more coordinates, which are close to independent standard normals.
    A sampler then draws those afresh with each proposal, and fits its proposal to the first d alone.
    """

    @property
    def row_count(self) -> int:
        """How many terms the density sums, as a measure of its cost."""

    @property
    def noise_size(self) -> int:
        """How many such coordinates there are."""

    def log_density(self, x: Array) -> Array:
        """At one point, with the noise at 0, up to a constant."""

    def visit(self, x: Array, noise: Array) -> tuple[Array, dict[str, Array]]:
        """For each row: the log-density less that of a standard normal at the noise, and what is stored of it."""
