"""Each observation's likelihood, with its own discrete unknowns summed out."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from ...numerics import Values
from ._summed import SummedPosterior, by_unit
from ._terms import in_a_row, terms_of
from ._tracing import Bound, Survey, sites_at


def summed_pointwise(model: Bound, survey: Survey, posterior: SummedPosterior) -> Callable[[Values], Array] | None:
    """A function of the other unknowns; or None unless each local unit bears on one observation at most.

    Given its own label, an observation is fitted so closely that leaving it out cannot be estimated.
    """
    options, count = jax.tree.map(np.asarray, posterior.options), survey.observation_count
    if not options.local or not count:
        return None
    parts = {name: np.zeros(shape) for name, shape in survey.free_shapes.items()}
    shapes = jax.eval_shape(posterior.joint, posterior.constants, parts).by_site
    rows, first = {name: np.full(shapes[name].size, count) for name in sorted(shapes)}, 0
    for name, size in survey.observation_sizes.items():
        rows[name], first = first + np.arange(len(rows[name])) * size // len(rows[name]), first + size
    row_of_term, units = np.concatenate(list(rows.values())), options.is_open.shape[1] - 1
    is_owned, row_of_unit = (row_of_term < count) & (options.owner < units), np.full(units, count)
    row_of_unit[options.owner[is_owned]] = row_of_term[is_owned]
    if (row_of_unit[options.owner[is_owned]] != row_of_term[is_owned]).any():
        return None

    def pointwise(values: Values) -> Array:
        def terms_at(local: Values) -> Array:
            no_jacobians = {name: jnp.zeros(shape.size) for name, shape in shapes.items()}
            return in_a_row(no_jacobians | terms_of(sites_at(model, values | local)))

        terms = jax.vmap(terms_at)(options.local)
        joint, prior = (logsumexp(by_unit(a, options), 0) for a in (terms, jnp.where(row_of_term < count, 0, terms)))
        unowned = jax.ops.segment_sum(jnp.where(is_owned, 0, terms[0]), row_of_term, count)
        return unowned + jax.ops.segment_sum((joint - prior)[:units], row_of_unit, count)

    return pointwise
