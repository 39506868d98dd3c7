"""Draws from a full conditional."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..numerics import choose
from ._kernel import Info, Kernel, Position, Sites, as_arrays, built, name_of, site_names, updated


class GibbsState(NamedTuple):
    position: Position


def gibbs(draw: Callable[[Array, Position], Position | ArrayLike], sites: Sites = None) -> Kernel:
    """Replace `sites` by a draw from their law given the rest (Geman and Geman 1984).

    `draw(key, position)` returns a dict, or an array where `sites` is one name. A draw that holds a NaN is rejected
    and counted.

    >>> rate = jc.kernels.gibbs(lambda key, p: dist.Gamma(2 + 7, 1 + 3).sample(key), "rate")
    >>> round(float(jc.sample(rate, {"rate": 1.0}, progress=False).posterior["rate"].mean()))
    2
    """

    def step(key: Array, state: GibbsState) -> tuple[GibbsState, Info]:
        position = updated(state.position, sites, draw(key, state.position))
        invalid = jnp.array([jnp.isnan(position[name]).any() for name in site_names(sites, position)]).any()
        return choose(invalid, state, GibbsState(position)), Info(1.0 - invalid, invalid.astype(jnp.int32))

    return built(Kernel(lambda position: GibbsState(as_arrays(position)), step, name=name_of(sites)))
