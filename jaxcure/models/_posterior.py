"""A posterior as a pytree of arrays. Its densities are pure, so one compilation serves all data of a shape.

A parameter has three forms. Its *value* is on the user's scale. Its *coordinates* are what the likelihood sees:
for coefficients, those of an orthonormal design. The *free* vector x lays all of them end to end on the real line.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import biject_to, constraints

from ..distributions._elementary import softplus
from ._site import Site

Values = dict[str, Any]
ROW_CHUNK, CHUNKED_FROM = 1024, 4096


class Likelihood(Protocol):
    """A hashable recipe. Every array in `rows` has the data's rows on its last axis."""

    @property
    def has_loop(self) -> bool:
        """Whether a row costs a series or a quadrature, so that few should be evaluated at once."""

    def __call__(self, values: Values, rows: Values) -> Array:
        """Each row's log-likelihood, before weights."""


def linear(coefficients: Array, design: Array) -> Array:
    """The linear predictor, for a design of shape (terms, rows). A short sum fuses with what follows it."""
    if 0 < len(design) <= 4:
        return sum((coefficients[j] * design[j] for j in range(1, len(design))), coefficients[0] * design[0])
    return coefficients @ design


def weighted(values: Array, rows: Values) -> Array:
    """Times the rows' weights. Rows that only fill up a shape have weight 0."""
    return jnp.where(rows["weight"] > 0, rows["weight"] * values, 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Posterior:
    """With `bent`, x holds beta / (1 + e^gamma_0), which straightens the COM-Poisson's ridge toward nu = 0."""

    likelihood: Likelihood = field(metadata={"static": True})
    sites: tuple[Site, ...]
    fixed: Values
    rows: Values
    bent: bool = field(default=False, metadata={"static": True})
    jacobian: bool = field(default=True, metadata={"static": True})  # without it, the mode of x is that of the values

    @property
    def row_count(self) -> int:
        """Including the rows that fill up the shape."""
        return int(self.rows["weight"].shape[-1])

    @property
    def noise_size(self) -> int:
        """Every parameter is in x."""
        return 0

    @property
    def slices(self) -> dict[str, slice]:
        """Where each site lies in x."""
        ends = np.cumsum([0, *(math.prod(site.shape) for site in self.sites)]).tolist()
        return {site.name: slice(*ends[i : i + 2]) for i, site in enumerate(self.sites)}

    @property
    def size(self) -> int:
        """The length of x."""
        return sum(math.prod(site.shape) for site in self.sites)

    def site(self, name: str) -> Site:
        """By name."""
        return next(site for site in self.sites if site.name == name)

    def supports(self) -> Values:
        """Each site's constraint, for kernels that move the coordinates."""
        return {site.name: site.support for site in self.sites}

    def coordinates(self, x: Array) -> tuple[Values, Array]:
        """The sites' coordinates, and the log-Jacobian of the map to them. Effects are sd times their part of x."""
        position, total = {}, jnp.zeros((), x.dtype)
        for site, place in zip(self.sites, self.slices.values(), strict=True):
            free, transform = x[place].reshape(site.shape), biject_to(site.support)
            if isinstance(
                site.support, constraints.interval
            ):  # a flat density's logit has exponential tails; trim them
                free, total = free + free**3 / 40, total + jnp.sum(jnp.log1p(3 * free**2 / 40))
            position[site.name] = transform(free)
            total += jnp.sum(transform.log_abs_det_jacobian(free, position[site.name]))
            if site.prior_on == "effects":
                sd = (self.fixed | position)["sd" + site.name[1:]]
                position[site.name], total = sd * free, total + free.size * jnp.log(sd)
        if self.bent:
            stretch = softplus(position["gamma"][0])
            position["beta"] *= jnp.exp(stretch)
            total += position["beta"].size * stretch
        return position, total

    def values(self, position: Values) -> Values:
        """The free parameters on the user's scale."""
        return {site.name: site.value(position[site.name]) for site in self.sites}

    def log_prior(self, position: Values, names: tuple[str, ...] | None = None) -> Array:
        """Of the coordinates of the named sites, or of all."""
        total = jnp.zeros(())
        for site in self.sites:
            if names is None or site.name in names:
                total += site.log_prob(position[site.name])
                if site.prior_on == "effects":
                    u, sd = position[site.name], (self.fixed | position)["sd" + site.name[1:]]
                    total -= jnp.sum((u / sd) ** 2) / 2 + u.size * jnp.log(sd)
        return total

    def log_likelihood(self, position: Values) -> Array:
        """The weighted sum over rows. Long data go a chunk at a time, which stays in cache and bounds memory."""

        def total(rows: Values) -> Array:
            return weighted(self.likelihood(self.fixed | position, rows), rows).sum()

        if self.row_count < CHUNKED_FROM:
            return total(self.rows)

        def chunk(start: Array) -> Array:
            return total({name: lax.dynamic_slice_in_dim(a, start, ROW_CHUNK, -1) for name, a in self.rows.items()})

        return lax.map(chunk, jnp.arange(0, self.row_count, ROW_CHUNK)).sum()

    def log_joint(self, position: Values) -> Array:
        """The log-density of the coordinates."""
        return self.log_prior(position) + self.log_likelihood(position)

    def log_density(self, x: Array) -> Array:
        """The log-density of x."""
        position, log_jacobian = self.coordinates(x)
        return self.log_joint(position) + (log_jacobian if self.jacobian else 0)

    def constrain(self, x: Array) -> Values:
        """The values at x."""
        return self.values(self.coordinates(x)[0])

    def log_joints(self, positions: Values) -> Array:
        """`log_joint` along a first axis of 2^k. Points that go at once share the length of their series, so there
        a batch is kept to about 1,000 rows."""
        count = len(next(iter(positions.values())))
        at_once = 2 ** max(math.floor(math.log2(1100 / self.row_count)), 0) if self.likelihood.has_loop else count
        likelihood = lax.map(self.log_likelihood, positions, batch_size=min(at_once, count) if at_once > 1 else None)
        return jax.vmap(self.log_prior)(positions) + likelihood

    def visit(self, x: Array, noise: Array) -> tuple[Array, Values]:
        """The log-density and the values at each row of x."""
        positions, log_jacobians = jax.vmap(self.coordinates)(x)
        return self.log_joints(positions) + log_jacobians * self.jacobian, jax.vmap(self.values)(positions)
