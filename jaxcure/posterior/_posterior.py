"""A posterior as a pytree of arrays. Its densities are pure, so one compilation serves all data of a shape.

A parameter has three forms:

1. Samplers move the *free* vector x, which lays all the parameters end to end on the real line.
2. The likelihood takes their *coordinates*, as a dict that is called a position. For coefficients, those belong to an
   orthonormal design, and other parameters are on their own scale.
3. Users see their *values*, for which coefficients are turned back to the user's own columns.

    log_density(x) = log_likelihood(position) + log_prior(position) + log |d position / dx|
"""

from dataclasses import dataclass, field, replace
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import biject_to, constraints

from .._plan import current_plan
from ..numerics import Values
from ._evaluation import WeightedSum, evaluate
from ._level import LevelPrior
from ._likelihood import CHUNKED_FROM, ROW_CHUNK, HasEffort, InFloat32, Likelihood, Rowwise, some_rows, weighted
from ._site import Site

CUBIC = 40  # what divides the cubic term of an interval's coordinate
_MOST_IN_FLOAT32 = 2**14  # rows. With more, the sum of their rounding errors could stall a climb.


class Warp(Protocol):
    """A pytree that holds a one-to-one change of several sites' coordinates at once."""

    def __call__(self, position: Values, fixed: Values) -> tuple[Values, Array]:
        """The sites' own coordinates, and the log-Jacobian of the map to them."""

    def inverse(self, position: Values, fixed: Values) -> Values:
        """The position that leads to these own coordinates; NaN where none does."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Posterior:
    """A likelihood, its `rows`, a site for each free parameter, and the values of the `fixed` ones.

    A `warp` makes x suit samplers better. `level` is a prior on the cure fraction, if the user gave one.
    """

    likelihood: Likelihood = field(metadata={"static": True})
    sites: tuple[Site, ...]
    fixed: Values
    rows: Values
    warp: Warp | None = None
    level: LevelPrior | None = None

    def without_data(self) -> "Posterior":
        """The priors and the coordinates alone. Programs on those are shared by all likelihoods and all data."""
        return replace(self, likelihood=None, rows={})  # type: ignore[arg-type]

    def quick(self) -> "Posterior | None":
        """Nearly the same posterior by a quicker likelihood, if there is one."""
        likelihood = self.likelihood.quick() if isinstance(self.likelihood, Rowwise) else None
        if isinstance(likelihood, InFloat32) and self.row_count > _MOST_IN_FLOAT32:
            likelihood = likelihood.likelihood
        return None if likelihood is None else replace(self, likelihood=likelihood)

    @property
    def row_count(self) -> int:
        """The number of rows, including those that are padding."""
        return int(self.rows["weight"].shape[-1])

    @property
    def has_loop(self) -> bool:
        return self.likelihood.has_loop

    @property
    def noise_size(self) -> int:
        return 0

    @property
    def slices(self) -> dict[str, slice]:
        ends = np.cumsum([0, *(site.size for site in self.sites)]).tolist()
        return {site.name: slice(*ends[i : i + 2]) for i, site in enumerate(self.sites)}

    @property
    def size(self) -> int:
        return sum(site.size for site in self.sites)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {site.name: site.free_shape for site in self.sites}

    def missing_constant(self) -> float:
        """What `log_density` lacks of the likelihood times proper priors, apart from the effects' 2 pi."""
        bases = [site.basis for site in self.sites if site.prior_on == "value" and site.basis is not None]
        return float(sum(np.linalg.slogdet(basis).logabsdet for basis in bases))

    def site(self, name: str) -> Site:
        return next(site for site in self.sites if site.name == name)

    @property
    def effects(self) -> tuple[Site, ...]:
        """The sites that are normal, with another parameter for their scale."""
        return tuple(site for site in self.sites if site.prior_on == "effects")

    def supports(self) -> dict[str, constraints.Constraint]:
        return {site.name: site.support for site in self.sites}

    def coordinates(self, x: Array) -> tuple[Values, Array]:
        """The position at x, and the log-Jacobian of the map to it.

        Each site's part of x goes through NumPyro's bijection to its support. Group effects are non-centred: they are
        their standard deviation times their part of x. Any warp comes last.
        """
        position, total = {}, jnp.zeros((), x.dtype)
        for site, place in zip(self.sites, self.slices.values(), strict=True):
            free, transform = x[place].reshape(site.free_shape), biject_to(site.support)
            if isinstance(site.support, constraints.interval):
                # A flat density's logit has exponential tails. A cubic term makes them about as light as a normal's.
                free, total = free + free**3 / CUBIC, total + jnp.sum(jnp.log1p(3 * free**2 / CUBIC))
            if site.unit is not None:
                free, total = free * site.unit, total + free.size * jnp.log(site.unit)
            position[site.name] = transform(free)
            total += jnp.sum(transform.log_abs_det_jacobian(free, position[site.name]))
            if site.prior_on == "effects" and free.ndim == 2:
                root = site.root(self.fixed | position)
                position[site.name], total = free @ root.T, total + len(free) * jnp.log(jnp.diag(root)).sum()
            elif site.prior_on == "effects":
                sd = (self.fixed | position)[site.scale]
                position[site.name], total = sd * free, total + free.size * jnp.log(sd)
        if self.warp is not None:
            position, log_jacobian = self.warp(position, self.fixed)
            total += log_jacobian
        return position, total

    def values(self, position: Values) -> Values:
        return {site.name: site.value(position[site.name]) for site in self.sites}

    def log_prior(self, position: Values, names: tuple[str, ...] | None = None) -> Array:
        """The log prior density of the coordinates of the named sites, or of all."""
        total = jnp.zeros(())
        for site in self.sites:
            if names is None or site.name in names:
                total += site.log_prob(position[site.name])
                if site.prior_on == "effects":
                    total += site.log_probs(self.fixed | position).sum()
                if self.level and site.name == self.level.coefficients:
                    total += site.powered(self.level.log_prob(self.fixed | position))
        return total

    def log_priors(self, position: Values) -> Values:
        """The log prior density of each site's value, up to a constant."""
        found = {site.name: site.log_prior(position[site.name]) for site in self.sites}
        if self.level:
            found[self.level.coefficients] += self.level.log_prob(self.fixed | position)
        return found

    def log_likelihood(self, position: Values) -> Array:
        """The weighted sum over rows. On a CPU, long data go a chunk at a time, which stays in the cache."""

        def total(rows: Values) -> Array:
            # Summed whole, the terms would overwrite their input, and XLA's quick compiler would not vectorise them.
            first, second = jnp.split(weighted(self.likelihood(self.fixed | position, rows), rows), 2)
            return (first + second).sum()

        if self.row_count < CHUNKED_FROM or current_plan().is_accelerator:
            return total(self.rows)

        def chunk(start: Array) -> Array:
            return total({name: lax.dynamic_slice_in_dim(a, start, ROW_CHUNK, -1) for name, a in self.rows.items()})

        return lax.map(chunk, jnp.arange(0, self.row_count, ROW_CHUNK)).sum()

    def log_joint(self, position: Values) -> Array:
        return self.log_prior(position) + self.log_likelihood(position)

    def log_density(self, x: Array) -> Array:
        """The log posterior at one x, up to a constant. Samplers that use gradients call this."""
        position, log_jacobian = self.coordinates(x)
        return self.log_joint(position) + log_jacobian

    def log_terms(self, x: Array) -> tuple[Array, Array]:
        position, _ = self.coordinates(x)
        return self.log_likelihood(position), self.log_prior(position)

    def constrain(self, x: Array) -> Values:
        return {name: jnp.asarray(self.site(name).whole(value)) for name, value in self.stored(x).items()}

    def stored(self, x: Array) -> Values:
        """What a fit keeps of the values at x."""
        return self.values(self.coordinates(x)[0])

    def efforts(self, x: Array) -> Array | None:
        """For each row of x, a cheap number that rises with the likelihood's cost. A few rows stand for the data."""
        if not isinstance(likelihood := self.likelihood, HasEffort):
            return None
        return likelihood.effort(
            jax.vmap(lambda point: self.fixed | self.coordinates(point)[0])(x), some_rows(self.rows)
        )

    def log_densities(self, x: Array, noise: Array) -> Array:
        """`log_density` at each row of x, by the evaluator. The default sampler and the population call this."""
        positions, log_jacobians = jax.vmap(self.coordinates)(x)
        return self.log_joints(positions) + log_jacobians

    def log_joints(self, positions: Values) -> Array:
        """`log_joint` along a first axis."""

        def terms(rows: Values) -> Array:
            return jax.vmap(lambda position: self.likelihood(self.fixed | position, rows))(positions)

        log_priors, block = jax.vmap(self.log_prior)(positions), current_plan().rows_in_a_block
        block = block if block and self.row_count > 2 * block else None  # a loop of two blocks does not pay
        return log_priors + evaluate(terms, self.rows, WeightedSum(), log_priors.shape, block)

    def parameters(self, x: Array, noise: Array) -> Values:
        return jax.vmap(self.stored)(x)
